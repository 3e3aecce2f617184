package sim

import (
	"cmp"
	"context"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

// Options adjust [OnStack]. The zero value runs the load and no more.
type Options struct {
	// Fault, if not nil, is injected half way through the warm-up.
	Fault *control.Fault
	// Progress and Log, if not nil, are those of [Hooks].
	Progress func(done float64)
	Log      *trace.LatencyLog
}

// OnStack runs a load on a stack. The result's Drive has counters that cover the
// counted requests only.
func OnStack(ctx context.Context, s *stack.Stack, spec *load.Spec, o Options) (result.Run, error) {
	dev := s.BeginLoad(spec.KnownFootprint(s.LoadSize()))
	if o.Fault != nil {
		inject, err := s.PrepareFault(*o.Fault)
		if err != nil {
			return result.Run{}, err
		}
		dev = injectAfter(dev, spec.Warmup/2, inject)
	}
	var before, after result.Stat
	first := s.Stat(false)
	run, err := Run(ctx, s.Queue, dev, spec, Hooks{
		Begin:    func() { before = s.Stat(false) },
		End:      func() { after = s.Stat(false).Since(before) },
		Progress: o.Progress,
		Log:      o.Log,
	})
	run.Target, run.Drive = cmp.Or(s.Image.Dir(), first.Profile), &after
	if warning := result.UnwrittenWarning(after.UnwrittenBytesRead, after.HostBytesRead); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	if warning := bufferWarning(s, spec, before.HostBytesWritten-first.HostBytesWritten, run); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	return run, err
}

// A trigger is a device that calls inject once it has had so many requests.
type trigger struct {
	device.Device
	left   int64
	inject func()
}

func injectAfter(dev device.Device, requests int64, inject func()) device.Device {
	return &trigger{dev, requests, inject}
}

func (t *trigger) Submit(r *device.Request) {
	if t.left--; t.left == -1 {
		t.inject()
	}
	t.Device.Submit(r)
}
