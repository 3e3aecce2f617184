package resultfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// The ops of a stream, as fio's patterns spell them.
const (
	opRead  = "read"
	opWrite = "write"
	opTrim  = "trim"
)

// A stream is one job's requests of one op.
type stream struct {
	fioSide
	job *fioJob
	op  string
	// startMS counts from the start of the job's group.
	startMS float64
	// later marks reads that came after the job's writes, and verify those that checked them.
	later, verify bool
}

func (s stream) endMS() float64 { return s.startMS + s.RuntimeMS }

// A phase is streams that ran at the same time, or some of those.
type phase []stream

func (p phase) has(is func(stream) bool) bool { return slices.ContainsFunc(p, is) }

func (p phase) only(is func(stream) bool) phase {
	return slices.DeleteFunc(slices.Clone(p), func(s stream) bool { return !is(s) })
}

func (p phase) spanMS() float64 {
	start, end := math.Inf(1), 0.0
	for _, s := range p {
		start, end = min(start, s.startMS), max(end, s.endMS())
	}
	return end - start
}

// jobs gives each job once.
func (p phase) jobs() (jobs []*fioJob) {
	seen := map[*fioJob]bool{}
	for _, s := range p {
		if !seen[s.job] {
			seen[s.job], jobs = true, append(jobs, s.job)
		}
	}
	return jobs
}

// runs gives a Run for each load of each phase. What it must leave out is in their
// warnings, or in the error if that is everything.
func (o *fioOutput) runs() ([]result.Run, error) {
	var runs []result.Run
	var lost []string
	starts := o.starts()
	groups := Partition(o.Jobs, func(j *fioJob) string { return fmt.Sprint(j.Group, " ", j.Host) })
	for _, group := range groups {
		var all phase
		for _, j := range group {
			streams, problem := j.streams(starts[j])
			if all = append(all, streams...); problem != "" && len(streams) == 0 {
				lost = append(lost, problem)
			}
		}
		for _, p := range all.phases() {
			some, problem := o.phaseRuns(p)
			if runs = append(runs, some...); problem != "" {
				lost = append(lost, problem)
			}
		}
	}
	if lost = slices.Compact(lost); len(lost) > fewNames {
		lost = append(lost[:fewNames], fmt.Sprintf("%d more of fio's jobs are left out", len(lost)-fewNames))
	}
	if lost = append(lost, o.warnings...); len(runs) == 0 {
		return nil, errors.New(cmp.Or(strings.Join(lost, "; "), "no fio job read or wrote anything"))
	}
	// fio does not record stonewall, so only the times tell it from new_group.
	groupsMS, elapsedMS := o.spans()
	overlap := len(groups) > 1 && len(o.Clients) == 0 && elapsedMS > 0 && groupsMS > elapsedMS
	if overlap {
		lost = append(lost, "fio's groups ran at the same time (new_group), so each had only a share of the drive; separate them with stonewall")
	}
	o.nameDisks(runs)
	for i := range runs {
		runs[i].Warnings, runs[i].Origin.Partial = append(runs[i].Warnings, lost...), runs[i].Origin.Partial || overlap
	}
	return runs, nil
}

// starts gives the time at which each job began to count: as fio recorded it, or else
// from the options that hold a job back.
func (o *fioOutput) starts() map[*fioJob]float64 {
	starts, ends := map[*fioJob]float64{}, map[string]float64{}
	recorded := !slices.ContainsFunc(o.Jobs, func(j *fioJob) bool { return j.StartMS == 0 && j.runtimeMS() > 0 })
	for _, j := range o.Jobs { // A job can wait only for an earlier one.
		if recorded {
			starts[j] = j.StartMS - o.Jobs[0].StartMS
			continue
		}
		start := milliseconds(j.option("startdelay"))
		if name, ok := j.lookup("wait_for"); ok {
			start = max(start, ends[fmt.Sprint(j.Group, j.Host, "/", name)])
		}
		starts[j] = start + milliseconds(j.option("ramp_time"))
		key := fmt.Sprint(j.Group, j.Host, "/", j.Name)
		ends[key] = max(ends[key], starts[j]+max(j.runtimeMS(), j.ThreadsMS/float64(max(j.threads, 1))))
	}
	return starts
}

// milliseconds reads one of fio's times, which are seconds unless they have a unit. Of
// a range it takes the start, and of anything else 0.
func milliseconds(text string) float64 {
	text = strings.ToLower(text)
	if i := strings.IndexAny(text, "-:,"); i >= 0 {
		text = text[:i]
	}
	digits := strings.TrimRight(text, "abcdefghijklmnopqrstuvwxyz")
	n, _ := strconv.ParseUint(digits, 10, 40)
	unit := map[string]float64{"": 1e3, "s": 1e3, "sec": 1e3, "us": 1e-3, "usec": 1e-3, "ms": 1, "msec": 1, "m": 60e3, "h": 3600e3, "d": 86400e3}
	return float64(n) * unit[text[len(digits):]]
}

