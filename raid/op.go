package raid

import (
	"slices"
	"time"

	"flashemu/device"
)

// An op is work on one stripe, or a trim of several whole ones. It goes from
// step to step as locks are granted and members answer.
type op struct {
	a *Array
	task

	transfers []*transfer // Reads are by column.
	writes    []memberWrite
	columns   [][]byte // Buffers for bytes lo to hi, where needed.
}

// A task is the part of an op that starts afresh with each use.
type task struct {
	segment         *segment
	stripe, stripes int64
	// start and end are the op's bytes, counted through the stripe's slots.
	start, end int64
	// lo and hi bound those bytes within a chunk, and so the parity they touch.
	lo, hi int64

	opcode      device.Op
	fua, noHole bool
	hasContents bool   // Whether contents are moved, or only time passes.
	data        []byte // Bytes start to end, if real and not zeros.

	known      columnSet        // Read in full.
	unreadable columnSet        // Answered a read with an error.
	modify     bool             // Parity is updated, not computed afresh.
	unreplayed []*journalRecord // Incomplete writes whose replay failed.
	replayErr  error
	foundFull  bool // The checkpoint that it last waited for failed.

	locked, exclusive bool
	queued            bool // Still waits for the lock.
	waiting           int  // Transfers, or ops ahead in the lock.
	step, done        func(*op)
	resume            func(*op) // The step after incomplete writes are replayed.
	err               error
	lag               lag

	// Whom the op works for.
	job                   *job
	firstChunk, lastChunk int64
	index                 int // In Array.active.
	merged                *op // A write merged into this one, which ends with it.
	migration             *migration
	sweep                 *sweep
	position              int64 // In the sweep.
	flush                 *device.Request
}

func (a *Array) newOp(stripe int64, done func(*op)) *op {
	o := a.freeOps.get()
	if o == nil {
		o = &op{a: a, columns: make([][]byte, a.shape.Width)}
		for range a.shape.Width {
			o.transfers = append(o.transfers, newTransfer(o))
		}
	}
	o.task = task{
		segment: a.segment(stripe), stripe: stripe, stripes: 1, hi: a.shape.Chunk,
		hasContents: !a.options.TimingOnly, done: done,
	}
	return o
}

// slotOp makes an op for length bytes that start within a slot.
func (a *Array) slotOp(slot, within, length int64, done func(*op)) *op {
	size := a.shape.Chunk
	o := a.newOp(slot/a.slots, done)
	o.start = slot%a.slots*size + within
	o.stripes = max(length/(a.slots*size), 1)
	o.end = o.start + length/o.stripes
	if within+length <= size {
		o.lo, o.hi = within, within+length
	}
	return o
}

// bufferBytes is the most buffer space that the op can need.
func (o *op) bufferBytes() int64 { return int64(len(o.columns)) * (o.hi - o.lo) }

// covers gives the bytes of a slot that are the op's. If none, from equals to.
func (o *op) covers(slot int) (from, to int64) {
	base := int64(slot) * o.a.shape.Chunk
	return min(max(o.start-base, o.lo), o.hi), min(max(o.end-base, o.lo), o.hi)
}

// part gives the op's data for a slot, or nil.
func (o *op) part(slot int) []byte {
	from, to := o.covers(slot)
	if o.data == nil || from == to {
		return nil
	}
	return o.data[int64(slot)*o.a.shape.Chunk+from-o.start:][:to-from]
}

// buffer gives the op's own space for bytes from to to of a column.
func (o *op) buffer(column int, from, to int64) []byte {
	if !o.hasContents {
		return nil
	}
	if o.columns[column] == nil {
		o.columns[column] = o.a.buffers.get(o.hi - o.lo)
	}
	return o.columns[column][from-o.lo : to-o.lo]
}

func (o *op) member(column int) *member {
	return o.a.members[o.segment.lane(o.stripe, column).member]
}

// readable gives the columns whose members hold what they should.
func (o *op) readable() (set columnSet) {
	for column := range o.columns {
		l := o.segment.lane(o.stripe, column)
		if o.a.members[l.member].validAt(o.stripe + l.intercept) {
			set |= one(column)
		}
	}
	return set &^ o.unreadable
}

// Fire takes the op's next step.
func (o *op) Fire() { o.step(o) }

// await takes a step, from a later event, when no transfer is left in flight.
func (o *op) await(step func(*op)) {
	o.step = step
	if o.waiting == 0 {
		o.a.queue.After(0, o)
	}
}

// abort ends the op from a later event.
func (o *op) abort(err error) {
	o.err = err
	o.await((*op).finish)
}

