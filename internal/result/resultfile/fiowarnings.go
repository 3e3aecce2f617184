package resultfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

const (
	// busyPercent is the use of a core from which a job cannot issue more. Over less
	// than busyMS, the kernel's account of CPU time is too coarse to tell.
	busyPercent = 95
	busyMS      = 100
	// submitShare is the share of its time that a job at least spends submitting, if it
	// is the CPU that limits it. A job that polls spends its time waiting.
	submitShare = 0.25
	// diskStatsMS is how long fio must run for its disk counters, which it reads only
	// now and then, to cover most requests.
	diskStatsMS = 1000
)

// cachingEngines go through the page cache without direct=1. "" is the default, psync.
var cachingEngines = []string{
	"", "sync", "psync", "vsync", "pvsync", "pvsync2", "libaio", "aio", "io_uring", "posixaio", "solarisaio", "windowsaio", "mmap", "splice",
}

// addWarnings says why run, which is made of p, may not show what the drive can do.
func (o *fioOutput) addWarnings(run *result.Run, p phase) {
	warn := func(applies bool, format string, args ...any) bool {
		if applies {
			run.Warnings = append(run.Warnings, fmt.Sprintf(format, args...))
		}
		return applies
	}
	first, span := p[0].job, p.spanMS()
	run.Origin.Partial = warn(p.has(stream.throttled), "fio was throttled (rate, rate_iops or thinktime), so the drive may do more")
	if busy := p.busy(); len(busy) > 0 && !run.Origin.Partial {
		if warn(busy.has(stream.limitedByCPU), "fio used all the CPU time that it had, so it set the rate and the drive may do more; raise numjobs") {
			run.Limit = result.LimitClient
		}
		warn(run.Limit == "" && busy.has(func(s stream) bool { return s.job.mayPoll() }),
			"fio used all the CPU time that it had, and seems to have polled; if it did not, it set the rate and the drive may do more")
	}
	o.warnOfCache(run, p)
	if warn(p.has(func(s stream) bool { return s.job.engine() == "null" }), "fio's null engine touches no drive") {
		run.Limit = result.LimitClient
	}
	warn(first.drives == nil && p.has(func(s stream) bool { return s.job.target() != first.target() || len(s.job.files()) > 1 }),
		"fio ran on several files, which are added up as if they were on one drive")
	warn(span >= 1000 && p.has(func(s stream) bool { return s.RuntimeMS < 0.8*span }),
		"fio's jobs ran for different times, so the load was not steady; use time_based, and start them together")
	warn(p.has(func(s stream) bool { return s.job.blendsTurns() }),
		"group_reporting has added up jobs that ran in turn, so their figures are a blend; separate them with stonewall")
	warn(p.has(func(s stream) bool { return s.job.rw() == "" && s.later && !s.verify }),
		"fio's reads and writes took different times, so they are taken to have run in turn; fio 3's JSON would tell")
	warn(run.Load.RW == "", "this output does not tell whether the requests of fio job %q were random, as is assumed; sequential ones can overstate IOPS", first.Name)
	warn(run.Origin.Verify, "these reads are fio's verify pass, which also computes checksums")
}

func (o *fioOutput) warnOfCache(run *result.Run, p phase) {
	local := p.only(func(s stream) bool { return slices.Contains(cachingEngines, s.job.engine()) })
	var issued, reached float64
	for _, j := range o.Jobs {
		issued += float64(j.Read.IOs + j.Write.IOs)
	}
	for _, d := range o.Disks {
		if d.MemberReads == nil {
			reached += d.requests()
		}
	}
	warning := ""
	switch {
	case local.has(func(s stream) bool { return s.job.recorded && !s.job.direct() }):
		warning = "fio ran without direct=1, so it may have measured the page cache and not the drive"
	case !local.has(func(s stream) bool { return !s.job.recorded }), reached >= issued/2:
		return
	case len(o.Disks) > 0 && p.spanMS() >= diskStatsMS:
		warning = fmt.Sprintf("the drive saw only %s as many requests as fio made, so it may have measured the page cache; use direct=1", units.Percent(reached/issued))
	default:
		warning = "this output does not tell whether fio ran with direct=1; without that it may have measured the page cache"
	}
	run.Warnings = append(run.Warnings, warning)
}

