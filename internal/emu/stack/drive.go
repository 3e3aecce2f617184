package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// A drive is the bottom layer of a stack of one drive.
type drive struct {
	passThrough
	*image.Drive
	stack *Stack
}

// addDrive pushes a drive, and the layers that it calls for.
func (s *Stack) addDrive(d *image.Drive, isNew bool) error {
	s.Drives = []*image.Drive{d}
	s.push(drive{Drive: d, stack: s})
	for _, add := range upperLayers {
		if err := add(s, isNew); err != nil {
			return err
		}
	}
	return nil
}

func (d drive) device() Device { return d.Drive.Drive }

func (d drive) loadDevice() device.Device { return d.device() }

func (d drive) peek(p []byte, offset int64) error { return private.Of(d).Store().Read(p, offset) }

func (d drive) bufferedSince(offset, limit int64) (int64, device.Time) {
	return private.Of(d).BufferedSince(offset, limit)
}

func (d drive) addStat(stat *result.Stat, eraseCounts bool) { *stat = driveStat(d.Drive, eraseCounts) }

// NextCapacity is what the capacity will be once the superblocks that retire at
// their next erase have gone. A stack of fixed capacity gives an error.
func (s *Stack) NextCapacity() (int64, error) {
	if d := s.Drives[0]; d.Profile.Variant() {
		return private.Of(d).NextCapacity(), nil
	}
	return 0, control.ErrFixedCapacity
}

func (d drive) addVerbs(verbs control.Verbs, h Host) {
	if d.Profile.Variant() {
		handleInUse(verbs, h, d.device(), 0, private.Of(d).InUse)
	}
	handleChange(verbs, h, control.Remap, func(ctx context.Context, args control.RemapArgs) error { return d.remap(ctx, h, args) })
	handleChange(verbs, h, control.Shrink, func(ctx context.Context, args control.ShrinkArgs) error { return d.shrink(ctx, h, args.Size) })
	handleChange(verbs, h, control.Elastic, func(ctx context.Context, _ control.None) error { return h.Await(ctx, d.stack.makeElastic) })
	handleChange(verbs, h, control.Retire, func(_ context.Context, args control.RetireArgs) error {
		return d.changePolicy(h, func(p *cvss.Policy) {
			p.RetireRBER, p.RetryLimit = *cmp.Or(args.RBER, &p.RetireRBER), *cmp.Or(args.RetryLimit, &p.RetryLimit)
		})
	})
	handleChange(verbs, h, control.Report, func(_ context.Context, args control.ReportArgs) error {
		return d.changePolicy(h, func(p *cvss.Policy) { p.ShrinkFailed = args.Failed })
	})
}

func (d drive) remap(ctx context.Context, h Host, args control.RemapArgs) error {
	if err := h.EmptyCache(); err != nil {
		return err
	}
	if err := h.Await(ctx, func(done func(error)) { d.Remap(args.Dst, args.Src, args.Length, done) }); err != nil {
		return asUsageError(err)
	}
	if err := h.EmptyCache(); err != nil {
		return fmt.Errorf("the remap is done, but reads of the block device may give the old bytes: %w", err)
	}
	return nil
}

// shrink resizes the drive before its clients. The drive may refuse, and a device
// cut short meanwhile would fail reads of the data that made it refuse.
func (d drive) shrink(ctx context.Context, h Host, size int64) error {
	if err := awaitShrink(ctx, h, size, d.Shrink); err != nil {
		return err
	}
	unsaved := d.stack.saveState(h)
	if err := h.Resize(size); err != nil {
		return errors.Join(unsaved, fmt.Errorf("the drive has shrunk, but its block device has not; give the same shrink again: %w", err))
	}
	return unsaved
}

func awaitShrink(ctx context.Context, h Host, size int64, shrink func(size int64, done func(error))) error {
	if err := h.PrepareResize(size); err != nil {
		return err
	}
	return asUsageError(h.Await(ctx, func(done func(error)) { shrink(size, done) }))
}

func (d drive) changePolicy(h Host, change func(*cvss.Policy)) error {
	if err := do(h, func() error {
		p, ok := d.Config().Policy.(cvss.Policy)
		if !ok {
			return usage.Errorf("this drive's capacity is fixed; make one with --set ftl.capacity=variant")
		}
		change(&p)
		return usage.Wrap(d.SetPolicy(p))
	}); err != nil {
		return err
	}
	return d.stack.saveState(h)
}
