package nvmm

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// load reads the table's store, and writes to it only once all is found sound.
func (v *Volume) load() error {
	checkpoints, err := v.loadHeader()
	if err != nil {
		return err
	}
	records, changed, err := v.loadRecords()
	if err != nil {
		return err
	}
	h := &v.header
	found := len(records)
	// The sweeper clears these, once the header that undoes them is known to be durable.
	records = slices.DeleteFunc(records, func(r record) bool { return r.sequence > h.UndoneFrom && r.sequence <= h.UndoneTo })
	undone := len(records) < found
	var discarded []record
	records = slices.DeleteFunc(records, func(r record) bool {
		kept := true
		if r.sequence > h.Durable.Sequence && err == nil {
			kept, err = v.intact(r)
		}
		if !kept {
			discarded = append(discarded, r)
		}
		return !kept
	})
	if err != nil {
		return err
	}
	slices.SortFunc(records, func(a, b record) int { return cmp.Compare(a.sequence, b.sequence) })
	if err := v.table.replay(records, checkpoints, h.Durable); err != nil {
		return err
	}
	if found > 0 {
		if err := v.findFree(changed, undone); err != nil {
			return err
		}
	}
	for _, r := range discarded {
		if err := v.writeRecords(r.slot, 1, noSegment); err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) loadHeader() (checkpoints []savedCheckpoint, err error) {
	b := make([]byte, recordsAt)
	if err := v.opts.Table.Read(b, 0); err != nil {
		return nil, err
	}
	found := false
	for room := range slices.Chunk(b, headerRoom) {
		h, m, damage := decodeHeader(room)
		switch {
		case errors.Is(damage, ErrDamaged):
			err = damage
		case damage != nil:
			return nil, damage
		case !found || h.Generation > v.header.Generation:
			v.header, checkpoints, found = h, m, true
		}
	}
	if !found {
		return nil, err
	}
	if h, c := v.header, v.config; h.Size != c.Size || h.SegmentSize != c.SegmentSize || h.Ring != c.spares() {
		return nil, fmt.Errorf("the page table is for %d bytes in segments of %d, with %d spare, and the settings ask for %d, %d and %d",
			h.Size, h.SegmentSize, h.Ring, c.Size, c.SegmentSize, c.spares())
	}
	return checkpoints, nil
}

type slotSet []uint64

func (t *table) newSet() slotSet  { return make(slotSet, (len(t.current)+len(t.ring))/64+1) }
func (s slotSet) has(i slot) bool { return s[i/64]>>(i%64)&1 != 0 }
func (s slotSet) flip(i slot)     { s[i/64] ^= 1 << (i % 64) }

// loadRecords gives the records that name a segment. changed has the slots that
// are not as in a new volume, where the first ones hold data and the spare do not.
func (v *Volume) loadRecords() (records []record, changed slotSet, err error) {
	store, size, segments := v.opts.Table, v.config.tableSize(), slot(len(v.table.current))
	changed = v.table.newSet()
	buffer := make([]byte, min(size-recordsAt, 1<<20))
	for offset := int64(recordsAt); offset < size; {
		length, hole := store.Extent(offset, size-offset)
		if hole {
			offset += length
			continue
		}
		b := buffer[:min(length, int64(len(buffer)))]
		if err := store.Read(b, offset); err != nil {
			return nil, nil, err
		}
		for ; len(b) > 0; b, offset = b[recordSize:], offset+recordSize {
			r := record{le.Uint64(b), segment(le.Uint32(b[8:])), slot((offset - recordsAt) / recordSize)}
			switch {
			case [recordSize]byte(b) == [recordSize]byte{}:
				continue
			case le.Uint32(b[12:]) != recordSum(b, r.slot) || r.segment != noSegment && slot(r.segment) >= segments:
				return nil, nil, fmt.Errorf("%w: the checksum of the record at byte %d does not match", ErrDamaged, offset)
			case r.segment != noSegment:
				records = append(records, r)
			}
			if (r.segment == noSegment) == (r.slot < segments) {
				changed.flip(r.slot)
			}
		}
	}
	return records, changed, nil
}

// replay takes a new table through records, which are in order, and checks it at
// each state whose digest is known.
func (t *table) replay(records []record, checkpoints []savedCheckpoint, durable tableState) error {
	advance := func(to uint64) {
		for ; len(records) > 0 && records[0].sequence <= to; records = records[1:] {
			if r := records[0]; len(t.checkpoints) > 0 {
				t.supersede(r.segment, r.slot)
			} else {
				t.setSlot(r.segment, r.slot)
			}
			t.now.Sequence = records[0].sequence
		}
	}
	sound := true
	for _, m := range checkpoints {
		advance(m.State.Sequence)
		sound = sound && t.now.Digest == m.State.Digest
		t.checkpoints = append(t.checkpoints, checkpoint{m, t.head})
	}
	advance(durable.Sequence)
	sound = sound && t.now.Digest == durable.Digest
	advance(^uint64(0))
	t.now.Sequence = max(t.now.Sequence, durable.Sequence)
	if !sound || t.head > t.end() {
		return fmt.Errorf("%w: its records are not those that its header was saved with", ErrDamaged)
	}
	return nil
}

// findFree fills the rest of the ring with the slots that nothing uses. Those that
// may still hold data go first, and are swept. undone says that a rollback freed some.
func (v *Volume) findFree(changed slotSet, undone bool) error {
	t := &v.table
	used, twice := t.newSet(), false
	use := func(s slot) {
		twice = twice || used.has(s)
		used.flip(s)
	}
	for s := range t.current {
		use(t.slotOf(segment(s)))
	}
	for p := range t.head {
		use(t.slotAt(p))
	}
	if twice {
		return fmt.Errorf("%w: it puts two versions in one place", ErrDamaged)
	}
	next := t.head
	for _, stale := range [...]bool{true, false} {
		for s := range slot(len(t.current) + len(t.ring)) {
			if used.has(s) || (changed.has(s) != (int(s) < len(t.current))) != stale {
				continue
			}
			if e, first := t.entry(next); e.slot != s^first { // A store would take memory.
				e.slot = s ^ first
			}
			next++
		}
		if stale && next > t.head {
			v.sweeper.spans = append(v.sweeper.spans, span{t.head, next, undone})
		}
	}
	return nil
}
