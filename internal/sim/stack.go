package sim

import (
	"cmp"
	"context"

	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

// Options adjust [OnStack]. The zero value runs the load and no more.
type Options struct {
	// Fault, if not nil, is injected half way through the warm-up.
	Fault *fault.Fault
	// Scenario, if not nil, starts with the counted requests.
	Scenario *fault.Scenario
	// Progress and Log, if not nil, are those of [Hooks].
	Progress func(done float64)
	Log      *trace.LatencyLog
}

// OnStack runs a load on a stack. The result's Drive has counters that cover the
// counted requests only.
func OnStack(ctx context.Context, s *stack.Stack, spec *load.Spec, o Options) (result.Run, error) {
	dev := s.BeginLoad(spec.KnownFootprint(s.LoadSize()))
	if err := o.CheckFaults(s); err != nil {
		return result.Run{}, err
	}
	faults := faultRun{Options: o, set: s.Faults}
	dev = faults.before(dev, spec.Warmup/2)
	var before, after result.Stat
	first := s.Stat(false)
	run, err := Run(ctx, s.Queue, dev, spec, Hooks{
		Begin:    func() { before = s.Stat(false); faults.begin() },
		End:      func() { after = s.Stat(false).Since(before) },
		Progress: o.Progress,
		Log:      o.Log,
		Unsteady: faults.unsteady(),
	})
	warnings, err := faults.end(err)
	run.Warnings = append(run.Warnings, warnings...)
	run.Target, run.Drive = cmp.Or(s.Image.Dir(), first.Profile), &after
	if warning := result.UnwrittenWarning(after.UnwrittenBytesRead, after.HostBytesRead); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	if warning := bufferWarning(s, spec, before.HostBytesWritten-first.HostBytesWritten, run); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	return run, err
}
