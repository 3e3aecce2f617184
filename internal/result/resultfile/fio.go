package resultfile

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"flashemu/internal/result"
)

type fioOutput struct {
	Version     string         `json:"fio version"`
	TimestampMS float64        `json:"timestamp_ms"`
	Global      map[string]any `json:"global options"`
	Jobs        []fioJob       `json:"jobs"`
	// Clients stands for Jobs when fio drives servers with --client.
	Clients []fioJob `json:"client_stats"`
}

// A fioJob is one thread or, under group_reporting, a group's threads under the
// name and options of the first.
type fioJob struct {
	Name    string         `json:"jobname"`
	Host    string         `json:"hostname"`
	Group   int            `json:"groupid"`
	Error   int            `json:"error"`
	Errors  int64          `json:"total_err"`
	Options map[string]any `json:"job options"`
	// Elapsed is the seconds since fio started, rounded up.
	Elapsed float64            `json:"elapsed"`
	Levels  map[string]float64 `json:"iodepth_level"`
	Read    fioSide            `json:"read"`
	Write   fioSide            `json:"write"`
	Trim    fioSide            `json:"trim"`
	Mixed   fioSide            `json:"mixed"`
}

type fioSide struct {
	Bytes      int64      `json:"io_bytes"`
	IOs        int64      `json:"total_ios"`
	IOPS       float64    `json:"iops"`
	RuntimeMS  float64    `json:"runtime"`
	MeanIOPS   float64    `json:"iops_mean"`
	Deviation  float64    `json:"iops_stddev"`
	Samples    int64      `json:"iops_samples"`
	Completion fioLatency `json:"clat_ns"`
	Total      fioLatency `json:"lat_ns"`
}

// option gives a job's value for an option that has the given names.
func (j fioJob) option(names ...string) string {
	for _, name := range names {
		if v, ok := j.Options[name]; ok {
			return fmt.Sprint(v)
		}
	}
	return ""
}

func (j fioJob) number(name string, otherwise int) int {
	if n, err := strconv.ParseUint(j.option(name), 10, 24); err == nil {
		return int(n)
	}
	return otherwise
}

func (j fioJob) target() string { return j.option("uri", "filename") }

func (j fioJob) runtimeMS() float64 {
	return max(j.Read.RuntimeMS, j.Write.RuntimeMS, j.Mixed.RuntimeMS)
}

// A fioGroup is jobs that ran at the same time: stonewall starts a new one.
type fioGroup []fioJob

func (o fioOutput) groups() []fioGroup {
	type key struct {
		host  string
		group int
	}
	var groups []fioGroup
	index := map[key]int{}
	for _, job := range slices.Concat(o.Jobs, o.Clients) {
		if job.Name == "All clients" {
			continue
		}
		k := key{job.Host, job.Group}
		if _, ok := index[k]; !ok {
			index[k] = len(groups)
			groups = append(groups, nil)
		}
		options := map[string]any{}
		for _, name := range inherited {
			if v, ok := o.Global[name]; ok {
				options[name] = v
			}
		}
		maps.Copy(options, job.Options)
		job.Options = options
		groups[index[k]] = append(groups[index[k]], job)
	}
	return groups
}

// inherited lists the options that are read here and may stand in [global].
var inherited = []string{
	"uri", "filename", "rw", "readwrite", "iodepth", "numjobs", "rwmixread", "rwmixwrite", "random_distribution",
	"ioengine", "direct", "buffered", "rate", "rate_iops", "thinktime", "percentage_random",
}

func (g fioGroup) runtimeMS() (longest float64) {
	for _, job := range g {
		longest = max(longest, job.runtimeMS())
	}
	return longest
}

// spans gives the groups' run times added up, and the time since fio started.
func (o fioOutput) spans() (groupsMS, elapsedMS float64) {
	for _, g := range o.groups() {
		groupsMS += g.runtimeMS()
		elapsedMS = max(elapsedMS, 1000*g[0].Elapsed)
	}
	return groupsMS, elapsedMS
}

