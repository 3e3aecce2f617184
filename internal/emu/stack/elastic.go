package stack

import (
	"context"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// An elastic is the layer that keeps its size while the drive beneath it shrinks.
type elastic struct {
	passThrough
	*cvss.Volume
	stack *Stack
	below layer
	// segment is the volume's, for use off the loop.
	segment int64
}

// pushElastic leaves faults in place, as a new volume's addresses are the drive's.
func (s *Stack) pushElastic(v *cvss.Volume) {
	segment, _ := v.Segments()
	s.push(elastic{Volume: v, stack: s, below: s.topLayer(), segment: segment})
}

func addElastic(s *Stack, isNew bool) error {
	if isNew {
		return nil
	}
	v, err := s.Drives[0].OpenVolume(s.Queue)
	if v == nil || err != nil {
		return err
	}
	s.pushElastic(v)
	return nil
}

// makeElastic puts an elastic volume on a running drive. Hosts notice nothing.
func (s *Stack) makeElastic(done func(error)) {
	if _, err := s.NextCapacity(); err != nil {
		done(err)
		return
	}
	v, err := s.Drives[0].NewVolume(s.Queue)
	if err != nil {
		done(asUsageError(err))
		return
	}
	s.pushElastic(v)
	v.Shrink(v.Size(), done) // This moves nothing, and saves the map.
}

func (e elastic) device() Device { return e.Volume }

func (e elastic) translate(offset, limit int64) (address, length int64) {
	return private.Of(e).Locate(offset, limit)
}

// loadDevice is the drive's. As under aging, a load with no contents takes no segments.
func (e elastic) loadDevice() device.Device { return e.below.loadDevice() }

func (e elastic) peek(p []byte, offset int64) error {
	return e.stack.peekThrough(e, p, offset)
}

func (e elastic) bufferedSince(offset, limit int64) (int64, device.Time) {
	address, length := e.translate(offset, limit)
	if address < 0 {
		return length, device.Never
	}
	return e.below.bufferedSince(address, length)
}

func (e elastic) addStat(stat *result.Stat, _ bool) {
	segment, placed := e.Segments()
	stat.Volume = &result.Volume{DriveBytes: stat.SizeBytes, SegmentBytes: segment, PlacedBytes: segment * int64(placed)}
	stat.SizeBytes = e.Size()
}

func (e elastic) addVerbs(verbs control.Verbs, h Host) {
	handleDiscard(verbs, h, e.Release)
	handleInUse(verbs, h, e.Volume, e.segment, private.Of(e).InUse)
	handleChange(verbs, h, control.Elastic, func(ctx context.Context, _ control.None) error {
		if !e.stack.Image.LacksVolume() {
			return nil
		}
		// The first try could not save the map.
		return h.Await(ctx, func(done func(error)) { e.Shrink(e.stack.Drives[0].Size(), done) })
	})
	handleChange(verbs, h, control.Shrink, func(ctx context.Context, args control.ShrinkArgs) error {
		if err := awaitShrink(ctx, h, args.Size, e.Shrink); err != nil {
			return err
		}
		return e.stack.saveState(h)
	})
}
