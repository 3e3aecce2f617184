package raid

import (
	"errors"
	"fmt"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/wal"
)

// Limits on the work in flight. Jobs past them wait their turn.
const (
	maxOps       = 4096
	maxOpsPerJob = 256
	// maxBuffered bounds the bytes that ops may need for parity.
	maxBuffered = 256 << 20
)

// Options are the settings of an array that are no part of its Plan.
type Options struct {
	// TimingOnly promises that the members' contents do not matter. Migration,
	// rebuild and scrub then take the same time and carry no bytes.
	TimingOnly bool
	// NoReadAround reads from a slow member even where rebuilding its data from
	// the others would be quicker.
	NoReadAround bool
}

// An Array is a device.Device and a device.Sparse made of members that share
// its queue.
type Array struct {
	hooks
	queue   *device.Queue
	options Options
	shape   Shape
	addresses
	code      code
	members   []*member
	ranking   []*member // Scratch.
	records   records
	journal   journal
	migrator  *migrator // Nil unless the layout is Adaptive.
	scrub     *sweep
	count     *Counters // In records.
	responses int       // Transfers for the host.
	hostWaits hostWaits
	logged    []wal.Change // Scratch.

	jobs     int    // Taken and not yet answered.
	backlog  []*job // Waiting for room under the limits.
	active   []*op  // The jobs' ops.
	buffered int64
	bands    [bandBuckets][]*op

	freeJobs freeList[job]
	freeOps  freeList[op]
	buffers  buffers
}

// New makes an array of members that read as zeros.
func New(q *device.Queue, plan *Plan, members []Member, o Options) (*Array, error) {
	return create(q, records{header: header{Plan: *plan}}, members, o)
}

// create makes an array of members that read as zeros. r has its plan, and an ID
// that tells its members from those of other arrays. It writes to r's store, which
// must be empty, and to the members' labels. Without a store the array cannot be
// opened again.
func create(q *device.Queue, r records, members []Member, o Options) (*Array, error) {
	for i, m := range members {
		if m.Device == nil {
			return nil, fmt.Errorf("member %d is missing, and a new array needs all of them", i)
		}
		r.Members = append(r.Members, new(memberState))
	}
	a, err := assemble(q, r, members, o)
	if err != nil {
		return nil, err
	}
	if err := a.start(); err != nil {
		return nil, err
	}
	return a, nil
}

