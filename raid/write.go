package raid

import (
	"slices"

	"flashemu/device"
)

// write serves an op that writes, zeroes or trims: it reads what the new parity
// needs, and makes the change.
func (o *op) write() {
	if ahead := o.mergeTarget(); ahead != nil {
		ahead.data = o.data
		o.merged, ahead.merged = ahead.merged, o
		o.a.count.MergedWrites++
		return
	}
	o.lock(true, (*op).preRead)
}

// mergeTarget gives a host's write of the same bytes that still waits for its
// lock, with nothing queued behind it. It can write the op's data for both, so
// that a hot block does not cap the array at one write for each parity update.
func (o *op) mergeTarget() *op {
	plain := func(o *op) bool { return o.job != nil && o.migration == nil && o.opcode == device.Write }
	o.exclusive = true
	for _, ahead := range slices.Backward(*o.band()) {
		if !o.conflicts(ahead) {
			continue
		}
		if ahead.queued && plain(o) && plain(ahead) && ahead.start == o.start && ahead.end == o.end &&
			ahead.fua == o.fua && ahead.hasContents == o.hasContents {
			return ahead
		}
		break
	}
	return nil
}

// whole reports whether the op replaces every slot.
func (o *op) whole() bool { return o.end-o.start == o.a.slots*o.a.shape.Chunk }

// untouched gives the bytes of a slot between lo and hi that the op leaves alone.
// They are one run, as an op that covers several slots covers a chunk's end.
func (o *op) untouched(slot int) (from, to int64) {
	from, to = o.covers(slot)
	if from > o.lo {
		if from == to {
			return o.lo, o.hi
		}
		return o.lo, from
	}
	return to, o.hi
}

// preRead chooses the cheaper of read-modify-write, which reads the old data and
// parity, and reconstruct-write, which reads the rest of the data. If neither
// can be read, it decodes the stripe.
func (o *op) preRead() {
	a := o.a
	if err := o.writable(); err != nil {
		o.abort(err)
		return
	}
	var modify, reconstruct columnSet
	var modifyCost, reconstructCost float64
	for column := range o.columns {
		m := o.member(column)
		if column >= a.code.slots {
			if !m.failed() {
				modify |= one(column)
				modifyCost += m.readCost(o.hi - o.lo)
			}
			continue
		}
		if from, to := o.covers(column); from < to {
			modify |= one(column)
			modifyCost += m.readCost(to - from)
		}
		if from, to := o.untouched(column); from < to {
			reconstruct |= one(column)
			reconstructCost += m.readCost(to - from)
		}
	}
	readable := o.readable()
	canModify, canReconstruct := modify&^readable == 0, reconstruct&^readable == 0
	o.known, o.modify = 0, false
	switch {
	case reconstruct == 0:
		o.commit()
	case canModify && (modify>>a.code.slots == 0 || !canReconstruct || modifyCost < reconstructCost):
		o.modify, o.known = true, modify
		if modify>>a.code.slots == 0 {
			modify = 0 // No parity is left to update.
		}
		o.preReadParts(modify, (*op).covers)
	case canReconstruct:
		o.preReadParts(reconstruct, (*op).untouched)
	case readable.count() >= a.code.slots:
		o.fetch(o.quickest(readable), (*op).preReadDone)
	default:
		o.abort(errTooManyFailed)
	}
}

func (o *op) preReadParts(set columnSet, part func(*op, int) (from, to int64)) {
	for ; set != 0; set = set.rest() {
		column, from, to := set.first(), o.lo, o.hi
		if column < o.a.code.slots {
			from, to = part(o, column)
		}
		o.transfer(column, device.Read, from, to, o.buffer(column, from, to))
	}
	o.await((*op).preReadDone)
}

func (o *op) preReadDone() {
	if o.noteErrors() {
		o.preRead()
		return
	}
	if err := o.writable(); err != nil {
		o.abort(err)
		return
	}
	if !o.modify && o.known != 0 {
		o.decode()
	}
	o.commit()
}

// writable says why the op's stripes cannot take it, if they cannot.
func (o *op) writable() error {
	a, missing := o.a, 0
	if slices.ContainsFunc(o.unreplayed, func(r *journalRecord) bool { return !o.supersedes(r) }) {
		return o.replayErr
	}
	for column := range o.columns {
		l := o.segment.lane(o.stripe, column)
		m, last := a.members[l.member], o.stripe+o.stripes-1+l.intercept
		if !m.inServiceAt(last) || !o.whole() && !m.validAt(last) {
			missing++
		}
	}
	if missing > a.code.parities {
		return errTooManyFailed
	}
	// A member that the write passes over must be on record as failed first.
	return a.records.saveIfDirty()
}

// computeParity leaves the new parity in the buffers of the given columns.
func (o *op) computeParity(parity columnSet) {
	c := &o.a.code
	for s := parity; s != 0 && !o.modify; s = s.rest() {
		clear(o.buffer(s.first(), o.lo, o.hi))
	}
	for slot := range c.slots {
		from, to := o.untouched(slot)
		if o.modify {
			from, to = o.covers(slot)
		}
		if from < to {
			c.add(o.columns, slot, o.buffer(slot, from, to), from-o.lo)
		}
		if data := o.part(slot); data != nil {
			from, _ = o.covers(slot)
			c.add(o.columns, slot, data, from-o.lo)
		}
	}
}

// changes lists the op's writes to members.
func (o *op) changes(list []memberWrite) []memberWrite {
	a, size := o.a, o.a.shape.Chunk
	zeros := o.opcode != device.Write && o.whole() // Then the parity is zeros too.
	var parity columnSet
	for column := a.code.slots; column < len(o.columns); column++ {
		// A member that came since the reads is rebuilt after this op.
		if !o.member(column).failed() && (!o.modify || o.known.has(column)) {
			parity |= one(column)
		}
	}
	if o.hasContents && !zeros && parity != 0 {
		o.computeParity(parity)
	}
	for column := range o.columns {
		c, from, to := memberWrite{opcode: o.opcode}, o.lo, o.hi
		switch {
		case o.member(column).failed():
			continue
		case column < a.code.slots:
			from, to = o.covers(column)
			c.data = o.part(column)
		case !parity.has(column):
			continue
		case !zeros:
			c.opcode, c.data = device.Write, o.columns[column]
		}
		l := o.segment.lane(o.stripe, column)
		c.member, c.offset, c.length = l.member, (o.stripe+l.intercept)*size+from, (o.stripes-1)*size+to-from
		if c.length > 0 {
			list = append(list, c)
		}
	}
	return list
}

func (o *op) commit() {
	a := o.a
	o.writes = o.changes(o.writes[:0])
	for _, r := range o.unreplayed {
		a.journal.remove(r)
	}
	switch {
	case o.opcode != device.Write:
	case o.modify:
		a.count.ModifyWrites++
	case o.whole():
		a.count.FullStripeWrites++
	default:
		a.count.ReconstructWrites++
	}
	o.send((*op).committed)
}

func (o *op) committed() {
	if o.settle(); o.err != nil && o.hasContents && o.a.records.log == nil {
		o.a.journal.keep(o)
	}
	o.clearLost()
	o.finish()
}
