package raid

import (
	"errors"
	"fmt"
	"slices"
)

// A sweep keeps this many stripes in flight, so that the host comes first.
const (
	sweepIdle = 32
	sweepBusy = 4
)

const (
	// A rebuild's progress is saved every so many chunks.
	saveEvery = 1024
	// maxLost chunks on a member stall its rebuild.
	maxLost = 256
)

// A sweep is a rebuild's or a scrub's pass over the array. It visits positions 0 to
// end in order, a few at a time.
type sweep struct {
	a         *Array
	visit     func(position int64)
	progress  func() // Called when done has grown.
	finished  func() // Called when no visit is left in flight.
	next, end int64
	// done is the number of positions before the first that is not finished.
	done     int64
	inFlight []int64
	err      error
	member   int  // Of a rebuild.
	repair   bool // Of a scrub.
	report   ScrubReport
}

// Fire starts as many visits as are due.
func (s *sweep) Fire() {
	window := sweepIdle
	if s.a.jobs > 0 {
		window = sweepBusy
	}
	for s.err == nil && s.next < s.end && len(s.inFlight) < window {
		s.inFlight = append(s.inFlight, s.next)
		s.next++
		s.visit(s.next - 1)
	}
	if len(s.inFlight) == 0 {
		s.finished()
	}
}

func (s *sweep) op(stripe, position int64) *op {
	o := s.a.newOp(stripe, (*op).endVisit)
	o.sweep, o.position = s, position
	return o
}

func (o *op) endVisit() {
	s := o.sweep
	i := slices.Index(s.inFlight, o.position)
	s.inFlight = slices.Delete(s.inFlight, i, i+1)
	if s.err == nil {
		s.err = o.err
	}
	if s.err == nil && i == 0 {
		s.done = s.next
		if len(s.inFlight) > 0 {
			s.done = s.inFlight[0]
		}
		s.progress()
	}
	s.Fire()
}

// broken reports whether some group has more members out than it has parities,
// counting the given member, if any, as out.
func (a *Array) broken(without int) bool {
	return slices.ContainsFunc(a.segments, func(s segment) bool { return a.membersOut(&s, without) > a.code.parities })
}

func (a *Array) membersOut(s *segment, without int) (n int) {
	for _, l := range s.lanes {
		if l.member == without || !a.members[l.member].inServiceAt(s.end-1+l.intercept) {
			n++
		}
	}
	return n
}

// degraded reports whether any member is failed or being rebuilt.
func (a *Array) degraded() bool {
	return slices.ContainsFunc(a.members, func(m *member) bool { return m.failed() || m.Rebuilding })
}

func (a *Array) checkIndex(i int) error {
	if i < 0 || i >= len(a.members) {
		return fmt.Errorf("there is no member %d; the members are 0 to %d", i, len(a.members)-1)
	}
	return nil
}

// Fail takes a member out of use for good, even if data is lost with it.
func (a *Array) Fail(member int) error { return a.failFor(member, "was taken out on request") }

func (a *Array) failFor(member int, why string) error {
	if err := a.checkIndex(member); err != nil {
		return err
	}
	if !a.members[member].failed() {
		a.markFailed(member, why)
	}
	return a.records.saveIfDirty()
}

func (a *Array) markFailed(i int, why string) {
	m := a.members[i]
	*m.memberState = memberState{Serial: m.Serial, Failure: why}
	if m.stalled = ""; m.rebuild != nil {
		m.rebuild.err = errors.New(why)
	}
	a.records.dirty = a.records.store != nil
	a.rank()
}

// replaceable says why Replace would refuse a drive of the given size, if so.
func (a *Array) replaceable(member int, size int64) error {
	if err := a.checkIndex(member); err != nil {
		return err
	}
	if !a.members[member].failed() {
		return fmt.Errorf("member %d is in use; fail it first", member)
	}
	if need := a.used(member) * a.shape.Chunk; size < need {
		return fmt.Errorf("the new drive has %d bytes, and the stripes of member %d need %d", size, member, need)
	}
	for i := range a.segments {
		s := &a.segments[i]
		if a.membersOut(s, -1) > a.code.parities && slices.ContainsFunc(s.lanes, func(l lane) bool { return l.member == member }) {
			return fmt.Errorf("member %d cannot be rebuilt: group %d has lost more members than RAID %d covers", member, i, a.shape.Level)
		}
	}
	return nil
}