// streams cuts a job into its ops. problem says why it has none, or why they are unsound.
func (j *fioJob) streams(startMS float64) (streams phase, problem string) {
	read, write := stream{fioSide: j.Read, op: opRead}, stream{fioSide: j.Write, op: opWrite}
	trim := stream{fioSide: j.Trim, op: opTrim}
	if j.Mixed.IOs > 0 && j.Read.IOs+j.Write.IOs+j.Trim.IOs == 0 {
		only, ok := map[string]*stream{opRead: &read, opWrite: &write, opTrim: &trim}[strings.TrimPrefix(j.rw(), "rand")]
		if !ok || j.merged || j.verifies() {
			return nil, fmt.Sprintf("fio job %q reports reads and writes as one; run it without unified_rw_reporting", j.Name)
		}
		only.fioSide = j.Mixed
	}
	if read.IOs > 0 && write.IOs > 0 && !j.orderReads(&read, write) {
		return nil, fmt.Sprintf("fio job %q counts the reads of its verify pass among those of its mix; run it without verify", j.Name)
	}
	for _, s := range []stream{read, write, trim} {
		if s.IOs > 0 && s.RuntimeMS > 0 { // Under verify_only, writes are counted that never ran.
			s.job, s.startMS, s.IOPS = j, startMS, cmp.Or(s.IOPS, 1000*float64(s.IOs)/s.RuntimeMS)
			streams = append(streams, s)
		}
	}
	if failure := j.failure(); failure != "" || len(streams) > 0 {
		return streams, failure
	}
	return nil, fmt.Sprintf("fio job %q has no reads or writes", j.Name)
}

func (j *fioJob) verifies() bool {
	return !slices.Contains([]string{"", "0"}, j.option("verify")) || j.option("verify_pattern") != ""
}

// hidesTurns reports whether group_reporting has added up jobs of which one waited.
func (j *fioJob) hidesTurns() bool {
	_, own := j.Options["startdelay"]
	return j.merged && (j.option("wait_for") != "" || own && milliseconds(j.option("startdelay")) >= 0.9*j.runtimeMS())
}

// blendsTurns reports whether those turns had an op in common, and so cannot be told apart.
func (j *fioJob) blendsTurns() bool {
	return j.hidesTurns() && (j.Read.IOs == 0 || j.Write.IOs == 0 || j.issues(opRead) && j.issues(opWrite))
}

// orderReads works out when the reads of a job that also wrote took place. It reports
// false if they were of two phases, and cannot be told apart.
func (j *fioJob) orderReads(read *stream, write stream) bool {
	mixes := j.issues(opRead) && j.issues(opWrite)
	// The reads and writes of a mix have one clock.
	apart := math.Abs(read.RuntimeMS-write.RuntimeMS) > max(2, 0.02*write.RuntimeMS)
	switch {
	case j.hidesTurns():
		read.later = !j.blendsTurns()
	case mixes:
		return j.merged || !apart
	case j.merged && !j.verifies():
	case j.number("verify_backlog", 0) > 0 || apart && (read.RuntimeMS <= 1 || read.inFlight() > 4*max(write.inFlight(), 1)):
		// These reads came between the writes, and fio divides them by a time that is not theirs.
		read.RuntimeMS, read.IOPS = write.RuntimeMS, 1000*float64(read.IOs)/max(write.RuntimeMS, 1)
	case j.issues(opWrite) || apart:
		read.later, read.verify = true, j.issues(opWrite) || read.Bytes <= write.Bytes && 2*read.Bytes > write.Bytes
	}
	return true
}

// failure describes the error that ended a job. One that went on after errors counts
// as long as they are rare.
func (j *fioJob) failure() string {
	if j.Error == 0 || j.Errors > 0 && 100*j.Errors < j.Read.IOs+j.Write.IOs {
		return ""
	}
	return fmt.Sprintf("fio job %q failed: %v", j.Name, syscall.Errno(j.Error))
}

// phases sorts a group's streams by when they ran.
func (p phase) phases() (phases []phase) {
	for _, later := range []bool{false, true} {
		streams := p.only(func(s stream) bool { return s.later == later })
		slices.SortStableFunc(streams, func(a, b stream) int { return cmp.Compare(a.startMS, b.startMS) })
		var start, end float64
		for i, s := range streams {
			// Times are not exact, so a job may seem to start just before the last one ends.
			if i == 0 || end-s.startMS < 0.1*min(s.RuntimeMS, end-start) {
				phases, start, end = append(phases, nil), s.startMS, s.startMS
			}
			phases[len(phases)-1], end = append(phases[len(phases)-1], s), max(end, s.endMS())
		}
	}
	return phases
}

// phaseRuns gives a Run for each drive's each load. problem says why there is none.
func (o *fioOutput) phaseRuns(p phase) (runs []result.Run, problem string) {
	for _, s := range p {
		if failure := s.job.failure(); failure != "" {
			return nil, failure + ", so its figures are left out"
		}
	}
	for _, shared := range Partition(p, func(s stream) string { return strings.Join(s.job.drives, "\x00") }) {
		var others []string
		if trims := shared.only(func(s stream) bool { return s.op == opTrim }); len(trims) == len(shared) {
			problem = fmt.Sprintf("fio job %q only trimmed (%s IOPS), which says nothing of reads and writes; it is left out",
				trims[0].job.Name, units.ShortCount(trims.side(opTrim).IOPS))
			continue
		} else if len(trims) > 0 {
			others = []string{"trims"}
		}
		var some []result.Run
		for _, load := range Partition(shared.only(func(s stream) bool { return s.op != opTrim }), stream.kind) {
			some = append(some, o.run(load))
		}
		setBeside(some, others)
		first := shared[0].job
		unsure := !first.recorded && shared.has(func(s stream) bool { return s.job.Name != first.Name || s.job.merged })
		for i := 0; unsure && i < len(some); i++ {
			some[i].Warnings = append(some[i].Warnings,
				"this output does not tell whether fio's jobs ran together, as is assumed, or in turn (wait_for, startdelay); fio 3's JSON does")
		}
		runs = append(runs, some...)
	}
	return runs, problem
}
