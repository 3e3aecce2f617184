package cvss

import (
	"errors"
	"fmt"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
)

const (
	// longestMove bounds one remap, and so how long a request waits for one.
	longestMove = 32 * units.MiB
	// A search for empty slots asks for scanExtents in one event, and then lets
	// scanPause pass, so that a paced drive answers requests meanwhile.
	scanExtents = 16
	scanPause   = 50 * time.Microsecond
)

// enqueue runs job, from a later event, after those before it. It must end in finish.
func (v *Volume) enqueue(job func()) {
	if v.jobs = append(v.jobs, job); len(v.jobs) == 1 {
		v.queue.At(v.queue.Now(), device.EventFunc(job))
	}
}

func (v *Volume) finish() {
	v.jobs[0] = nil
	if v.jobs = v.jobs[1:]; len(v.jobs) > 0 {
		v.queue.At(v.queue.Now(), device.EventFunc(v.jobs[0]))
	}
}

// reclaim evicts empty segments, scanning from slot, until at most most segments
// have slots or the scan ends. It spares the segments from first to end.
func (v *Volume) reclaim(slot, most, first, end int, then func()) {
	for range scanExtents {
		if v.placed <= most || slot >= len(v.segmentIn) {
			then()
			return
		}
		length, hole := private.Of(v.drive).Stored(v.bytes(slot), v.bytes(len(v.segmentIn)-slot))
		for i := slot; hole && i < slot+int(length/v.segment) && v.placed > most; i++ {
			s := int(v.segmentIn[i])
			if s == none || s >= first && s < end {
				continue
			}
			if v.evict(s); private.Of(v.drive).InUse(v.bytes(i), v.segment) > 0 {
				// Zeros were written there, which no trim of the host's could reach now.
				v.drive.Submit(&device.Request{Op: device.Trim, Offset: v.bytes(i), Length: v.segment,
					Done: func(*device.Request) { v.reclaim(i+1, most, first, end, then) }})
				return
			}
		}
		slot += max(1, int(length/v.segment))
	}
	v.queue.After(scanPause, device.EventFunc(func() { v.reclaim(slot, most, first, end, then) }))
}

// assignSlots gives slots to the segments of a write, and forwards it.
func (v *Volume) assignSlots(r *device.Request) {
	first, end := v.touched(r)
	missing := v.unplaced(first, end)
	conclude := func(err error) {
		if err != nil {
			v.queue.Complete(r, err)
		} else {
			v.forward(r)
		}
		v.finish()
	}
	if missing == 0 { // An earlier write has seen to it.
		conclude(nil)
		return
	}
	most := len(v.segmentIn) - missing
	v.reclaim(0, most, first, end, func() {
		if v.placed > most {
			conclude(fmt.Errorf("%w: the volume's data fills the drive's %s; trim whole segments of %s to make room",
				device.ErrNoSpace, units.Size(v.drive.Size()), units.Size(v.segment)))
			return
		}
		var added []run
		for s, slot := first, none; s < end; s++ {
			if v.slotOf[s] == none {
				slot = v.nextFree(slot + 1)
				added = extend(added, s, slot, maxSegments)
			}
		}
		v.save(v.record(append(v.runs(), added...), nil), func(err error) {
			if err == nil {
				v.assign(added...)
			}
			conclude(wrapSaveError(err))
		})
	})
}

func wrapSaveError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, device.ErrNoSpace) || errors.Is(err, device.ErrIO):
		return fmt.Errorf("saving the segment map: %w", err)
	}
	return fmt.Errorf("%w: saving the segment map: %w", device.ErrIO, err)
}

// Release trims a range that the host does not mean to write again, and frees the
// slots of the whole segments in it. It calls done from a later event.
func (v *Volume) Release(offset, length int64, done func(error)) {
	r := &device.Request{Op: device.Trim, Offset: offset, Length: length}
	r.Done = func(*device.Request) {
		if r.Err == nil {
			for s := (offset + v.segment - 1) / v.segment; s < (offset+length)/v.segment; s++ {
				v.evict(int(s))
			}
		}
		v.resumeHeld()
		v.finish()
		done(r.Err)
	}
	v.enqueue(func() {
		if err := r.Check(v.Size()); err != nil {
			v.queue.Complete(r, err)
			return
		}
		first, end := v.touched(r)
		v.mustWait = func(s int) bool { return s >= first && s < end }
		v.forward(r)
	})
}