// Replace puts a drive in the place of a failed member, and starts to rebuild it
// while the array serves. Status shows the progress.
func (a *Array) Replace(member int, with Member) error {
	if with.Device == nil {
		return fmt.Errorf("no drive was given for member %d", member)
	}
	if err := a.replaceable(member, with.Device.Size()); err != nil {
		return err
	}
	if err := a.checkMember(member, with); err != nil {
		return err
	}
	// Transfers in flight still point to the old member, which stays failed.
	m := newMember(with, &memberState{Serial: a.members[member].Serial + 1, Rebuilding: true})
	if err := a.records.saveIfDirty(); err != nil {
		return err
	}
	a.members[member], a.records.Members[member] = m, m.memberState
	if err := a.records.save(); err != nil {
		a.markFailed(member, "could not be put on record: "+err.Error())
		return err
	}
	a.rank()
	a.startRebuild(member)
	return nil
}

// Resume goes on with every rebuild that an error has stalled.
func (a *Array) Resume() {
	for i, m := range a.members {
		if m.Rebuilding && !m.failed() && m.rebuild == nil {
			m.stalled = ""
			a.startRebuild(i)
		}
	}
}

func (a *Array) startRebuild(i int) {
	m := a.members[i]
	s := &sweep{a: a, member: i, next: m.Rebuilt, done: m.Rebuilt, end: a.used(i)}
	s.visit = func(at int64) {
		stripe, column := a.owner(i, at)
		o := s.op(stripe, at)
		o.start = int64(column) * a.shape.Chunk
		o.lock(true, (*op).rebuild)
	}
	s.progress = func() {
		save := s.done/saveEvery > m.Rebuilt/saveEvery
		if m.Rebuilt = s.done; save {
			s.err = a.records.save()
		}
	}
	s.finished = func() {
		switch m.rebuild = nil; {
		case m.failed():
		case s.err != nil:
			m.stalled = s.err.Error() // What is rebuilt may be needed by now.
		default:
			m.Rebuilding, m.Rebuilt = false, 0
		}
		_ = a.records.save() // If it fails, the next write tries again and reports it.
	}
	m.rebuild = s
	a.queue.After(0, s)
}

// rebuild writes the op's target column from the rest of its stripe.
func (o *op) rebuild() {
	s, readable := o.sweep, o.readable()&^one(o.target())
	m := o.a.members[s.member]
	switch {
	case s.err != nil:
		o.abort(s.err)
	case readable.count() >= o.a.code.slots:
		o.fetch(o.quickest(readable), (*op).rebuilt)
	case len(m.Lost) >= maxLost:
		o.abort(fmt.Errorf("more than %d of its chunks cannot be recovered", maxLost))
	default:
		// Reads of the chunk must fail, and never see what the new drive holds.
		if i, listed := slices.BinarySearch(m.Lost, o.position); !listed {
			m.Lost = slices.Insert(m.Lost, i, o.position)
		}
		o.abort(o.a.records.save())
	}
}

func (o *op) rebuilt() {
	if o.noteErrors() || o.sweep.err != nil {
		o.rebuild()
		return
	}
	o.restore(one(o.target()), (*op).restored)
}

// restore computes columns from those that were fetched, and writes them.
func (o *op) restore(set columnSet, then func(*op)) {
	o.decode()
	if parity := set &^ below(o.a.code.slots); parity != 0 && o.hasContents {
		for ; parity != 0; parity = parity.rest() {
			o.buffer(parity.first(), o.lo, o.hi)
		}
		o.a.code.encode(o.columns)
	}
	o.rewrite(set, then)
}

func (o *op) restored() {
	o.settle()
	o.clearLost()
	o.finish()
}

// clearLost takes the chunks that the op wrote in full off the lists of lost ones.
func (o *op) clearLost() {
	size := o.a.shape.Chunk
	for _, t := range o.transfers {
		m := t.member
		// Without contents, a write leaves a chunk as lost as it was.
		if o.err != nil || m == nil || t.Err != nil || len(m.Lost) == 0 || !o.hasContents && !o.a.options.TimingOnly {
			continue
		}
		before := len(m.Lost)
		m.Lost = slices.DeleteFunc(m.Lost, func(at int64) bool { return at*size >= t.Offset && (at+1)*size <= t.Offset+t.Length })
		if len(m.Lost) < before {
			o.err = o.a.records.save()
		}
	}
}
