package cvss

import "slices"

// none stands for no slot, or no segment.
const none = -1

// A layout says which slot of the drive holds each segment of a volume.
type layout struct {
	// segment is the bytes of a segment, and of a slot.
	segment int64
	// slotOf and segmentIn are inverses.
	slotOf, segmentIn []int32
	placed            int
}

// A run pairs count numbers that start at from with as many that start at to:
// segments with their slots, or the slots that a move leaves with those it fills.
type run struct{ from, to, count int }

// extend adds one pair to runs, which it makes no longer than longest.
func extend(runs []run, from, to, longest int) []run {
	if n := len(runs) - 1; n >= 0 {
		if r := &runs[n]; r.from+r.count == from && r.to+r.count == to && r.count < longest {
			r.count++
			return runs
		}
	}
	return append(runs, run{from, to, 1})
}

func newLayout(segment int64, segments, slots int) layout {
	return layout{segment: segment, slotOf: slices.Repeat([]int32{none}, segments), segmentIn: slices.Repeat([]int32{none}, slots)}
}

func identity(segment int64, segments int) layout {
	l := newLayout(segment, segments, segments)
	l.assign(run{0, 0, segments})
	return l
}

func (l *layout) bytes(segments int) int64 { return int64(segments) * l.segment }

// assign gives free slots to segments that have none.
func (l *layout) assign(runs ...run) {
	for _, r := range runs {
		for i := range r.count {
			l.slotOf[r.from+i], l.segmentIn[r.to+i] = int32(r.to+i), int32(r.from+i)
		}
		l.placed += r.count
	}
}

// evict frees a segment's slot, if it has one.
func (l *layout) evict(segment int) {
	if slot := l.slotOf[segment]; slot != none {
		l.slotOf[segment], l.segmentIn[slot] = none, none
		l.placed--
	}
}

// move reassigns the segment in slot from to the free slot to.
func (l *layout) move(from, to int) {
	segment := int(l.segmentIn[from])
	l.evict(segment)
	l.assign(run{segment, to, 1})
}

// nextFree gives the first free slot from slot on. There must be one.
func (l *layout) nextFree(slot int) int { return slot + slices.Index(l.segmentIn[slot:], none) }

func (l *layout) unplaced(first, end int) (n int) {
	for _, slot := range l.slotOf[first:end] {
		if slot == none {
			n++
		}
	}
	return n
}

// locate gives the length, up to limit, of the bytes at offset that lie together,
// and where on the drive they lie. That is negative if they have no slot.
func (l *layout) locate(offset, limit int64) (at, length int64) {
	segment, within := offset/l.segment, offset%l.segment
	slot := l.slotOf[segment]
	at, step := l.bytes(int(slot))+within, int32(1)
	if slot == none {
		at, step = none, 0
	}
	for length = l.segment - within; length < limit && l.slotOf[segment+1] == slot+step; length += l.segment {
		segment, slot = segment+1, slot+step
	}
	return at, min(length, limit)
}

// runs lists the segments that have slots.
func (l *layout) runs() (runs []run) {
	for segment, slot := range l.slotOf {
		if slot != none {
			runs = extend(runs, segment, int(slot), maxSegments)
		}
	}
	return runs
}
