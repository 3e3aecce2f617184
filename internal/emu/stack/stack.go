// Package stack assembles what a command works on. A Stack is a device on its
// queue, with the drives beneath it and the image that holds their files. It is
// made new from a Plan, or opened from an image.
package stack

import (
	"context"
	"errors"
	"fmt"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/internal/emu/arrayfile"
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

// A Stack is an emulated device and all that lies beneath it. One goroutine at a
// time may use it: while it is served, that is the pacer's loop.
type Stack struct {
	Queue *device.Queue
	// Top is the device that hosts see.
	Top    device.Device
	Drives []*image.Drive
	Image  *image.Image

	// array is nil for one drive.
	array *array
	// volume is nil unless the drive has an elastic one.
	volume *cvss.Volume
	// memory is nil unless the drive's profile has a cache.
	memory *image.Memory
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
		return s.buildArray(plan.Array, plan.Seed)
	}
	p, err := profile.Load(plan.Drive)
	if err != nil {
		return err
	}
	if plan.Seed != nil {
		p.Drive.Seed = *plan.Seed
	}
	if err := s.only(s.Image.NewDrive(".", s.Queue, p)); err != nil {
		return err
	}
	return s.newMemory()
}

// Open opens the image at path.
func Open(path string, mode image.Mode) (*Stack, error) {
	im, err := image.Open(path, mode)
	if err != nil {
		return nil, err
	}
	s := &Stack{Queue: new(device.Queue), Image: im}
	if !im.Has(manifestFile) && !im.Has(recordsFile) {
		err = s.openDrive()
	} else if err = s.openArray(); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	if err != nil {
		im.Abandon()
		return nil, err
	}
	return s, nil
}

// only makes d the whole stack.
func (s *Stack) only(d *image.Drive, err error) error {
	if err == nil {
		s.Top, s.Drives = d.Drive, []*image.Drive{d}
	}
	return err
}

// Name is the profile's name, or an array's level and layout.
func (s *Stack) Name() string {
	if s.array != nil {
		return s.array.name()
	}
	return s.Drives[0].Profile.Name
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

// Close saves the stack, if its image keeps changes, and frees it.
func (s *Stack) Close() error { return errors.Join(s.memory.Drain(), s.stamp(), s.Image.Close()) }