// supersedes reports whether later is a further report of the fio process that
// wrote earlier. Under --status-interval each report counts from the start, so
// only the last is a result. A separate run starts after the earlier one ended.
func supersedes(later, earlier Document) bool {
	var a, b fioOutput
	if later.Kind != KindFio || earlier.Kind != KindFio || earlier.unmarshal(&a) != nil || later.unmarshal(&b) != nil {
		return false
	}
	same := func(x, y fioGroup) bool {
		return slices.EqualFunc(x, y, func(x, y fioJob) bool { return x.Name == y.Name && fmt.Sprint(x.Options) == fmt.Sprint(y.Options) })
	}
	groupsMS, elapsedMS := b.spans()
	gap := b.TimestampMS - a.TimestampMS
	return a.TimestampMS > 0 && gap >= 0 && max(groupsMS, elapsedMS-1000) > gap && slices.EqualFunc(a.groups(), b.groups(), same)
}

// fioRuns gives a Run for each group that read or wrote.
func fioRuns(d Document) ([]result.Run, error) {
	var out fioOutput
	if err := d.unmarshal(&out); err != nil {
		return nil, err
	}
	if strings.HasPrefix(out.Version, "fio-2.") {
		return nil, fmt.Errorf("%s: %q counts in other units; measure with fio 3 or later", d.Source, out.Version)
	}
	var runs []result.Run
	var lost []string
	for _, group := range out.groups() {
		if err := group.assignMixed(); err != nil {
			return nil, fmt.Errorf("%s: %w", d.Source, err)
		}
		if run := group.run(); run.Read.IOs+run.Write.IOs != 0 {
			runs = append(runs, run)
		} else {
			lost = append(lost, group.failures()...)
		}
	}
	lost = lost[:min(len(lost), maxFailures)]
	if len(runs) == 0 {
		return nil, fmt.Errorf("%s: %s", d.Source, cmp.Or(strings.Join(lost, "; "), "no fio job read or wrote anything"))
	}
	// fio does not record stonewall, so only the times tell it from new_group.
	if groupsMS, elapsedMS := out.spans(); len(runs) > 1 && len(out.Clients) == 0 && elapsedMS > 0 && groupsMS > elapsedMS {
		lost = append(lost, "fio's groups ran at the same time (new_group), so each had only a share of the drive; separate them with stonewall")
	}
	for i := range runs {
		runs[i].Warnings = append(runs[i].Warnings, lost...)
	}
	return runs, nil
}

// assignMixed moves what unified_rw_reporting calls "mixed" to its direction.
func (g fioGroup) assignMixed() error {
	for i, job := range g {
		if job.Mixed.IOs == 0 || job.Read.IOs+job.Write.IOs > 0 {
			continue
		}
		switch strings.TrimPrefix(job.rw(), "rand") {
		case "read":
			g[i].Read = job.Mixed
		case "write":
			g[i].Write = job.Mixed
		default:
			return fmt.Errorf("fio job %q reports reads and writes as one; run it without unified_rw_reporting", job.Name)
		}
	}
	return nil
}

func (j fioJob) rw() string {
	rw, _, _ := strings.Cut(strings.ToLower(j.option("rw", "readwrite")), ":")
	return cmp.Or(rw, "read")
}

func (g fioGroup) run() result.Run {
	run := result.Run{
		Kind: KindFio, Version: result.RunVersion,
		Target:  cmp.Or(g[0].target(), g[0].Name),
		Seconds: g.runtimeMS() / 1000,
		Read:    g.side(func(j fioJob) fioSide { return j.Read }),
		Write:   g.side(func(j fioJob) fioSide { return j.Write }),
	}
	if g[0].Host != "" {
		run.Target = g[0].Host + ":" + run.Target
	}
	for _, job := range g {
		run.Errors += job.Errors
	}
	run.Load, run.Scatter = g.load(run), g.scatter()
	run.Warnings = g.warnings()
	return run
}

// side adds up one direction of a group. Rates are over the longest job's time,
// as in fio's own group report: a sum of the jobs' rates would count a job that
// finished early as if it had gone on.
func (g fioGroup) side(of func(fioJob) fioSide) result.Side {
	var side result.Side
	var parts []fioSide
	longest := g.runtimeMS()
	for _, job := range g {
		part := of(job)
		if part.IOs == 0 || longest <= 0 {
			continue
		}
		parts = append(parts, part)
		side.IOs += part.IOs
		side.Bytes += part.Bytes
		side.IOPS += part.IOPS * part.RuntimeMS / longest
		side.BytesPerSecond += float64(part.Bytes) * 1000 / longest
	}
	side.Latency = mergeLatency(parts)
	return side
}