// direct reports whether the job bypassed the page cache. direct and buffered set one
// switch, and JSON does not tell which came last in a section.
func (j *fioJob) direct() bool {
	for _, options := range []map[string]any{j.Options, j.global} {
		section := fioJob{Options: options}
		direct, hasDirect := section.lookup("direct")
		if buffered, hasBuffered := section.lookup("buffered"); hasDirect || hasBuffered {
			return direct != "0" && (!hasBuffered || buffered == "0")
		}
	}
	return false
}

// throttled reports whether fio held the stream back. A cap that was not reached did not.
func (s stream) throttled() bool {
	for option, achieved := range map[string]float64{"rate": float64(s.Bytes) * 1000 / s.RuntimeMS, "rate_iops": s.IOPS} {
		text := s.option(option)
		if limit, err := units.ParseSize(text); text != "" && (err != nil || limit > 0 && achieved >= 0.9*float64(limit)*float64(s.job.threads)) {
			return true
		}
	}
	return milliseconds(s.job.option("thinktime")) > 0
}

// busy gives the streams whose jobs had no CPU time to spare: each used a whole core,
// or together they used all that cpus_allowed gave them.
func (p phase) busy() phase {
	used := map[string]float64{}
	for _, j := range p.jobs() {
		used[j.option("cpus_allowed")] += (j.UserCPU + j.SystemCPU) * float64(max(j.threads, 1))
	}
	return p.only(func(s stream) bool {
		allowed := s.job.option("cpus_allowed")
		cores := countCPUs(allowed)
		return s.RuntimeMS >= busyMS && (s.job.UserCPU+s.job.SystemCPU >= busyPercent || cores > 0 && used[allowed] >= busyPercent*cores)
	})
}

// countCPUs counts a list like 0,4-7. It gives 0 for anything else.
func countCPUs(list string) (n float64) {
	for item := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, err1 := strconv.ParseUint(from, 10, 16)
		last, err2 := strconv.ParseUint(to, 10, 16)
		if err1 != nil || err2 != nil || last < first {
			return 0
		}
		n += float64(last - first + 1)
	}
	return n
}

// polls reports whether the job is known to spin while it waits, so that it uses a
// whole core at any rate.
func (j *fioJob) polls() bool {
	reap, set := j.lookup("iodepth_batch_complete_min", "iodepth_batch_complete")
	return strings.Contains(j.engine(), "spdk") || j.engine() == "xnvme" || j.on("hipri") || j.on("sqthread_poll") ||
		j.option("libblkio_wait_mode") == "loop" || set && reap == "0"
}

// mayPoll reports whether an option that the output lacks could have made the job poll.
func (j *fioJob) mayPoll() bool {
	return !j.recorded && !j.polls() && slices.Contains([]string{"", "io_uring", "io_uring_cmd", "pvsync2", "sg", "libblkio"}, j.engine())
}

// limitedByCPU reports whether a stream that used all its CPU time spent it on requests.
func (s stream) limitedByCPU() bool {
	j := s.job
	if !j.mayPoll() {
		return !j.polls()
	}
	submitting := (j.Read.IOPS*j.Read.Submission.Mean + j.Write.IOPS*j.Write.Submission.Mean) / 1e9
	// A synchronous engine records no time for submitting, and is waiting for a drive
	// unless its requests are as quick as memory.
	const quickestDriveNS = 5000
	return submitting >= submitShare*float64(max(j.threads, 1)) || submitting == 0 && s.meanNS() < quickestDriveNS
}
