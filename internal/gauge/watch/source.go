package watch

import (
	"context"
	"fmt"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
)

// totals are a drive's counters after so many seconds of wall time. Their sums
// of latency are on the drive's clock.
type totals struct {
	seconds     float64
	read, write result.Totals
	flushes     flushCounters
}

// A Source is the counters of a block device in the kernel, or of an emulator.
type Source struct {
	Name, Description string
	Slowdown          float64
	// Warning says why its figures may mislead, or is "".
	Warning string

	sample func(context.Context) (totals, error)
	// step is the resolution of the latency sums, in seconds.
	step float64
	// block is the device's smallest write, if its counters take flushes for writes.
	block int64
}

// Open finds the counters for name: a control socket, an emulator's NBD URI or
// image, a block device, or any path on a file system that has one.
func Open(ctx context.Context, name string) (*Source, error) {
	switch {
	case target.IsURI(name):
		t, err := target.Open(ctx, name, target.Options{Wait: target.StartupWait})
		if err != nil {
			return nil, err
		}
		e := t.Emulator
		t.Emulator = nil // It outlasts the target.
		if err := t.Close(); err != nil {
			return nil, err
		}
		if e == nil || e.Control == "" {
			return nil, usage.Errorf("%s offers no counters; give a flashemu control socket or a block device", name)
		}
		return emulatorSource(name, e), nil
	case control.IsSocket(name), image.Is(name):
		e, _, err := target.Reach(ctx, name)
		if err != nil {
			return nil, err
		}
		return emulatorSource(name, e), nil
	}
	return openKernel(ctx, name)
}

func emulatorSource(name string, e *target.Emulator) *Source {
	s := &Source{Name: name, Description: "the emulator at " + e.Control + "; latency is the model's, without the transport", Slowdown: e.Slowdown}
	if e.Timing == "off" {
		s.Description = "the emulator at " + e.Control + ", which runs with --timing off, so its rates say nothing of flash"
	}
	s.sample = func(ctx context.Context) (totals, error) {
		stat, err := e.Stat(ctx)
		if err != nil {
			return totals{}, fmt.Errorf("the drive is gone: %v", err) //nolint:errorlint // By now it is no error of usage.
		}
		return totals{seconds: stat.Serving.Seconds, read: stat.Serving.Read, write: stat.Serving.Write, flushes: flushCounters{ios: stat.Flushes}}, nil
	}
	return s
}