// load infers the load from the results where it can, because the options are
// incomplete: a later [global] hides an earlier one, and group_reporting hides all
// jobs but the first.
func (g fioGroup) load(run result.Run) result.Load {
	load := result.Load{RW: "rw", ReadMix: math.Round(100 * ReadShare(run)), Dist: g[0].option("random_distribution")}
	switch asked := float64(g[0].number("rwmixread", 100-g[0].number("rwmixwrite", 50))); {
	case run.Write.IOs == 0:
		load.RW = "read"
	case run.Read.IOs == 0:
		load.RW = "write"
	case math.Abs(asked-load.ReadMix) <= mixTolerance:
		load.ReadMix = asked
	}
	if slices.ContainsFunc(g, func(j fioJob) bool { return strings.HasPrefix(j.rw(), "rand") && j.option("percentage_random") != "0" }) {
		load.RW = "rand" + load.RW
	}
	if load.Dist == "random" {
		load.Dist = ""
	}
	// After ramp_time, bytes include a few requests that total_ios leaves out.
	load.BlockSize = BlockSize(run)
	if sectors := (load.BlockSize + 256) / 512 * 512; math.Abs(float64(sectors-load.BlockSize)) < 0.02*float64(sectors) {
		load.BlockSize = sectors
	}
	if power := math.Exp2(math.Round(math.Log2(float64(load.BlockSize)))); math.Abs(power-float64(load.BlockSize)) < 0.02*power {
		load.BlockSize = int64(power)
	}
	entries := map[string]int{}
	for _, job := range g {
		entries[job.Name]++
	}
	for _, job := range g {
		depth := job.number("iodepth", 1)
		if job.Levels["1"] >= 100 {
			depth = 1 // A synchronous engine ignores iodepth.
		}
		load.Depth += depth * max(job.number("numjobs", 1)/entries[job.Name], 1)
	}
	if reached := InFlight(run); reached > 1.1*float64(load.Depth) {
		load.Depth = int(math.Ceil(min(reached, math.MaxInt32)))
	}
	return load
}

// maxFailures is how many failed jobs a message names.
const maxFailures = 4

func (g fioGroup) failures() []string {
	var failures []string
	for _, job := range g {
		if job.Error != 0 && len(failures) < maxFailures {
			failures = append(failures, fmt.Sprintf("fio job %q failed: %v", job.Name, syscall.Errno(job.Error)))
		}
	}
	return slices.Compact(failures)
}

// cached reports whether the job's requests could be served by the page cache.
func (j fioJob) cached() bool {
	local := []string{"", "sync", "psync", "vsync", "pvsync", "pvsync2", "libaio", "io_uring", "posixaio", "mmap", "splice"}
	return slices.Contains(local, j.option("ioengine")) && j.option("direct") != "1" && j.option("buffered") != "0"
}

func (g fioGroup) warnings() []string {
	warnings := g.failures()
	warn := func(message string, applies func(fioJob) bool) {
		if slices.ContainsFunc(g, applies) {
			warnings = append(warnings, message)
		}
	}
	longest := g.runtimeMS()
	warn("fio ran without direct=1, so it may have measured the page cache and not the drive", fioJob.cached)
	warn("fio's null engine touches no drive", func(j fioJob) bool { return j.option("ioengine") == "null" })
	warn("fio was throttled (rate, rate_iops or thinktime), so the drive may do more",
		func(j fioJob) bool { return strings.Trim(j.option("rate", "rate_iops", "thinktime"), "0,") != "" })
	warn("fio's jobs ran on different files and are added up, as if those were on one drive",
		func(j fioJob) bool { return j.target() != g[0].target() })
	warn("fio's jobs ran for different times, so the load was not steady; use time_based",
		func(j fioJob) bool { return longest >= 1000 && j.runtimeMS() < 0.8*longest })
	warn("fio's trims are left out", func(j fioJob) bool { return j.Trim.IOs > 0 })
	return warnings
}
