package raid

import (
	"slices"

	"flashemu/device"
)

// A read goes around a member only if that is expected to be this many times as
// quick, and if the member is this many times as slow as the mean of the others.
// Among equals it would only add work.
const (
	aroundQuicker = 1.25
	aroundSlower  = 1.5
)

// target is the one slot that a read is for.
func (o *op) target() int { return int(o.start / o.a.shape.Chunk) }

// read serves an op that lies within one slot. While the slot's member can
// answer, it needs no lock.
func (o *op) read() {
	slot := o.target()
	l := o.segment.lane(o.stripe, slot)
	switch {
	case !o.a.members[l.member].validAt(o.stripe+l.intercept) || o.nextIncomplete() != nil:
		o.lock(false, (*op).recover)
	case o.quickerAround():
		o.a.count.ReadsAround++
		o.lock(false, (*op).readAround)
	default:
		o.transfer(slot, device.Read, o.lo, o.hi, o.data)
		o.await((*op).readDone)
	}
}

func (o *op) readDone() {
	if o.noteErrors() {
		o.lock(true, (*op).recover) // Exclusive, to rewrite the unreadable range.
		return
	}
	o.finish()
}

func (o *op) quickerAround() bool {
	a, slot, length := o.a, o.target(), o.hi-o.lo
	m := o.member(slot)
	if a.options.NoReadAround || m.fast {
		return false
	}
	sources := o.quickest(o.readable() &^ one(slot))
	if sources.count() < a.code.slots {
		return false
	}
	var cost, wait float64
	for s := sources; s != 0; s = s.rest() {
		source := o.member(s.first())
		cost += source.readCost(length)
		wait = max(wait, source.expectedReadTime(length))
	}
	if wait*aroundQuicker > m.expectedReadTime(length) || cost*aroundSlower > m.readCost(length)*float64(a.code.slots) ||
		slices.ContainsFunc(*o.band(), o.conflicts) {
		return false
	}
	m.avoided++
	return m.avoided%probeEvery != 0
}

// quickest drops the slowest of the given columns, until no more are left than
// it takes to decode the stripe.
func (o *op) quickest(set columnSet) columnSet {
	for set.count() > o.a.code.slots {
		slowest, longest := 0, -1.0
		for s := set; s != 0; s = s.rest() {
			if wait := o.member(s.first()).expectedReadTime(o.hi - o.lo); wait >= longest {
				slowest, longest = s.first(), wait
			}
		}
		set &^= one(slowest)
	}
	return set
}

// fetch reads bytes lo to hi of the given columns.
func (o *op) fetch(set columnSet, then func(*op)) {
	o.known = set
	for ; set != 0; set = set.rest() {
		o.transfer(set.first(), device.Read, o.lo, o.hi, o.buffer(set.first(), o.lo, o.hi))
	}
	o.await(then)
}

// noteErrors checks the op's reads, and reports whether any failed.
func (o *op) noteErrors() (failed bool) {
	for column, t := range o.transfers[:len(o.columns)] {
		switch {
		case t.member == nil:
		case t.Err != nil:
			o.unreadable |= one(column)
			o.a.count.ReadErrors++
			failed = true
		case t.Data != nil:
			t.patch(t.member.held)
			for _, r := range o.unreplayed {
				t.patch(r.changes)
			}
		}
	}
	o.resetTransfers()
	return failed
}

// decode fills in the slots that were not fetched.
func (o *op) decode() {
	if !o.hasContents {
		return
	}
	for slot := range o.a.code.slots {
		o.buffer(slot, o.lo, o.hi)
	}
	o.a.code.decode(o.columns, o.known)
}

func (o *op) readAround() {
	if sources := o.quickest(o.readable() &^ one(o.target())); sources.count() == o.a.code.slots {
		o.fetch(sources, (*op).recovered)
	} else {
		o.recover()
	}
}

// recover reads the op's slot by whatever way is left.
func (o *op) recover() {
	readable := o.readable()
	switch {
	case readable.has(o.target()):
		o.fetch(one(o.target()), (*op).recovered)
	case readable.count() < o.a.code.slots:
		o.abort(errTooManyFailed)
	default:
		o.a.count.DegradedReads++
		o.fetch(o.quickest(readable), (*op).recovered)
	}
}

func (o *op) recovered() {
	if o.noteErrors() {
		o.recover()
		return
	}
	slot := o.target()
	if !o.known.has(slot) {
		o.decode()
	}
	copy(o.data, o.columns[slot])
	if !o.exclusive || !o.unreadable.has(slot) || o.unreplayed != nil {
		o.finish()
		return
	}
	o.rewrite(one(slot), func(o *op) {
		// The host has its data, whatever became of the rewrite.
		if o.settle(); o.err == nil {
			o.a.count.Mended++
		}
		o.err = nil
		o.finish()
	})
}

// rewrite writes columns from the op's buffers. As they are what the rest of the
// stripe already implies, it does no harm if that fails half way.
func (o *op) rewrite(set columnSet, then func(*op)) {
	for ; set != 0; set = set.rest() {
		column := set.first()
		l := o.segment.lane(o.stripe, column)
		m := o.a.members[l.member]
		if m.failed() {
			continue
		}
		if m.wornOut() {
			o.err = errWorn(l.member)
			continue
		}
		// Zeros over a hole take their time, and no space on the host.
		c := memberWrite{l.member, device.Write, (o.stripe+l.intercept)*o.a.shape.Chunk + o.lo, o.hi - o.lo, o.columns[column]}
		if c.data != nil && !o.unreadable.has(column) && isZero(c.data) && m.holeAt(c.offset, c.length) == c.length {
			c.data = nil
		}
		o.writes = append(o.writes, c)
	}
	o.send(then)
}
