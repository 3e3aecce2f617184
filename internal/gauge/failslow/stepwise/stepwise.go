// Package stepwise shows how a drive slows as it wears. A [Study] ages a new
// drive in steps, and after each simulates one load on it.
package stepwise

import (
	"context"
	"slices"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/sim"
	"flashemu/internal/sim/aging"
	"flashemu/internal/workload/load"
)

const (
	// MaxSteps bounds a Study.
	MaxSteps = 1000
	// Break-even needs the drive's peak, which a second, deeper run gives.
	peakDepth = 1024
	peakIOs   = 50 * peakDepth
)

// A Study is a drive, how far to age it, and the load to judge it by. Aging is
// by uniform 4 KiB random writes.
type Study struct {
	Drive stack.Plan
	// Until is split into Steps equal parts. Wearing out is taken to come at
	// the rated endurance, and ends the study whenever it does.
	Until aging.Goal
	Steps int64
	Load  load.Spec
	Rules failslow.Rules
	// BreakEven prices a run at the drive's peak.
	BreakEven func(result.Run) (seconds float64, err error)
}

// Run carries out the study, and tells progress the share that is done.
func (s *Study) Run(ctx context.Context, progress func(done float64)) (failslow.Result, error) {
	r := failslow.Result{Kind: failslow.Kind, Version: failslow.Version, Rules: s.Rules, Slow: []string{}}
	drive, err := stack.New(image.Temporary(image.TimingOnly), s.Drive)
	if err != nil {
		return r, err
	}
	defer drive.Image.Abandon()
	state := stack.Fill
	if s.Load.Writes() { // Or the onset of garbage collection would pass for wear.
		state = stack.Steady
	}
	if err := drive.Precondition(ctx, state, func(float64) {}); err != nil {
		return r, err
	}
	r.Aging = &failslow.Aging{Profile: drive.Stat(false).Profile, SizeBytes: drive.Size()}
	for i := int64(0); ; i++ {
		step, err := s.look(ctx, drive, &r)
		if err != nil {
			return r, err
		}
		if r.Aging.Steps = append(r.Aging.Steps, step); step.Verdict == failslow.Slow {
			r.Slow = []string{drive.Stat(false).Profile}
		}
		if i == s.Steps || step.State == result.WornOut {
			return r, nil
		}
		plan := aging.Plan{Goal: s.goal(i+1, drive), Load: aging.DefaultLoad()}
		outcome, err := aging.Run(ctx, drive.Drives[0].Drive, plan, aging.Hooks{Progress: func(done float64) error {
			progress((float64(i) + done) / float64(s.Steps))
			return nil
		}})
		if err != nil {
			return r, err
		}
		if drive.Stat(false).State != result.WornOut { // The last step says that.
			note(&r, outcome.Warnings)
		}
	}
}

// goal is where the nth step ends.
func (s *Study) goal(n int64, drive *stack.Stack) aging.Goal {
	share := float64(n) / float64(s.Steps)
	switch {
	case s.Until.Kind == aging.Cycles:
		return aging.Goal{Kind: aging.Cycles, Amount: share * s.Until.Amount}
	case s.Until.Kind != aging.WornOut: // These count from the step's start.
		return aging.Goal{Kind: s.Until.Kind, Amount: s.Until.Amount / float64(s.Steps)}
	case n < s.Steps:
		return aging.Goal{Kind: aging.Cycles, Amount: share * float64(drive.Drives[0].Config().Wear.Endurance)}
	}
	return s.Until
}

func note(r *failslow.Result, warnings []string) {
	for _, warning := range warnings {
		if !slices.Contains(r.Warnings, warning) {
			r.Warnings = append(r.Warnings, warning)
		}
	}
}

// look runs the load on the drive as it stands.
func (s *Study) look(ctx context.Context, drive *stack.Stack, r *failslow.Result) (failslow.Step, error) {
	age := drive.Stat(false)
	spec := s.Load
	spec.Seed += 2 * uint64(len(r.Aging.Steps)) // Writing the same blocks again would cost less.
	run, err := sim.OnStack(ctx, drive, &spec, sim.Options{})
	if err != nil {
		return failslow.Step{}, err
	}
	note(r, run.Warnings)
	step := failslow.Step{
		HostBytesWritten: age.HostBytesWritten, MeanEraseCount: age.EraseCount.Mean, State: drive.Stat(false).State,
		IOPS: resultfile.IOPS(run), BytesPerSecond: run.Read.BytesPerSecond + run.Write.BytesPerSecond,
		P99US: run.Read.Latency.P99, Errors: run.Errors, Verdict: failslow.OK,
		RetriesPerRead: float64(run.Drive.ReadRetries) / float64(max(run.Drive.FlashReads, 1)),
	}
	if run.Load.ReadMix == 0 {
		step.P99US = run.Write.Latency.P99
	}
	if step.State == result.WornOut && spec.Writes() && run.Errors > 0 { // With its writes refused, the load would look faster.
		step.IOPS, step.BytesPerSecond, step.P99US = 0, 0, 0
	}
	if len(r.Aging.Steps) == 0 {
		r.Aging.Load = resultfile.Describe(run)
	} else if first := r.Aging.Steps[0]; run.Errors > 0 || step.IOPS < (1-s.Rules.Tolerance)*first.IOPS || step.P99US > s.Rules.TailFactor*first.P99US {
		step.Verdict = failslow.Slow
	}
	if run.Errors > 0 { // What is left of the load has no price.
		return step, nil
	}
	spec.Depth, spec.IOs, spec.Warmup, spec.Seed = max(spec.Depth, peakDepth), peakIOs, 0, spec.Seed+1
	if run, err = sim.OnStack(ctx, drive, &spec, sim.Options{}); err != nil || run.Errors > 0 {
		return step, err
	}
	step.PeakIOPS = resultfile.IOPS(run)
	step.BreakEven, err = s.BreakEven(run)
	return step, err
}
