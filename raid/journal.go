package raid

import (
	"encoding/binary"
	"fmt"
	"slices"

	"flashemu/device"
)

// The journal closes the write hole. Before an op changes a stripe, it puts all
// its writes, data and parity, in an entry, and it clears the entry when all are
// done. Replaying them therefore needs no read, and works on whichever members
// are left. An entry that is torn fails its checksum, and none of its writes began.
//
// An entry is a frame that holds stripe, stripes, lo and hi, and then for each write
// its member, opcode, offset, length and any data. Numbers take 8 bytes.
const (
	// Entries of incomplete writes come on top of those of the ops in flight.
	maxEntries = maxOps + 256
	fieldsSize = 4 * 8
)

type journal struct {
	store            device.Store
	start, entrySize int64
	used             int   // Entries from here on have not been handed out.
	free             []int // Entries below used.
	// incomplete holds the records whose writes may be part done.
	incomplete []*journalRecord

	frame   []byte        // Scratch.
	changes []memberWrite // Scratch.
}

// A memberWrite is one write to a member.
type memberWrite struct {
	member         int
	opcode         device.Op
	offset, length int64
	data           []byte
}

// A journalRecord is what an entry holds.
type journalRecord struct {
	stripe, stripes, lo, hi int64
	changes                 []memberWrite
	entry                   int

	replaying bool
	waiters   []*op
}

func newJournal(store device.Store, s Shape, after int64) journal {
	pages := func(n int64) int64 { return (n + minChunk - 1) / minChunk * minChunk }
	width := int64(s.Width)
	return journal{store: store, start: pages(after), entrySize: pages(frameHead + (width+1)*fieldsSize + width*s.Chunk)}
}

// storeSize is the size that the store of the plan's array must have. Little of
// it is ever written.
func (p *Plan) storeSize() int64 {
	j := newJournal(nil, p.Shape, mapStart+mapEntry*p.Size()/p.Chunk)
	return j.offset(maxEntries)
}

func (j *journal) offset(entry int) int64 { return j.start + int64(entry)*j.entrySize }

func appendFields(p []byte, a, b, c, d int64) []byte {
	for _, n := range [...]int64{a, b, c, d} {
		p = binary.LittleEndian.AppendUint64(p, uint64(n))
	}
	return p
}

func cutFields(p []byte) (a, b, c, d int64, rest []byte) {
	at := func(i int) int64 { return int64(binary.LittleEndian.Uint64(p[8*i:])) }
	return at(0), at(1), at(2), at(3), p[fieldsSize:]
}

// begin stores r and gives its entry.
func (j *journal) begin(r journalRecord) (entry int, err error) {
	if j.store == nil {
		return 0, nil
	}
	if len(j.free) == 0 {
		if j.used == maxEntries {
			return 0, fmt.Errorf("%w: the array's journal is full of writes that members refuse", device.ErrNoSpace)
		}
		j.free = append(j.free, j.used)
		j.used++
	}
	entry = j.free[len(j.free)-1]
	p := appendFields(append(j.frame[:0], make([]byte, frameHead)...), r.stripe, r.stripes, r.lo, r.hi)
	for _, c := range r.changes {
		p = append(appendFields(p, int64(c.member), int64(c.opcode), c.offset, c.length), c.data...)
	}
	j.frame = p
	if err := j.store.Write(seal(p, journalMagic), j.offset(entry)); err != nil {
		// What the entry held before could complete the part that was written.
		_ = j.store.Write(noFrame[:], j.offset(entry))
		return 0, fmt.Errorf("the array's journal: %w", err)
	}
	j.free = j.free[:len(j.free)-1]
	return entry, nil
}

var noFrame [frameHead]byte

func (j *journal) end(entry int) error {
	if j.store == nil {
		return nil
	}
	if err := j.store.Write(noFrame[:], j.offset(entry)); err != nil {
		return fmt.Errorf("the array's journal: %w", err)
	}
	j.free = append(j.free, entry)
	return nil
}

// keep holds on to the writes of an op that failed part way.
func (j *journal) keep(r journalRecord, transfers []*transfer) {
	for _, t := range transfers {
		if t.member != nil {
			r.changes = append(r.changes, memberWrite{t.index, t.Op, t.Offset, t.Length, slices.Clone(t.Data)})
		}
	}
	j.incomplete = append(j.incomplete, &r)
}