// Shrink lowers the size of the drive to a whole number of segments. It remaps the
// segments that lie past size into free slots: those that Release freed, and if they
// are too few, any that hold no data. Requests go on meanwhile. It calls done from a
// later event; after an error the volume's contents are as they were.
func (v *Volume) Shrink(size int64, done func(error)) {
	end := func(err error) {
		v.finish()
		done(err)
	}
	v.enqueue(func() {
		if size <= 0 || size%v.segment != 0 || size > v.bytes(len(v.segmentIn)) {
			end(fmt.Errorf("%w: the drive beneath this volume shrinks from %s by whole segments of %s, and so not to %s",
				device.ErrInvalid, units.ExactSize(v.drive.Size()), units.ExactSize(v.segment), units.ExactSize(size)))
			return
		}
		keep := int(size / v.segment)
		// What is evicted past keep needs no move, so those go first.
		v.reclaim(keep, keep, 0, 0, func() { v.reclaim(0, keep, 0, 0, func() { v.evacuate(keep, end) }) })
	})
}

// evacuate empties the slots from keep on, and cuts them off.
func (v *Volume) evacuate(keep int, end func(error)) {
	if v.placed > keep {
		end(fmt.Errorf("%w: the segments that hold data add up to %s, more than %s; trim first",
			device.ErrNoSpace, units.ExactSize(v.bytes(v.placed)), units.ExactSize(v.bytes(keep))))
		return
	}
	var moves []run
	for from, to := keep, none; from < len(v.segmentIn); from++ {
		if v.segmentIn[from] != none {
			to = v.nextFree(to + 1)
			moves = extend(moves, from, to, int(longestMove/v.segment))
		}
	}
	saving := func(moves []run) step {
		return func(done func(error)) {
			v.save(v.record(v.runs(), moves), func(err error) { done(wrapSaveError(err)) })
		}
	}
	var steps []step
	if len(moves) > 0 {
		steps = append(steps, saving(moves))
	}
	for _, m := range moves {
		steps = append(steps, func(done func(error)) { v.remap(m, done) })
	}
	runSteps(append(steps, saving(nil), func(done func(error)) { v.truncate(keep, done) }), end)
}

// A step calls done once, then or later.
type step func(done func(error))

// runSteps takes steps in order until one fails.
func runSteps(steps []step, end func(error)) {
	steps[0](func(err error) {
		if err != nil || len(steps) == 1 {
			end(err)
		} else {
			runSteps(steps[1:], end)
		}
	})
}

func (v *Volume) remap(m run, done func(error)) {
	v.mustWait = func(s int) bool { slot := int(v.slotOf[s]); return slot >= m.from && slot < m.from+m.count }
	v.drive.Remap(v.bytes(m.to), v.bytes(m.from), v.bytes(m.count), func(err error) {
		for i := 0; i < m.count && err == nil; i++ {
			v.move(m.from+i, m.to+i)
		}
		v.resumeHeld()
		done(err)
	})
}

// truncate shrinks the drive to keep slots. Those past them are free, but the drive may
// still count zeros that were written there as data.
func (v *Volume) truncate(keep int, done func(error)) {
	size := v.bytes(keep)
	trim := func(done func(error)) {
		v.drive.Submit(&device.Request{Op: device.Trim, Offset: size, Length: v.drive.Size() - size, Done: func(r *device.Request) { done(r.Err) }})
	}
	runSteps([]step{trim, func(done func(error)) { v.drive.Shrink(size, done) }}, func(err error) {
		if err == nil {
			v.segmentIn = v.segmentIn[:keep]
		}
		done(err)
	})
}
