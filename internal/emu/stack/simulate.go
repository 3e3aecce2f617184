package stack

import (
	"context"

	"flashemu/internal/base/private"
	"flashemu/internal/result"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
)

// Simulate runs a load in virtual time. The result's Drive has counters that
// cover the counted requests only. progress may be nil.
func (s *Stack) Simulate(ctx context.Context, spec *load.Spec, progress func(done int64)) (result.Run, error) {
	if s.array == nil {
		private.Of(s.Drives[0]).BeginLoad(spec.KnownFootprint(s.Top.Size()))
	}
	var before, after result.Stat
	written := s.Stat(false).HostBytesWritten
	run, err := sim.Run(ctx, s.Queue, s.Top, spec, sim.Hooks{
		Begin:    func() { before = s.Stat(false) },
		End:      func() { after = s.Stat(false).Since(before) },
		Progress: progress,
	})
	run.Target, run.Drive = s.Name(), &after
	if dir := s.Image.Dir(); dir != "" {
		run.Target = dir
	}
	if warning := result.UnwrittenWarning(after.UnwrittenBytesRead, after.HostBytesRead); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	if warning := s.bufferWarning(before.HostBytesWritten-written, run); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	return run, err
}
