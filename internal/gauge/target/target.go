// Package target opens what is to be measured. A [Target] is an NBD export, a
// vhost-user back end, a block device or a file, with many requests in flight on one goroutine. An
// [Emulator] is the flashemu drive behind it, if there is one.
package target

import (
	"context"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// A Drive is a device on the wall clock. Submit only queues a request. If it has no
// Data, a read discards its bytes and a write sends random ones.
type Drive interface {
	device.Device
	// Poll sends what is queued, waits up to timeout for completions, and calls
	// their Done. It may return early with none. After an error the Drive is dead.
	Poll(timeout time.Duration) error
	// Clock is the time since the Drive was opened. Now is when Poll last read
	// it, so during Done it is when the request completed. Idle is how much of
	// that time Poll spent waiting.
	Clock() time.Duration
	Now() time.Duration
	Idle() time.Duration
}

type engine interface {
	Drive
	Close() error
}

// A Kind is one of the kinds of Target.
type Kind string

// The kinds of Target.
const (
	NBD       Kind = "NBD export"
	Block     Kind = "block device"
	File      Kind = "file"
	VhostUser Kind = "vhost-user back end"
)

// Served reports whether a server has the target, and not this machine's kernel.
func (k Kind) Served() bool { return k == NBD || k == VhostUser }

// maxBuffers bounds the memory of the direct reads in flight.
const maxBuffers = 2 * units.GiB

// Options say what a Target is opened for.
type Options struct {
	// Write allows requests other than reads, if nothing else uses the target.
	Write bool
	// Depth is the most requests that will be in flight.
	Depth int
	// Control is the emulator's control socket, where it cannot be found.
	Control string
	// Wait is how long a server that is not there yet gets to start.
	Wait time.Duration
}

// A Target is an open Drive and what is known about it.
type Target struct {
	engine
	Name string
	Kind Kind
	// Align divides the offset and length of every request, and MaxRequest
	// bounds the length.
	Align, MaxRequest int64
	// Emulator is nil for any other drive.
	Emulator *Emulator
	// Warnings apply to every run on this target.
	Warnings []string

	// holes is nil except for a file. It counts the unwritten bytes before end.
	holes func(end int64) int64
}

// Open opens the NBD URI, vhost-user:PATH, block device or file called name.
func Open(ctx context.Context, name string, opts Options) (*Target, error) {
	t := &Target{Name: name}
	open := openFile
	if IsVhostUser(name) {
		open = openVhostUser
	} else if IsURI(name) {
		open = openNBD
	}
	err := open(ctx, t, opts)
	if err == nil && t.Size() < t.Align {
		err = usage.Errorf("%s is empty: it has no whole block of %d bytes", name, t.Align)
	}
	if err == nil {
		err = t.reachEmulator(ctx, opts)
	}
	if err != nil {
		if t.engine != nil {
			_ = t.Close() // The first error is the one to tell.
		}
		return nil, err
	}
	return t, nil
}

// Close closes the target and its Emulator.
func (t *Target) Close() error {
	t.Emulator.Close()
	return t.engine.Close()
}

// Check refuses a load of depth requests of size bytes that t cannot take.
func (t *Target) Check(size int64, depth int) error {
	switch {
	case size%t.Align != 0:
		return usage.Errorf("--bs %s does not fit %s, whose requests are multiples of %s",
			units.ExactSize(size), t.Name, units.ExactSize(t.Align))
	case size > t.MaxRequest:
		return usage.Errorf("--bs %s is more than the %s that %s takes in one request",
			units.ExactSize(size), units.ExactSize(t.MaxRequest), t.Name)
	case t.Kind != NBD && size*int64(depth) > maxBuffers:
		return usage.Errorf("%d requests of %s need more than the limit of %s in buffers; lower --bs or --iodepth",
			depth, units.ExactSize(size), units.ExactSize(maxBuffers))
	}
	return nil
}

// Holes counts the bytes before end that a file has never had written.
func (t *Target) Holes(end int64) int64 {
	if t.holes == nil {
		return 0
	}
	return t.holes(end)
}

// Slowdown is how many seconds of wall time make one on the drive's clock.
func (t *Target) Slowdown() float64 {
	if t.Emulator == nil {
		return 1
	}
	return t.Emulator.Slowdown
}
