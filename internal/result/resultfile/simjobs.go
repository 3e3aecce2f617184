package resultfile

import (
	"cmp"
	"fmt"
	"slices"

	"flashemu/internal/result"
)

// splitJobs makes a run of each load of each phase of a simulated job file, as is done
// for fio's own output. The totals of unlike jobs are of no load that ever ran.
func splitJobs(whole result.Run) (runs []result.Run) {
	if len(whole.Jobs) == 0 {
		return []result.Run{whole}
	}
	for _, jobs := range jobPhases(whole.Jobs) {
		var together []result.Run
		var others []string
		for _, like := range Partition(jobs, func(j result.Job) result.Load {
			l := j.Load
			return result.Load{RW: l.RW, BlockSize: l.BlockSize, ReadMix: l.ReadMix, Dist: l.Dist, SequentialPercent: l.SequentialPercent, Synced: l.Synced}
		}) {
			if run := joinJobs(whole, like); run.Read.IOs+run.Write.IOs > 0 {
				together = append(together, run)
			} else {
				others = []string{"trims"}
			}
		}
		setBeside(together, others)
		runs = append(runs, together...)
	}
	if len(runs) == 0 {
		return []result.Run{whole}
	}
	return runs
}

// jobPhases sorts jobs by when they ran.
func jobPhases(jobs []result.Job) (phases [][]result.Job) {
	var end float64
	for i, j := range slices.SortedStableFunc(slices.Values(jobs), func(a, b result.Job) int { return cmp.Compare(a.StartSeconds, b.StartSeconds) }) {
		if i == 0 || end-j.StartSeconds < 0.01*j.Seconds {
			phases = append(phases, nil)
		}
		phases[len(phases)-1], end = append(phases[len(phases)-1], j), max(end, j.StartSeconds+j.Seconds)
	}
	return phases
}

// joinJobs adds up like jobs, of which the first began first.
func joinJobs(whole result.Run, jobs []result.Job) result.Run {
	run := whole
	run.Load, run.Origin.Job = jobs[0].Load, jobs[0].Name
	run.Load.Depth = 0
	for _, j := range jobs {
		run.Load.Depth += j.Load.Depth
	}
	if len(jobs) < len(whole.Jobs) {
		// The drive's counters are of all jobs together.
		run = result.Run{Kind: whole.Kind, Version: whole.Version, Target: whole.Target, Load: run.Load, Origin: run.Origin}
		run.Warnings = slices.DeleteFunc(slices.Clone(whole.Warnings), func(w string) bool { return w == result.JobsInTurnWarning })
		for _, j := range jobs {
			run.Seconds = max(run.Seconds, j.StartSeconds+j.Seconds-jobs[0].StartSeconds)
		}
		for _, j := range jobs {
			addSide(&run.Read, j.Read, run.Seconds)
			addSide(&run.Write, j.Write, run.Seconds)
			run.Errors += j.Errors
		}
	}
	if run.Jobs = nil; InFlight(run) < 0.75*float64(run.Load.Depth) {
		run.Origin.Partial = true
		run.Warnings = append(slices.Clip(run.Warnings), fmt.Sprintf("job %q kept only %.1f of its %d requests in flight, as under a rate or a thinktime, so the drive can do more",
			jobs[0].Name, InFlight(run), run.Load.Depth))
	}
	return run
}

// addSide keeps the greater of each percentile, which errs on the slow side.
func addSide(sum *result.Side, s result.Side, seconds float64) {
	if s.IOs <= 0 || seconds <= 0 {
		return
	}
	a, b := sum.Latency, s.Latency
	sum.Latency = result.Latency{
		Mean: (a.Mean*float64(sum.IOs) + b.Mean*float64(s.IOs)) / float64(sum.IOs+s.IOs),
		P50:  max(a.P50, b.P50), P90: max(a.P90, b.P90), P99: max(a.P99, b.P99), P999: max(a.P999, b.P999), Max: max(a.Max, b.Max),
	}
	sum.IOs, sum.Bytes = sum.IOs+s.IOs, sum.Bytes+s.Bytes
	sum.IOPS, sum.BytesPerSecond = float64(sum.IOs)/seconds, float64(sum.Bytes)/seconds
}