func (o *op) finish() {
	a := o.a
	if o.locked {
		o.unlock()
	}
	for i, p := range o.columns {
		a.buffers.put(p)
		o.columns[i] = nil
	}
	o.resetTransfers()
	clear(o.writes)
	o.writes = o.writes[:0]
	if o.merged != nil {
		o.merged.abort(o.err)
	}
	o.done(o)
	o.task = task{}
	a.freeOps.put(o)
}

// resetTransfers clears the outcome of the op's transfers.
func (o *op) resetTransfers() {
	for _, t := range o.transfers {
		t.member, t.Data, t.Err = nil, nil, nil
	}
}

// A transfer is an op's request to one member.
type transfer struct {
	device.Request
	op     *op
	member *member // Nil while unused.
	index  int
	began  device.Time
	// behind is its op's lag when it began.
	behind time.Duration
	// In seconds: its own work, its time on an idle member, and the work that
	// the member had finished when it began.
	work, idle, worked float64
}

func newTransfer(o *op) *transfer {
	t := &transfer{op: o}
	t.Done = t.done
	return t
}

// transfer sends a request for bytes from to to of a column.
func (o *op) transfer(column int, opcode device.Op, from, to int64, data []byte) {
	l := o.segment.lane(o.stripe, column)
	o.transfers[column].submit(l.member, opcode, (o.stripe+l.intercept)*o.a.shape.Chunk+from, to-from, data)
}

func (t *transfer) submit(index int, opcode device.Op, offset, length int64, data []byte) {
	o := t.op
	m := o.a.members[index]
	t.member, t.index, t.began, t.behind = m, index, o.a.queue.Now(), o.lag.behind
	t.Request = device.Request{
		Op: opcode, Offset: offset, Length: length, Data: data, Done: t.Done,
		FUA: o.fua && opcode != device.Read, NoHole: o.noHole && opcode == device.WriteZeroes,
	}
	t.work = m.work(opcode, length)
	if opcode == device.Read {
		t.idle, t.worked = m.idleReadTime(length)+m.writeDelay(t.began), m.worked
	} else {
		m.wrote(t.began, t.work)
	}
	m.backlog += t.work
	o.waiting++
	switch {
	case m.front == nil:
		m.Device.Submit(&t.Request)
	case opcode == device.Read && !o.writesNothing():
		m.front.SubmitExact(&t.Request)
	default:
		m.front.Submit(&t.Request)
	}
}

// writesNothing reports whether what the op reads only goes to the host, or is only checked.
func (o *op) writesNothing() bool {
	if o.job != nil {
		return o.opcode == device.Read && !o.exclusive
	}
	return o.sweep != nil && o.sweep == o.a.scrub && !o.sweep.repair
}

func (t *transfer) done(*device.Request) {
	o, m := t.op, t.member
	m.backlog -= t.work
	m.worked += t.work
	now, held := o.a.queue.Now(), o.a.hostWaits.member
	o.lag.partEnded(now, t.behind+held)
	took := max(now.Sub(t.began)-held, 0).Seconds()
	if t.Op <= device.Write && o.job != nil {
		o.a.noteResponse(m, took)
	}
	if t.Op == device.Read && t.Err == nil && m.observe(took, max(t.idle, m.worked-t.worked)) {
		o.a.rank()
	}
	if o.waiting--; o.waiting == 0 {
		o.step(o)
	}
}

// Stripe locks. Ops queue for the bytes that they use, in one list for each band,
// which is a run of stripes. No op crosses the end of its band.
const (
	bandStripes = 64
	bandBuckets = 1024
)

func (o *op) band() *[]*op { return &o.a.bands[o.stripe/bandStripes%bandBuckets] }

func (o *op) overlaps(stripe, stripes, lo, hi int64) bool {
	return o.stripe < stripe+stripes && stripe < o.stripe+o.stripes && o.lo < hi && lo < o.hi
}

func (o *op) conflicts(other *op) bool {
	return (o.exclusive || other.exclusive) && o.overlaps(other.stripe, other.stripes, other.lo, other.hi)
}

// lock takes a step once every earlier op that conflicts has finished, and the
// op's bytes hold no write that was cut short.
func (o *op) lock(exclusive bool, step func(*op)) {
	o.locked, o.exclusive, o.resume, o.step = true, exclusive, step, (*op).replayIncomplete
	band := o.band()
	for _, other := range *band {
		if o.conflicts(other) {
			o.waiting++
		}
	}
	*band = append(*band, o)
	if o.queued = o.waiting > 0; !o.queued {
		o.replayIncomplete()
	}
}

func (o *op) unlock() {
	band := o.band()
	i := slices.Index(*band, o)
	*band = slices.Delete(*band, i, i+1)
	o.locked = false
	for _, other := range (*band)[i:] {
		if o.conflicts(other) {
			if other.waiting--; other.waiting == 0 {
				other.queued = false
				o.a.queue.After(0, other)
			}
		}
	}
}
