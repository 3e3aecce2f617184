package emucmd

import (
	"context"
	"errors"
	"runtime/debug"

	"github.com/spf13/cobra"

	"flashemu/device"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/sim"
	"flashemu/internal/sim/aging"
	"flashemu/internal/workload/trace"
)

// simulate runs the load on s and, if that is a memory, on its rivals.
func (f *simFlags) simulate(ctx context.Context, cmd *cobra.Command, args []string, s *stack.Stack, faults sim.Options) (run result.Run, err error) {
	if err := faults.CheckFaults(s); err != nil { // Before a log is overwritten.
		return run, err
	}
	once := func(what string, do func(sim.Options) error) error {
		progress := cmdline.NewProgress(cmd, what)
		defer progress.Close()
		faults.Progress = progress.Set
		return do(faults)
	}
	own := func(o sim.Options) (err error) {
		if f.latencyLog != "" {
			if o.Log, err = trace.CreateLatencyLog(f.latencyLog); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, o.Log.Close()) }()
		}
		run, err = sim.OnStack(ctx, s, &f.load, o)
		return err
	}
	if _, isMemory := stack.Find[stack.Memory](s); !isMemory {
		if f.load.Words() {
			return run, usage.Errorf("--bs %d is less than a drive's %d-byte sector; use a multiple of that, or add --set memory.cache_size=SIZE",
				f.load.BlockSize, device.SectorSize)
		}
		err = once("simulating", own)
		return run, err
	}
	given := f.load.Trace
	err = aging.WithTraceFile(ctx, &f.load, func() error {
		if err := once("simulating", own); err != nil {
			return err
		}
		s = nil
		debug.FreeOSMemory() // Its twin needs as much.
		twin, err := f.twin(ctx, cmd, args)
		if err != nil {
			return err
		}
		defer twin.Image.Abandon()
		return once("simulating paging", func(o sim.Options) error { return sim.CompareMemory(ctx, twin, &run, &f.load, o) })
	})
	run.Load.Trace = given
	return run, err
}

// twin gives a second stack like the first, without logging the same things again.
func (f *simFlags) twin(ctx context.Context, cmd *cobra.Command, args []string) (*stack.Stack, error) {
	if len(args) > 0 {
		return f.drive.open(ctx, cmd, args, image.ReadOnly, image.TimingOnly)
	}
	s, err := stack.New(image.Temporary(image.TimingOnly), f.drive.plan)
	if err != nil {
		return nil, err
	}
	return f.drive.condition(ctx, cmd, s)
}
