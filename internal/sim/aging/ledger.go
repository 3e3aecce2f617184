package aging

import (
	"math"

	"flashemu/internal/base/private"
)

// A ledger gives predicted erases the writes that they stand for. An erase makes
// room for one superblock of writes: the valid data that had to move, and as much
// from the host as there was garbage.
type ledger struct {
	// each is the units for one erase of the schedule.
	each             flow
	superblock, gain float64
	// yield is the host's units for one of garbage. It is below 1 where levelling
	// or a live host leaves flash unwritten.
	yield float64
	// requests and bytes are for one unit from the host.
	requests, bytes float64

	owed flow
	paid private.Flow
	host tally
}

type flow struct{ host, gc, levelling float64 }

// newLedger takes its proportions from a window. With whole, the schedule's erases
// stand for levelling too.
func newLedger(w *window, whole bool) *ledger {
	f := w.written()
	host, gc, levelling := float64(f.Host), float64(f.GC), float64(f.Levelling)
	// While superblocks retire in a row, moves outrun the erases that are counted,
	// and the garbage would seem to be nothing.
	garbage := max(1, host/2, w.erases()*w.superblock-gc-levelling)
	l := &ledger{
		superblock: w.superblock, gain: w.gain(), yield: host / garbage,
		// A live host's writes count as if the run had made them.
		requests: float64(w.own.requests) / float64(w.own.units), bytes: float64(w.own.bytes) / float64(w.own.units),
	}
	l.each = flow{host: l.gain * l.yield, gc: gc / w.collections()}
	if whole {
		l.each = flow{host / w.erases(), gc / w.erases(), levelling / w.erases()}
	}
	return l
}

func (l *ledger) collected() {
	l.owed = flow{l.owed.host + l.each.host, l.owed.gc + l.each.gc, l.owed.levelling + l.each.levelling}
}

// levelled adds the erase of a place that had come so far towards its collection.
func (l *ledger) levelled(phase float64) {
	l.owed.host += phase * l.gain * l.yield
	l.owed.levelling += l.superblock - phase*l.gain
}

// pay gives what is owed since the last time, in whole numbers.
func (l *ledger) pay() (tally, private.Flow) {
	rest := func(total float64, paid *int64) int64 {
		n := int64(math.Round(total)) - *paid
		*paid += n
		return n
	}
	f := private.Flow{Host: rest(l.owed.host, &l.paid.Host), GC: rest(l.owed.gc, &l.paid.GC), Levelling: rest(l.owed.levelling, &l.paid.Levelling)}
	// Requests and bytes follow whole units, so that they agree with the flash's count.
	units := float64(l.paid.Host)
	return tally{rest(units*l.requests, &l.host.requests), rest(units*l.bytes, &l.host.bytes), f.Host}, f
}