func (a *Array) loadJournal() error {
	j := &a.journal
	for entry := 0; entry < maxEntries; entry++ {
		if n, hole := j.store.Extent(j.offset(entry), j.offset(maxEntries)-j.offset(entry)); hole && n >= j.entrySize {
			entry += int(n/j.entrySize) - 1
			continue
		}
		body, err := readFrame(j.store, j.offset(entry), j.entrySize, journalMagic)
		if err != nil {
			return fmt.Errorf("the array's journal: %w", err)
		}
		if body == nil {
			continue
		}
		r := a.parseRecord(body)
		if r == nil {
			return fmt.Errorf("entry %d of the array's journal does not fit the array; restore the image from a copy", entry)
		}
		for ; j.used < entry; j.used++ {
			j.free = append(j.free, j.used)
		}
		r.entry, j.used = entry, entry+1
		j.incomplete = append(j.incomplete, r)
	}
	return nil
}

// parseRecord gives nil for anything that the array could not have written.
func (a *Array) parseRecord(p []byte) *journalRecord {
	if len(p) < fieldsSize {
		return nil
	}
	r := new(journalRecord)
	r.stripe, r.stripes, r.lo, r.hi, p = cutFields(p)
	if r.stripe < 0 || r.stripes < 1 || r.stripes > a.stripes-r.stripe {
		return nil
	}
	for len(p) > 0 {
		if len(p) < fieldsSize || len(r.changes) == a.shape.Width {
			return nil
		}
		member, opcode, offset, length, rest := cutFields(p)
		c := memberWrite{int(member), device.Op(opcode), offset, length, nil}
		if member < 0 || member >= int64(len(a.members)) || offset < 0 || length <= 0 || length > a.used(c.member)*a.shape.Chunk-offset {
			return nil
		}
		switch {
		case c.opcode == device.Write && length <= int64(len(rest)):
			c.data = rest[:length]
		case c.opcode != device.Trim && c.opcode != device.WriteZeroes:
			return nil
		}
		r.changes, p = append(r.changes, c), rest[len(c.data):]
	}
	return r
}

// nextIncomplete gives a record that overlaps the op and that it has yet to try.
func (o *op) nextIncomplete() *journalRecord {
	for _, r := range o.a.journal.incomplete {
		if o.overlaps(r.stripe, r.stripes, r.lo, r.hi) && !slices.Contains(o.unreplayed, r) {
			return r
		}
	}
	return nil
}

// replayIncomplete replays the incomplete writes that overlap the op, and then
// resumes it.
func (o *op) replayIncomplete() {
	if r := o.nextIncomplete(); r != nil {
		o.a.replay(r, o)
		return
	}
	o.resume(o)
}

// replay makes a record's writes again. It needs no lock, as every op that could
// conflict waits for it. If it fails, the record joins the unreplayed list of the
// waiter, which may be nil. That op may then read, with the record patched over what
// it reads, and must not write.
func (a *Array) replay(r *journalRecord, waiter *op) {
	if waiter != nil {
		r.waiters = append(r.waiters, waiter)
	}
	if r.replaying || !slices.Contains(a.journal.incomplete, r) {
		return
	}
	r.replaying = true
	o := a.newOp(r.stripe, func(*op) {})
	for i, c := range r.changes {
		if !a.members[c.member].failed() {
			o.transfers[i].submit(c.member, c.opcode, c.offset, c.length, c.data)
		}
	}
	o.await(func(o *op) {
		err := a.handleWriteErrors(o.transfers)
		if err == nil {
			err = a.journal.end(r.entry)
		}
		if err == nil {
			a.count.Replayed++
			a.journal.incomplete = slices.DeleteFunc(a.journal.incomplete, func(other *journalRecord) bool { return other == r })
		}
		for _, w := range r.waiters {
			if err != nil {
				w.unreplayed, w.replayErr = append(w.unreplayed, r), err
			}
			w.await((*op).replayIncomplete)
		}
		r.replaying, r.waiters = false, nil
		o.finish()
	})
}

// patch lays the record's writes over what was read from a member at offset.
func (r *journalRecord) patch(member int, offset int64, p []byte) {
	for _, c := range r.changes {
		from, to := max(c.offset, offset), min(c.offset+c.length, offset+int64(len(p)))
		switch {
		case c.member != member || from >= to:
		case c.data == nil:
			clear(p[from-offset : to-offset])
		default:
			copy(p[from-offset:to-offset], c.data[from-c.offset:])
		}
	}
}
