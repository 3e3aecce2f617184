// Draws stat.json once a second, while the page can be seen. The server works
// out the rates. Text reaches the page only as text nodes, never as markup.
"use strict";

const period = 1000; // ms, the server's own
const patience = 5000; // ms
const span = 60; // seconds in a chart

const $ = (id) => document.getElementById(id);

function el(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Formats keep three digits, and give a dash for a figure that there is not.
const scaled = (base, units) => (v) => {
  if (v == null) return "–";
  let i = 0;
  for (; v >= base - 0.5 && i < units.length - 1; i++) v /= base;
  return (v >= 100 ? Math.round(v) : Number(v.toPrecision(3))) + units[i].replace(" ", "\u00a0");
};
const count = scaled(1000, ["", "k", "M", "G", "T"]);
const size = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
const micros = scaled(1000, [" µs", " ms", " s"]);
const times = scaled(1, ["×"]);
const percent = scaled(1, ["%"]);
const flow = (v) => (v == null ? "–" : size(v) + "/s");

function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

const slowed = (s) => s.serving.slowdown !== 1;
const untimed = (s) => s.serving.timing === "off";

function ownClock(s, key, format, factor) {
  const sides = ["read", "write"].filter((side) => s.rates?.[side][key]);
  return sides.length ? `On the drive's clock: ${sides.map((side) => `${format(s.rates[side][key] * factor)} ${side}`).join(", ")}.` : "";
}

function percentiles(s, side) {
  const l = s.serving[side].latency_us, wall = (v) => micros(v * s.serving.slowdown);
  return untimed(s) || !l ? "" : `All ${side}s so far: p50 ${wall(l.p50)}, p99 ${wall(l.p99)}, p99.9 ${wall(l.p99_9)}. `;
}

const signedPercent = (v) => `${v < 0 ? "−" : "+"}${Math.abs(100 * v).toFixed(1)}%`;

const charts = [
  {
    id: "iops", title: "IOPS", format: count,
    lines: { read: (s) => s.rates?.read.iops, write: (s) => s.rates?.write.iops },
    detail: (s) => `${flow(s.rates?.read.bytes_per_second)} read, ${flow(s.rates?.write.bytes_per_second)} written. ` +
      (slowed(s) ? ownClock(s, "iops", count, s.serving.slowdown) : ""),
  },
  {
    id: "latency", title: "Latency", about: "mean, as modelled", format: micros,
    lines: { read: (s) => s.rates?.read.latency_us, write: (s) => s.rates?.write.latency_us },
    detail: (s) => percentiles(s, "read") + percentiles(s, "write") +
      (slowed(s) ? ownClock(s, "latency_us", micros, 1 / s.serving.slowdown) : ""),
  },
  {
    id: "timing", title: "Timing error", about: "at the clients, estimated, either way", format: percent,
    lines: { now: (s) => (s.rates?.timing_error == null ? null : Math.abs(100 * s.rates.timing_error)) },
    detail: (s) => untimed(s) || !s.serving.replies ? "No reply has been timed." :
      `Since the start: ${signedPercent(s.timing_error)}. Compensation is ${s.serving.compensate}.`,
  },
  {
    id: "lateness", title: "Lateness", about: "of replies, at the server", format: micros,
    lines: { mean: (s) => s.rates?.lateness_us },
    detail: (s) => untimed(s) || !s.serving.replies ? "No reply has been timed." :
      `Since the start: p50 ${micros(s.lateness_us.p50)}, p90 ${micros(s.lateness_us.p90)}, p99 ${micros(s.lateness_us.p99)}.`,
  },
  {
    id: "amplification", title: "Write amplification", format: times,
    lines: { now: (s) => s.rates?.write_amplification },
    detail: (s) => s.array ? "It includes parity, migration and rebuilds." : !s.host_bytes_written ? "Nothing has been written." :
      `${times(s.write_amplification)} since new: ${size(s.flash_bytes_written)} programmed for ${size(s.host_bytes_written)} written.`,
  },
  {
    id: "retries", title: "Read retries", format: count,
    lines: { "per page read": (s) => s.rates?.retries_per_flash_read },
    detail: (s) => `${count(s.read_retries)} in ${count(s.flash_reads)} page reads since new; ${count(s.uncorrectable_reads)} uncorrectable.`,
  },
  {
    id: "capacity", title: "Capacity", format: size, ceiling: (most) => most,
    lines: { usable: (s) => s.capacity_bytes, held: (s) => s.mapped_bytes },
    detail: (s) => `${size(s.size_bytes)} exported; ${s.retired_superblocks} of ${s.superblocks} superblocks retired.`,
  },
];

// history holds the recent samples, oldest first.
let history = [];

function roundUp(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * [1, 1.5, 2, 3, 5, 7.5, 10].find((step) => step * power >= most * 0.9999);
}

// trace breaks the line where a figure is missing, or where nobody watched.
function trace(of, now, ceiling) {
  let path = "", last = null;
  for (const s of history) {
    const v = of(s), at = s.serving.seconds;
    if (v != null) {
      const point = `${(100 + (100 * (at - now)) / span).toFixed(2)} ${(100 - (100 * v) / ceiling).toFixed(2)}`;
      path += last != null && s.rates ? `L${point}` : `M${point}h0.01`;
    }
    last = v;
  }
  return path;
}

function drawChart(chart, s) {
  const lines = Object.entries(chart.lines);
  const most = Math.max(0, ...lines.flatMap(([, of]) => history.map((h) => of(h) ?? 0)));
  const ceiling = most > 0 ? (chart.ceiling ?? roundUp)(most) : 0;
  const card = el("section", "card",
    el("h2", "", chart.title, el("span", "faint", chart.about ?? "")),
    el("p", "values", ...lines.map(([name, of], i) => el("span", `line${i}`, el("b", "", chart.format(of(s))), el("span", "faint", name)))),
    el("p", "faint detail", chart.detail(s)),
    el("div", "axis", ceiling ? chart.format(ceiling) : ""),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${chart.title} in the last ${span} s` },
      ...lines.map(([, of], i) => svg("path", { class: `line${i}`, d: trace(of, s.serving.seconds, ceiling || 1) }))),
    el("div", "axis", el("span", "", `${span} s ago`), el("span", "", "now")));
  card.id = chart.id;
  return card;
}

function troubles(m) {
  const rebuilt = m.member.rebuilt == null ? "" : `${percent(100 * m.member.rebuilt)} rebuilt`;
  const lost = m.member.lost_chunks ? `lacks ${m.member.lost_chunks} chunks` : "";
  return [m.member.failure, rebuilt, m.member.stalled, lost, ...(m.faults ?? [])].filter(Boolean).join("; ");
}

function drawMembers(s) {
  $("array").hidden = !s.array;
  if (!s.array) return;
  const a = s.array;
  $("shape").textContent = `RAID ${a.level}, ${a.width} wide, ${a.layout}, in chunks of ${size(a.chunk_bytes)}. ` +
    `Reads from parity: ${count(a.degraded_reads)} degraded, ${count(a.reads_around)} around a slow member.`;
  $("members").replaceChildren(...s.members.map((m, i) => el("tr", "",
    el("td", "", `${i} · ${m.profile}`),
    el("td", "", el("span", `state ${m.state}`, m.state), el("span", "faint", troubles(m))),
    ...[size(m.size_bytes), flow(s.rates?.members[i].read_bytes_per_second), flow(s.rates?.members[i].written_bytes_per_second),
      count(m.erase_count.mean), percent(m.percentage_used), times(m.member.slowness)].map((text) => el("td", "", text)))));
}

// drawnMaps spares the browser, which may share the host, a redraw of the same wear.
let drawnMaps = "";

function drawWear(s) {
  const { min, mean, max } = s.erase_count;
  $("wear").textContent = `${percent(s.percentage_used)} of rated life used${s.array ? " by the most worn member" : ""}. ` +
    `Erase counts: ${min} least, ${count(mean)} mean, ${max} most.` +
    (s.predicted_wear > 0 ? ` Fast-forward predicted ${percent(100 * s.predicted_wear)} of this wear.` : "");
  const key = JSON.stringify(s.wear_maps);
  if (key === drawnMaps) return;
  drawnMaps = key;
  const grouped = s.wear_maps.some((map) => map.superblocks_per_cell > 1);
  $("cells").textContent = grouped ? "A cell is the most worn of several superblocks." : "A cell is a superblock.";
  $("maps").className = s.array ? "several" : s.wear_maps[0].cells.length > 1024 ? "dense" : "";
  $("maps").replaceChildren(...s.wear_maps.map((map, member) => {
    const drive = s.array ? s.members[member] : s;
    const percentPerErase = drive.erase_count.mean ? drive.percentage_used / drive.erase_count.mean : 0;
    const cells = map.cells.map((erases, i) => {
      const cell = el("i", "");
      cell.style.setProperty("--worn", `${Math.min(100, erases * percentPerErase)}%`);
      cell.title = `${grouped ? "from " : ""}superblock ${i * map.superblocks_per_cell}: ${erases} erases`;
      return cell;
    });
    return el("div", "", el("p", "faint", s.array ? `member ${member}` : ""), el("div", "map", ...cells));
  }));
}

function drawHeader(s) {
  const { slowdown, device, uri, seconds } = s.serving;
  document.title = `${s.profile} · flashemu`;
  $("name").textContent = `${s.profile}, ${size(s.size_bytes)}`;
  $("state").textContent = s.state;
  $("state").className = `state ${s.state}`;
  $("about").textContent = [device, uri, `up ${duration(seconds)}`].filter(Boolean).join(" · ");
  $("version").textContent = `flashemu ${s.flashemu_version}`;
  $("clock").hidden = !slowed(s) && !untimed(s);
  $("clock").textContent = untimed(s) ? "Timing is off: replies leave at once, so the rates are this host's and say nothing of the drive." :
    `Slowed ${slowdown}× by --slowdown. Rates and times are as clients see them; the drive itself is ${slowdown}× as fast.`;
  const faults = (s.faults ?? []).map((fault) => `injected fault: ${fault}`);
  const ended = { "worn-out": "the flash is worn out, so writes fail", failed: "more members are out than parity covers" }[s.state];
  const notices = [ended, ...(s.warnings ?? []), ...faults, s.variant?.degraded_because].filter(Boolean);
  $("warnings").replaceChildren(...notices.map((text) => el("p", "notice", text[0].toUpperCase() + text.slice(1) + ".")));
}

function draw(s) {
  const now = s.serving.seconds;
  // Only a new server's clock runs backwards.
  if (history.at(-1)?.serving.seconds > now) history = [];
  history = [...history.filter((h) => h.serving.seconds < now && h.serving.seconds >= now - span), s];
  drawHeader(s);
  $("charts").replaceChildren(...charts.map((chart) => drawChart(chart, s)));
  drawMembers(s);
  drawWear(s);
}

let lastSeen = null;

async function fetchStat() {
  try {
    const answer = await fetch("stat.json", { signal: AbortSignal.timeout(patience) });
    return answer.ok ? await answer.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const s = document.hidden ? undefined : await fetchStat();
  setTimeout(poll, period);
  if (s === undefined) return;
  document.body.classList.toggle("stale", !s);
  $("gone").hidden = Boolean(s);
  if (s) {
    lastSeen = new Date();
    draw(s);
  } else {
    document.title = "gone · flashemu";
    $("gone").textContent = "The server has gone, or does not answer. " +
      (lastSeen ? `These figures are from ${lastSeen.toLocaleTimeString()}. ` : "") + "This page keeps trying.";
  }
}

poll();
