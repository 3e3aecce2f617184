package aging

import (
	"math"

	"flashemu/internal/base/private"
)

// A writeEstimator works out the writes that predicted erases stand for. An erase makes
// room for one superblock of writes: the valid data that had to be relocated, and as
// much from the host as there was garbage.
type writeEstimator struct {
	// perErase is the units for one erase of the schedule.
	perErase                  flow
	superblock, victimGarbage float64
	// hostPerGarbage is the host's units written for each unit of garbage reclaimed.
	// It is below 1 where levelling or a live host leaves flash unwritten.
	hostPerGarbage float64
	// requests and bytes are for one unit from the host.
	requests, bytes float64

	// estimated is the running total. credited and host are what takeNew has given.
	estimated flow
	credited  private.Flow
	host      hostWrites
}

type flow struct{ host, gc, levelling float64 }

// newWriteEstimator takes its proportions from a window. With whole, the schedule's
// erases stand for levelling too.
func newWriteEstimator(w *window, whole bool) *writeEstimator {
	f := w.written()
	host, gc, levelling := float64(f.Host), float64(f.GC), float64(f.Levelling)
	// While superblocks retire in a row, relocations outrun the erases that are counted,
	// and the garbage would seem to be nothing.
	garbage := max(1, host/2, w.erases()*w.superblock-gc-levelling)
	e := &writeEstimator{
		superblock: w.superblock, victimGarbage: w.victimGarbage(), hostPerGarbage: host / garbage,
		// A live host's writes count as if the run had made them.
		requests: float64(w.own.requests) / float64(w.own.units), bytes: float64(w.own.bytes) / float64(w.own.units),
	}
	e.perErase = flow{host: e.victimGarbage * e.hostPerGarbage, gc: gc / w.collections()}
	if whole {
		e.perErase = flow{host / w.erases(), gc / w.erases(), levelling / w.erases()}
	}
	return e
}

func (e *writeEstimator) collected() {
	e.estimated = flow{e.estimated.host + e.perErase.host, e.estimated.gc + e.perErase.gc, e.estimated.levelling + e.perErase.levelling}
}

// levelled adds the leveller's erase of a slot that had come so far towards its
// collection.
func (e *writeEstimator) levelled(phase float64) {
	e.estimated.host += phase * e.victimGarbage * e.hostPerGarbage
	e.estimated.levelling += e.superblock - phase*e.victimGarbage
}

// takeNew gives the writes estimated since its last call, in whole numbers.
func (e *writeEstimator) takeNew() (hostWrites, private.Flow) {
	rest := func(total float64, credited *int64) int64 {
		n := int64(math.Round(total)) - *credited
		*credited += n
		return n
	}
	f := private.Flow{Host: rest(e.estimated.host, &e.credited.Host), GC: rest(e.estimated.gc, &e.credited.GC), Levelling: rest(e.estimated.levelling, &e.credited.Levelling)}
	// Requests and bytes follow whole units, so that they agree with the flash's count.
	units := float64(e.credited.Host)
	return hostWrites{rest(units*e.requests, &e.host.requests), rest(units*e.bytes, &e.host.bytes), f.Host}, f
}
