package modeltest

import (
	"math"
	"slices"

	"flashemu/internal/emu/control"
)

// A moment orders the beginnings and ends of requests.
type moment int64

const never moment = math.MaxInt64

// A ledger is a plain array, but for one thing. A cell has several values that it may
// hold while changes overlap in time, after one has failed, and after a crash.
type ledger struct {
	cells [][]version
	now   moment
	// durable is when the last flush that succeeded began.
	durable moment
	// readers has when each read in flight began.
	readers []moment
	changes []*change // in flight
}

// A version is a value that a cell may have held.
type version struct {
	value uint64
	by    *change
	// replaced is from when no read may find it. A power loss may bring it back until a
	// flush has followed, unless it is gone.
	replaced moment
	gone     bool
}

// A change gives some cells new values.
type change struct {
	began, ended moment
	cells        []int64
	// durable needs no flush. whole happens in all of its cells or in none.
	durable, whole bool
	// A move gives each of the cells from to end, and what is written there meanwhile, to
	// the cell shift further on.
	from, end, shift int64
}

// An outcome is what a change's answer says of it.
type outcome int

const (
	applied outcome = iota
	refused
	// unknown is for a change that may have happened in any of its cells.
	unknown
)

func newLedger(cells int64) *ledger {
	l, first := &ledger{cells: make([][]version, cells)}, new(change)
	for i := range l.cells {
		l.cells[i] = []version{{by: first, replaced: never}}
	}
	return l
}

func (l *ledger) tick() moment {
	l.now++
	return l.now
}

func (l *ledger) begin(durable bool) *change {
	c := &change{began: l.tick(), ended: never, durable: durable}
	l.changes = append(l.changes, c)
	return c
}

// offer says that c may give a cell one of the values.
func (l *ledger) offer(c *change, cell int64, values ...uint64) {
	oldest := l.now
	if len(l.readers) > 0 {
		oldest = l.readers[0]
	}
	versions := slices.DeleteFunc(l.cells[cell], func(v version) bool { return v.replaced < oldest && l.lost(v) })
	for _, value := range values {
		versions = append(versions, version{value: value, by: c, replaced: never})
	}
	l.cells[cell], c.cells = versions, append(c.cells, cell)
	for _, move := range l.changes {
		if move != c && cell >= move.from && cell < move.end {
			l.offer(move, cell+move.shift, values...)
		}
	}
}

// beginMove begins a remap, in cells of so many bytes.
func (l *ledger) beginMove(args control.RemapArgs, bytes int64) *change {
	c := l.begin(true)
	c.whole, c.from, c.end, c.shift = true, args.Src/bytes, (args.Src+args.Length)/bytes, (args.Dst-args.Src)/bytes
	for cell := c.from; cell < c.end; cell++ {
		l.offer(c, cell+c.shift, l.values(cell, l.now)...)
		l.offer(c, cell, 0)
	}
	return c
}

func (l *ledger) lost(v version) bool { return v.gone || v.replaced < l.durable }

func (l *ledger) end(c *change, how outcome) {
	c.ended = l.tick()
	l.changes = slices.DeleteFunc(l.changes, func(other *change) bool { return other == c })
	for _, cell := range c.cells {
		if how == refused {
			l.cells[cell] = slices.DeleteFunc(l.cells[cell], func(v version) bool { return v.by == c })
		}
		for i := range l.cells[cell] {
			if v := &l.cells[cell][i]; how == applied && v.by.ended < c.began {
				v.replaced, v.gone = min(v.replaced, c.ended), v.gone || c.durable
			}
		}
	}
}

func (l *ledger) beginRead() moment {
	l.readers = append(l.readers, l.tick())
	return l.now
}

func (l *ledger) endRead(began moment) {
	l.readers = slices.DeleteFunc(l.readers, func(m moment) bool { return m == began })
}

// values gives all that a cell may have held since a moment.
func (l *ledger) values(cell int64, since moment) (values []uint64) {
	for _, v := range l.cells[cell] {
		if v.replaced > since && !slices.Contains(values, v.value) {
			values = append(values, v.value)
		}
	}
	return values
}

// allows reports whether a read that began at a moment may find the value.
func (l *ledger) allows(cell int64, since moment, value uint64) bool {
	return slices.ContainsFunc(l.cells[cell], func(v version) bool { return v.replaced > since && v.value == value })
}

// settle holds a cell to the value that a read found, unless it changed meanwhile.
func (l *ledger) settle(cell int64, since moment, value uint64) {
	versions := l.cells[cell]
	if slices.ContainsFunc(versions, func(v version) bool { return v.by.ended > since }) {
		return
	}
	for i := range versions {
		if v := &versions[i]; v.value != value {
			v.replaced = min(v.replaced, l.now)
		}
	}
}

// crash ends all that is in flight. It gives the changes that must prove whole.
func (l *ledger) crash(losePower bool) (whole []*change) {
	for _, c := range slices.Clone(l.changes) {
		if l.end(c, unknown); c.whole {
			whole = append(whole, c)
		}
	}
	l.readers = nil
	for _, versions := range l.cells {
		for i := range versions {
			if v := &versions[i]; l.lost(*v) {
				v.gone = true
			} else if losePower {
				v.replaced = never
			}
		}
	}
	return whole
}

// complete takes c to have happened if some cell holds what nothing else explains.
func (l *ledger) complete(c *change, found func(cell int64) uint64) {
	if slices.ContainsFunc(c.cells, func(cell int64) bool {
		return !slices.ContainsFunc(l.cells[cell], func(v version) bool { return v.by != c && v.replaced == never && v.value == found(cell) })
	}) {
		l.end(c, applied)
	}
}
