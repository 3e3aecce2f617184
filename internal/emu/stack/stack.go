// Package stack assembles what a command works on. A [Stack] is a list of layers,
// a file each: a drive or an array at the bottom, and on a drive perhaps an elastic
// volume or flash memory. It is made new from a [Plan], or opened from an image. A
// [Host] runs it, and passes it the control socket's verbs.
package stack

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
)

// The ways to precondition a drive.
const (
	None   = "none"
	Fill   = "fill"
	Steady = "steady"
)

// A Plan is a new device, as the DRIVE flags describe it.
type Plan struct {
	Drive profile.Choice
	// Array, if not nil, takes the place of Drive.
	Array *arrayfile.File
	// Seed replaces the profile's, if it is not nil.
	Seed *uint64
}

// A Stack is an ordered list of layers on one queue. As a [Device] it is its top
// layer, whichever that is at the time. One goroutine at a time may use it: while
// it is served, that is the pacer's loop.
type Stack struct {
	Queue *device.Queue
	// Drives are those of the bottom layer.
	Drives []*image.Drive
	Image  *image.Image
	// Faults stand in front of the top layer, and of each member of an array.
	Faults *fault.Set

	// layers runs from the bottom up, and top is the last one's device.
	layers []layer
	top    Device
	// addressing is held by a verb that names or changes the top's addresses.
	addressing sync.Mutex
	// power is nil unless it can be cut.
	power *powerSupply
}

// New builds a plan in a new or temporary image, which it abandons on failure.
func New(im *image.Image, plan Plan) (*Stack, error) {
	s := &Stack{Queue: new(device.Queue), Image: im}
	if err := s.build(plan); err != nil {
		im.Abandon()
		return nil, err
	}
	return s, nil
}

func (s *Stack) build(plan Plan) error {
	if plan.Array != nil {
		return s.addArray(s.Image.NewArray(s.Queue, plan.Array, plan.Seed))
	}
	p, err := profile.Load(plan.Drive)
	if err != nil {
		return err
	}
	if plan.Seed != nil {
		p.Drive.Seed = *plan.Seed
	}
	d, err := s.Image.NewDrive(".", s.Queue, p)
	if err != nil {
		return err
	}
	return s.addDrive(d, true)
}

// Open opens the image at path.
func Open(path string, mode image.Mode) (*Stack, error) {
	im, err := image.Open(path, mode)
	if err != nil {
		return nil, err
	}
	s := &Stack{Queue: new(device.Queue), Image: im}
	if err := s.open(); err != nil {
		im.Abandon()
		return nil, err
	}
	return s, nil
}

func (s *Stack) open() error {
	if s.Image.HasArray() {
		if err := s.addArray(s.Image.OpenArray(s.Queue)); err != nil {
			return fmt.Errorf("%s: %w", s.Image.Dir(), err)
		}
		return nil
	}
	d, err := s.Image.OpenDrive(".", s.Queue)
	if err != nil {
		return err
	}
	return s.addDrive(d, false)
}

// Size is the top layer's.
func (s *Stack) Size() int64 { return s.top.Size() }

// Submit hands r to the top layer: through the power supply if there is one, and the faults.
func (s *Stack) Submit(r *device.Request) {
	if s.power != nil {
		s.power.Submit(r)
	} else {
		s.Faults.Top.Submit(r)
	}
}

// Extent is the top layer's.
func (s *Stack) Extent(offset, limit int64) (length int64, hole bool) {
	return s.Faults.Extent(s.top, offset, limit)
}

// Prefetch passes on where coming requests will start, if the top layer is a drive.
func (s *Stack) Prefetch(offsets []int64) { s.Faults.Top.Prefetch(offsets) }

// LoadSize is the size of the device that BeginLoad gives.
func (s *Stack) LoadSize() int64 { return s.topLayer().loadDevice().Size() }

// BeginLoad gives the device for a load with no contents, which writes to the first
// footprint bytes. A capacity-variant drive counts those as data in use. From then on
// the stack is for such loads alone, and a fault's range is in their addresses.
func (s *Stack) BeginLoad(footprint int64) device.Device {
	for _, d := range s.Drives {
		private.Of(d).BeginLoad(footprint)
	}
	s.putFaultsBefore(s.topLayer().loadDevice())
	return s.Faults.Top
}

// Drive gives the member with that number, or for nil the only drive.
func (s *Stack) Drive(member *int) (*image.Drive, error) {
	switch n := len(s.Drives); {
	case member == nil && n == 1:
		return s.Drives[0], nil
	case member == nil:
		return nil, usage.Errorf("this is an array; name one of its drives with --member 0 to %d", n-1)
	case n == 1:
		return nil, usage.Errorf("--member applies to an array, and this is one drive")
	case *member < 0 || *member >= n:
		return nil, usage.Errorf("there is no member %d; this array has members 0 to %d", *member, n-1)
	}
	return s.Drives[*member], nil
}

// Seed is the seed of the stack's drives, which loads share.
func (s *Stack) Seed() uint64 { return s.Drives[0].Profile.Drive.Seed }

// Precondition shapes every drive's mapping. progress is told the share done.
func (s *Stack) Precondition(ctx context.Context, how string, progress func(done float64)) error {
	for i, d := range s.Drives {
		var err error
		switch how {
		case Fill:
			err = d.Fill(ctx)
		case Steady:
			err = d.Steady(ctx, func(done float64) { progress((float64(i) + done) / float64(len(s.Drives))) })
		}
		if err != nil {
			return fmt.Errorf("preconditioning: %w", err)
		}
	}
	return nil
}

// Checkpoint saves the stack while it runs. It touches it only through run.
func (s *Stack) Checkpoint(run image.Runner) error {
	var saved error
	stopped := run(func() { saved = s.each(layer.checkpoint) })
	return errors.Join(saved, stopped, s.Image.Checkpoint(run))
}

// Close saves the stack, if its image keeps changes, and frees it.
func (s *Stack) Close() error {
	if s.power != nil {
		s.power.Close()
	}
	return errors.Join(s.each(layer.close), s.Image.Close())
}
