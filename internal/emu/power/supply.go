// Package power lets a device lose writes when its power is cut. A [Supply] stands in
// front of a [Medium], and passes each request on unchanged, so that timing and wear
// are the medium's own. It keeps the old data of every write that no flush has covered
// (undo.go), and a cut writes back that of the ones that are lost (cut.go).
//
// What a cut may leave is the block contract: each sector holds the last durable write
// to it, or any later one. [Tear] and [Outcome] put that in code, for the crash tester too.
package power

import (
	"fmt"
	"slices"

	"flashemu/device"
)

// ErrOff is the error of a request that finds the power off, or is in flight when it goes.
var ErrOff = fmt.Errorf("%w: the drive has no power", device.ErrIO)

// A Medium is a device whose contents can be seen with no request.
type Medium interface {
	device.Device
	device.Sparse
	// Peek reads bytes that no request in flight is changing. It takes no modelled time.
	Peek(p []byte, offset int64) error
	// BufferedSince describes the run of bytes at offset, of at most limit: writes to
	// them that completed before that time have been programmed.
	BufferedSince(offset, limit int64) (length int64, since device.Time)
}

// A Supply is a device's power, which starts out on. It belongs to its queue's goroutine.
type Supply struct {
	queue  *device.Queue
	medium Medium
	undo   undoLog
	off    bool
	// cut is the one whose old data is still being put back, or nil.
	cut *cut

	inFlight int
	// writing has the writes in flight. One that overlaps another is in waiting instead,
	// as its old data is not known until that has ended.
	writing []*flight
	waiting []*device.Request
	idle    []*flight
}

// A flight is a request while the medium has it.
type flight struct {
	supply      *Supply
	offset, end int64
	// done is the request's own, and ended takes its place.
	done, ended func(*device.Request)
	// A write has the entries from first up to last. A flush covers so many writes.
	first, last int64
	covers      uint64
	// forced is the log's forcedBytes from before it, and before the writes then in flight.
	forced int64
}

// New gives the supply of a medium whose events are on queue.
func New(queue *device.Queue, m Medium) *Supply {
	return &Supply{queue: queue, medium: m, undo: newUndoLog(defaultLimits)}
}

// Size is the medium's.
func (s *Supply) Size() int64 { return s.medium.Size() }

// Submit passes r on if there is power.
func (s *Supply) Submit(r *device.Request) {
	switch err := r.Check(s.Size()); {
	case s.off:
		s.queue.Complete(r, ErrOff)
	case err != nil:
		s.queue.Complete(r, err)
	case writes(r) && s.mustWait(r):
		s.waiting = append(s.waiting, r)
	default:
		s.start(r)
	}
}

func writes(r *device.Request) bool { return r.Op != device.Read && r.Op != device.Flush }

func (s *Supply) mustWait(r *device.Request) bool {
	offset, end := r.Offset, r.Offset+r.Length
	return slices.ContainsFunc(s.writing, func(f *flight) bool { return f.offset < end && offset < f.end }) ||
		slices.ContainsFunc(s.waiting, func(w *device.Request) bool { return w.Offset < end && offset < w.Offset+w.Length })
}

func (s *Supply) start(r *device.Request) {
	var f *flight
	if n := len(s.idle) - 1; n >= 0 {
		f, s.idle = s.idle[n], s.idle[:n]
	} else {
		f = &flight{supply: s}
		f.ended = f.finish
	}
	f.done, r.Done, f.covers = r.Done, f.ended, s.undo.completed
	if f.forced = s.undo.forcedBytes; r.Op == device.Flush && len(s.writing) > 0 {
		f.forced = s.writing[0].forced
	}
	if s.inFlight++; writes(r) {
		f.offset, f.end, f.first = r.Offset, r.Offset+r.Length, s.undo.next()
		s.undo.save(s.medium, r.Offset, r.Length)
		f.last, s.writing = s.undo.next(), append(s.writing, f)
	}
	s.medium.Submit(r)
}

func (f *flight) finish(r *device.Request) {
	s := f.supply
	r.Done, s.idle = f.done, append(s.idle, f)
	if s.inFlight--; writes(r) {
		i := slices.Index(s.writing, f)
		s.writing = slices.Delete(s.writing, i, i+1)
	}
	switch {
	case s.off:
		if r.Err = ErrOff; s.inFlight == 0 {
			s.queue.After(0, s.cut)
		}
	case writes(r):
		s.writeEnded(r, s.undo.between(f.first, f.last))
	case r.Op == device.Flush && r.Err == nil:
		s.undo.flushed, s.undo.forcedPast = max(s.undo.flushed, f.covers), max(s.undo.forcedPast, f.forced)
		s.undo.dropDurable()
	}
	r.Done(r)
}

func (s *Supply) writeEnded(r *device.Request, entries []entry) {
	s.undo.completed++
	for i := range entries {
		e := &entries[i]
		e.ended, e.endedAt, e.failed = s.undo.completed, s.queue.Now(), r.Err != nil
		e.durable = e.durable || r.FUA && r.Err == nil
		e.void = e.failed && !e.durable && s.undo.unchanged(s.medium, e)
	}
	s.undo.dropDurable()
	waiting := s.waiting
	s.waiting = waiting[:0] // Submit adds at most one for each that it is given.
	for _, r := range waiting {
		s.Submit(r)
	}
}

// Settle makes all writes so far durable, those in flight too. It must follow whatever
// changes the medium's contents or addresses other than through the supply.
func (s *Supply) Settle() {
	s.undo.clear()
	s.undo.forcedPast = s.undo.forcedBytes
}

// Status is the state of a Supply.
type Status struct {
	Off bool
	// VolatileBytes are those of the writes that a cut could take now. ForcedBytes became
	// durable without a flush, as the log of old data was full.
	VolatileBytes, ForcedBytes int64
}

// Status gives the supply's state.
func (s *Supply) Status() Status {
	return Status{Off: s.off, VolatileBytes: s.undo.volatileBytes(), ForcedBytes: s.undo.forcedBytes}
}

// Close frees what the supply holds on the host. A cut that is at work puts no more back.
func (s *Supply) Close() {
	if s.cut != nil {
		s.cut.lost = nil
	}
	s.undo.clear()
}
