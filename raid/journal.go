package raid

import (
	"encoding/binary"
	"fmt"
	"slices"

	"flashemu/device"
)

// The journal holds the writes that may be part done: all of an op's, data and
// parity. Replaying them therefore needs no read, and works on whichever members are
// left. An array with no log puts them there, in memory, when a member has failed one
// that parity cannot cover. A log makes that needless.
//
// Builds that had no log kept every op in flight in an entry of the store, and an
// image of theirs may still have some. An entry is a frame that holds stripe, stripes,
// lo and hi, and then for each write its member, opcode, offset, length and any data.
// Numbers take 8 bytes. One that is torn fails its checksum, and none of its writes began.
const (
	maxEntries = 4352
	fieldsSize = 4 * 8
	noEntry    = -1
)

type journal struct {
	store            device.Store
	start, entrySize int64
	incomplete       []*journalRecord
}

// A journalRecord is the writes of one op.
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

func cutFields(p []byte) (a, b, c, d int64, rest []byte) {
	at := func(i int) int64 { return int64(binary.LittleEndian.Uint64(p[8*i:])) }
	return at(0), at(1), at(2), at(3), p[fieldsSize:]
}

// keep holds on to the writes of an op that failed part way.
func (j *journal) keep(o *op) {
	r := &journalRecord{stripe: o.stripe, stripes: o.stripes, lo: o.lo, hi: o.hi, entry: noEntry}
	for _, t := range o.transfers {
		if t.member != nil {
			r.changes = append(r.changes, t.kept())
		}
	}
	j.incomplete = append(j.incomplete, r)
}

func (j *journal) remove(r *journalRecord) {
	j.incomplete = slices.DeleteFunc(j.incomplete, func(other *journalRecord) bool { return other == r })
}

// supersedes reports whether the op replaces all that r would write, so that r can be
// dropped. That lets a trim through to the stripe of a write that found no room.
func (o *op) supersedes(r *journalRecord) bool {
	return r.entry == noEntry && o.hasContents && o.whole() && o.stripe <= r.stripe && r.stripe+r.stripes <= o.stripe+o.stripes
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
		r.entry = entry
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
// it reads, and may write only what supersedes it.
func (a *Array) replay(r *journalRecord, waiter *op) {
	if waiter != nil {
		r.waiters = append(r.waiters, waiter)
	}
	if r.replaying || !slices.Contains(a.journal.incomplete, r) {
		return
	}
	r.replaying = true
	o := a.newOp(r.stripe, func(*op) {})
	// As a trim, it gets into the log on a full disk, and does not hold up real ones.
	o.opcode, o.writes = device.Trim, append(o.writes, r.changes...)
	o.send(func(o *op) {
		if o.settle(); o.err == nil && r.entry != noEntry {
			o.err = a.journal.store.Write(make([]byte, frameHead), a.journal.offset(r.entry))
		}
		if o.err == nil {
			a.count.Replayed++
			a.journal.remove(r)
		}
		for _, w := range r.waiters {
			if o.err != nil {
				w.unreplayed, w.replayErr = append(w.unreplayed, r), o.err
			}
			w.await((*op).replayIncomplete)
		}
		r.replaying, r.waiters = false, nil
		o.finish()
	})
}
