package live

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"flashemu/internal/result"
)

// metricsText gives a stat in Prometheus's text format. The names are a promise
// to users' dashboards: add to them, and never rename one.
func metricsText(stat result.Stat, version string) ([]byte, error) {
	registry := prometheus.NewRegistry()
	err := registry.Register(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		m := metrics{out: out}
		m.gauge("info", "The drive's profile and the server's version.", 1,
			"profile", stat.Profile, "timing", stat.Serving.Timing, "version", version)
		m.server(stat.Serving, stat.Lateness)
		m.volume(stat)
		// An array has no sums of its flash. They would fall when a member is
		// replaced, which Prometheus would take for a reset of all members.
		for i, d := range drivesOf(stat) {
			if d.Member != nil {
				m.labels = []string{"member", strconv.Itoa(i)}
				m.member(d)
			}
			m.flash(d)
		}
	}))
	if err != nil {
		return nil, err
	}
	families, err := registry.Gather()
	var text bytes.Buffer
	for i := 0; i < len(families) && err == nil; i++ {
		_, err = expfmt.MetricFamilyToText(&text, families[i])
	}
	return text.Bytes(), err
}

// metrics sends values, with its labels and their own. Labels are pairs of a name
// and a value.
type metrics struct {
	out    chan<- prometheus.Metric
	labels []string
}

func (m metrics) describe(name, help string, labels []string) (*prometheus.Desc, []string) {
	var names, values []string
	for pairs := slices.Concat(labels, m.labels); len(pairs) > 0; pairs = pairs[2:] {
		names, values = append(names, pairs[0]), append(values, strings.ToValidUTF8(pairs[1], "\uFFFD"))
	}
	return prometheus.NewDesc("flashemu_"+name, help, names, nil), values
}

func (m metrics) gauge(name, help string, value float64, labels ...string) {
	desc, values := m.describe(name, help, labels)
	m.out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, values...)
}

func (m metrics) counter(name, help string, value float64, labels ...string) {
	desc, values := m.describe(name+"_total", help, labels)
	m.out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, value, values...)
}

func (m metrics) summary(name, help string, count int64, sum float64, quantiles map[float64]float64, labels ...string) {
	desc, values := m.describe(name, help, labels)
	m.out <- prometheus.MustNewConstSummary(desc, uint64(count), sum, quantiles, values...)
}

func (m metrics) state(name, help, state string) {
	for _, each := range []string{result.Healthy, result.Degraded, result.WornOut, result.Failed} {
		m.gauge(name, help, oneIf(each == state), "state", each)
	}
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (m metrics) server(s *result.Serving, late *result.Latency) {
	m.gauge("slowdown_ratio", "Wall time over the drive's own time.", s.Slowdown)
	m.gauge("uptime_seconds", "Wall time since the server started.", s.Seconds)
	m.counter("busy_seconds", "Wall time with a request in flight.", s.BusySeconds)
	for op, totals := range map[string]result.Totals{"read": s.Read, "write": s.Write} {
		m.counter("requests", "Clients' requests that succeeded.", float64(totals.IOs), "op", op)
		m.counter("request_bytes", "Bytes of clients' requests that succeeded.", float64(totals.Bytes), "op", op)
		if s.Timing != "off" {
			m.summary("request_duration_seconds", "Modelled latency of clients' requests, stretched by the slowdown.",
				totals.IOs, totals.Seconds*s.Slowdown, quantiles(totals.IOs, totals.Latency, s.Slowdown), "op", op)
		}
	}
	if s.Timing == "off" {
		return
	}
	m.gauge("timing_error_ratio", "Clients' estimated mean latency over the model's, less 1, since the server started.",
		s.TimingSince(new(result.Serving)).RelativeError())
	m.counter("model_seconds", "The modelled latency of all replies, stretched by the slowdown.", s.ModelSeconds)
	m.counter("client_seconds", "The latency that clients are estimated to have seen of all replies.", s.ClientSeconds)
	m.summary("lateness_seconds", "How long after their modelled time replies left, since the server started.", s.Replies, s.LateSeconds, quantiles(s.Replies, *late, 1))
	m.counter("sync_wait_seconds", "The part of lateness that flushes waited for the host's disk.", s.SyncSeconds)
	m.counter("disk_wait_seconds", "The part of lateness that other requests waited for the host's disk.", s.DiskSeconds)
}

// quantiles gives a summary's, in seconds times scale, or nil if it is of nothing.
func quantiles(count int64, l result.Latency, scale float64) map[float64]float64 {
	if count == 0 {
		return nil
	}
	return map[float64]float64{0.5: l.P50 * scale / 1e6, 0.9: l.P90 * scale / 1e6, 0.99: l.P99 * scale / 1e6}
}

func (m metrics) volume(s result.Stat) {
	m.state("state", "1 for the state that the drive or array is in.", s.State)
	m.gauge("size_bytes", "The exported size.", float64(s.SizeBytes))
	m.gauge("capacity_bytes", "What the flash can still hold.", float64(s.CapacityBytes))
	m.gauge("mapped_bytes", "What the flash holds now.", float64(s.MappedBytes))
	m.counters(s, false)
	if p := s.Power; p != nil {
		m.gauge("power_on", "0 from a power cut until the power is back, and else 1.", oneIf(p.On))
		m.gauge("unflushed_bytes", "Bytes of the writes and trims that no flush has covered.", float64(p.UnflushedBytes))
	}
	if s.HostBytesWritten > 0 && s.Array == nil { // Aging writes to members, past their array.
		m.gauge("write_amplification_ratio", "Bytes programmed over bytes written, since the drive was new.", s.WriteAmplification)
	}
}

// counters sends those of the flash, or else all the others.
func (m metrics) counters(s result.Stat, flash bool) {
	for _, c := range result.Counters {
		if value := c.In(&s); value != nil && c.Flash == flash {
			m.counter(c.Metric, c.Help, float64(*value), c.Label...)
		}
	}
}

func (m metrics) member(s result.Stat) {
	m.state("member_state", "1 for the state that the member is in.", s.State)
	m.counter("member_read_bytes", "Bytes that the array has read from the member.", float64(s.HostBytesRead))
	m.counter("member_written_bytes", "Bytes written to the member.", float64(s.HostBytesWritten))
	m.gauge("member_slowness_ratio", "The time of the member's reads against a new drive's.", s.Member.Slowness)
	if done := s.Member.Rebuilt; done != nil {
		m.gauge("member_rebuilt_ratio", "The share done of a rebuild under way.", *done)
	}
}

func (m metrics) flash(s result.Stat) {
	m.counters(s, true)
	m.gauge("superblocks", "Superblocks, retired or not.", float64(s.Superblocks))
	m.gauge("retired_superblocks", "Superblocks that have left service.", float64(s.RetiredSuperblocks))
	m.gauge("min_erase_cycles", "The least erase count of a superblock.", float64(s.EraseCount.Min))
	m.gauge("mean_erase_cycles", "The mean erase count of the superblocks.", s.EraseCount.Mean)
	m.gauge("max_erase_cycles", "The greatest erase count of a superblock.", float64(s.EraseCount.Max))
	m.gauge("life_used_ratio", "The mean erase count over the rated endurance.", s.PercentageUsed/100)
	m.gauge("faults", "Injected faults in force.", float64(len(s.Faults)))
}