// reopen takes up the array whose records are in r's store. A member that is
// missing, stale or another array's is marked as failed. reopen refuses, and changes
// nothing, if that would lose data or if members have been swapped.
//
// Writes that were cut short and a rebuild under way go on as the queue runs.
// Requests may be submitted at once.
func reopen(q *device.Queue, r records, members []Member, o Options) (*Array, error) {
	if err := r.load(); err != nil {
		return nil, err
	}
	if len(members) != len(r.Members) {
		return nil, fmt.Errorf("the array has %d members, and %d were given", len(r.Members), len(members))
	}
	a, err := assemble(q, r, members, o)
	if err != nil {
		return nil, err
	}
	for _, step := range []func() error{a.checkLabels, a.loadMap, a.loadJournal, a.start} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func assemble(q *device.Queue, r records, members []Member, o Options) (*Array, error) {
	ad, err := newAddresses(&r.Plan, len(members))
	if err == nil {
		err = r.Plan.Servable()
	}
	if err != nil {
		return nil, fmt.Errorf("the array's plan: %w", err)
	}
	a := &Array{queue: q, options: o, shape: r.Plan.Shape, addresses: ad, records: r}
	private.Set(&a.hooks, arrayHooks{a})
	a.count = &a.records.Counters
	a.code = code{slots: a.shape.slots(), parities: a.shape.parities()}
	a.journal = newJournal(r.store, a.shape, mapStart+mapEntry*ad.chunks)
	for i, m := range members {
		a.members = append(a.members, newMember(m, r.Members[i]))
	}
	return a, nil
}

func (a *Array) checkMember(i int, m Member) error {
	if need := a.used(i) * a.shape.Chunk; m.Device.Size() < need {
		return fmt.Errorf("member %d has %d bytes, and its stripes need %d", i, m.Device.Size(), need)
	}
	if m.labelStore == nil && a.records.store != nil {
		return fmt.Errorf("member %d has no store for its label", i)
	}
	if err := m.Speed.check(); err != nil {
		return fmt.Errorf("member %d: %w", i, err)
	}
	return nil
}

func (a *Array) start() error {
	for i, m := range a.members {
		if m.failed() {
			continue
		}
		if err := a.checkMember(i, m.Member); err != nil {
			return err
		}
	}
	if err := a.records.saveIfDirty(); err != nil {
		return err
	}
	// An array on a full disk can still be read. The first write saves its records.
	if err := a.newGeneration(); err != nil && (!a.records.dirty || !errors.Is(err, device.ErrNoSpace)) {
		return err
	}
	if a.shape.Layout == Adaptive {
		a.migrator = newMigrator(a)
	}
	a.rank()
	for _, r := range a.journal.incomplete {
		a.queue.After(0, device.EventFunc(func() { a.replay(r, nil) }))
	}
	a.Resume()
	return nil
}

// Size is the size of the volume in bytes.
func (a *Array) Size() int64 { return a.chunks * a.shape.Chunk }

// A job is a host's request on its way through the array.
type job struct {
	a       *Array
	request *device.Request
	next    int64 // The offset of the first byte that no op has taken.
	ops     int
	parked  bool // In the backlog, or waiting for a chunk to move.
	err     error
	lag     lag
}

// Submit starts r. A request fails with device.ErrIO if it needs more of a
// stripe than is left. While a member in use is worn out, writes and trims fail
// with device.ErrReadOnly and change nothing. Those taken before then complete.
func (a *Array) Submit(r *device.Request) {
	if err := r.Check(a.Size()); err != nil || r.Length == 0 && r.Op != device.Flush {
		a.queue.Complete(r, err)
		return
	}
	if r.Op != device.Read && r.Op != device.Flush {
		if i := a.wornMember(); i >= 0 {
			a.queue.Complete(r, errWorn(i))
			return
		}
	}
	a.count.request(r)
	if r.Op == device.Flush {
		a.flush(r)
		return
	}
	j := a.freeJobs.get()
	if j == nil {
		j = new(job)
	}
	*j = job{a: a, request: r, next: r.Offset}
	a.jobs++
	if a.migrator != nil && r.Op <= device.Write {
		a.migrator.touch(r)
	}
	j.advance()
}

func (a *Array) full() bool { return len(a.active) >= maxOps || a.buffered >= maxBuffered }

// advance starts as many of the job's ops as it may, or ends the job.
func (j *job) advance() {
	a, r := j.a, j.request
	end := r.Offset + r.Length
	for !j.parked && j.err == nil && j.next < end && j.ops < maxOpsPerJob {
		if a.full() {
			j.parked = true
			a.backlog = append(a.backlog, j)
			return
		}
		j.startOp(end - j.next)
	}
	if j.parked || j.ops > 0 {
		return
	}
	a.jobs--
	a.complete(r, j.err, j.lag.behind)
	j.request = nil
	a.freeJobs.put(j)
	if a.migrator != nil {
		a.migrator.jobDone()
	}
}

func (j *job) resume() {
	j.parked = false
	j.advance()
}

// nextOpLength gives how many of the job's next bytes one op takes, from the given
// slot.
func (j *job) nextOpLength(slot, left int64) int64 {
	a, size := j.a, j.a.shape.Chunk
	within := j.next % size
	// Two ends that do not overlap in their chunks share no parity.
	if j.request.Op == device.Read || left <= size {
		return min(left, size-within)
	}
	stripe, column := slot/a.slots, slot%a.slots
	limit := min(a.slots-column, (within+left+size-1)/size)
	if whole := left / (a.slots * size); whole > 1 && column == 0 && within == 0 && deallocates(j.request) {
		limit = a.slots * min(whole, a.segment(stripe).end-stripe, bandStripes-stripe%bandStripes)
	}
	n := a.run(j.next/size, limit)
	if n > a.slots {
		n -= n % a.slots
	}
	return min(left, n*size-within)
}

func deallocates(r *device.Request) bool {
	return r.Op == device.Trim || r.Op == device.WriteZeroes && !r.NoHole
}

func (j *job) startOp(left int64) {
	a, r, size := j.a, j.request, j.a.shape.Chunk
	chunk := j.next / size
	slot := a.slot(chunk)
	length := j.nextOpLength(slot, left)
	last := (j.next + length - 1) / size
	var along *migration
	if p := a.migrator; p != nil {
		if m := p.migrationOf(chunk, last); m != nil {
			j.parked = true
			m.waiters = append(m.waiters, j)
			return
		}
		// A write without data leaves contents alone, so it cannot carry them.
		if r.Op == device.Write && length == size && last == chunk && (r.Data != nil || a.options.TimingOnly) {
			if along = p.migrateWithWrite(chunk); along != nil {
				slot = along.to
			}
		}
	}

	o := a.slotOp(slot, j.next%size, length, (*op).endJobOp)
	o.job, o.migration, o.firstChunk, o.lastChunk = j, along, chunk, last
	o.opcode, o.fua, o.noHole = r.Op, r.FUA, r.NoHole
	o.hasContents, o.lag.behind = r.Data != nil, j.lag.behind
	if r.Op > device.Write {
		o.hasContents = !a.options.TimingOnly
	} else if o.hasContents {
		o.data = r.Data[j.next-r.Offset:][:length]
	}
	o.index = len(a.active)
	a.active = append(a.active, o)
	a.buffered += o.bufferBytes()
	j.next += length
	j.ops++
	if r.Op == device.Read {
		o.read()
	} else {
		o.write()
	}
}

func (o *op) endJobOp() {
	a, j := o.a, o.job
	last := len(a.active) - 1
	a.active[o.index], a.active[last].index = a.active[last], o.index
	a.active = a.active[:last]
	a.buffered -= o.bufferBytes()
	if a.migrator != nil {
		a.migrator.opDone(o)
	}
	// Jobs that have waited go first, so that a long one cannot keep the room.
	for len(a.backlog) > 0 && !a.full() {
		waiting := a.backlog[0]
		a.backlog = a.backlog[:copy(a.backlog, a.backlog[1:])]
		waiting.resume()
	}
	j.ops--
	j.lag.partEnded(a.queue.Now(), o.lag.behind)
	if j.err == nil {
		j.err = o.err
	}
	j.advance()
}

// flush passes r to every member that works.
func (a *Array) flush(r *device.Request) {
	o := a.newOp(0, func(o *op) { o.a.queue.Complete(o.flush, o.err) })
	o.flush = r
	for len(o.transfers) < len(a.members) {
		o.transfers = append(o.transfers, newTransfer(o))
	}
	for i, m := range a.members {
		if !m.failed() {
			o.transfers[i].submit(i, device.Flush, 0, 0, nil)
		}
	}
	o.await(func(o *op) {
		o.settle()
		if o.err == nil && o.a.broken(-1) {
			o.err = errTooManyFailed
		}
		o.finish()
	})
}

var errTooManyFailed = fmt.Errorf("%w: more of a stripe has failed than its parity covers", device.ErrIO)
