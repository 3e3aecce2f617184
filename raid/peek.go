package raid

import (
	"errors"

	"flashemu/device"
)

// Peek reads the members' stores with no request, and through parity where it must. An
// op gives all its members their bytes at one moment, so a stripe always adds up.
func (h arrayHooks) Peek(p []byte, offset int64) error {
	a, size := h.array, h.array.shape.Chunk
	if len(a.journal.incomplete) > 0 {
		return errors.New("writes that were cut short are being completed")
	}
	for len(p) > 0 {
		slot, within := a.slot(offset/size), offset%size
		n := min(int64(len(p)), size-within)
		if err := a.peekSlot(p[:n], slot, within); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

func (a *Array) peekSlot(p []byte, slot, within int64) error {
	stripe, target := slot/a.slots, int(slot%a.slots)
	segment := a.segment(stripe)
	read := func(column int, into []byte) bool {
		l := segment.lane(stripe, column)
		m, at := a.members[l.member], stripe+l.intercept
		t := transfer{index: l.member}
		t.Offset, t.Length, t.Data = at*a.shape.Chunk+within, int64(len(into)), into
		if !m.validAt(at) || m.drive == nil || m.drive.Store().Read(into, t.Offset) != nil {
			return false
		}
		t.patch(m.held)
		return true
	}
	if read(target, p) {
		return nil
	}
	columns, known := make([][]byte, a.shape.Width), columnSet(0)
	for column := range columns {
		if columns[column] = make([]byte, len(p)); known.count() < a.code.slots && read(column, columns[column]) {
			known |= one(column)
		}
	}
	if known.count() < a.code.slots {
		return errTooManyFailed
	}
	a.code.decode(columns, known)
	copy(p, columns[target])
	return nil
}

// BufferedSince is that of the drive which has the bytes at offset or, if that is out,
// of one with their parity.
func (h arrayHooks) BufferedSince(offset, limit int64) (length int64, since device.Time) {
	a, size := h.array, h.array.shape.Chunk
	slot, within := a.slot(offset/size), offset%size
	stripe, limit := slot/a.slots, min(limit, size-within)
	for column := int(slot % a.slots); column < a.shape.Width; column = max(column+1, a.code.slots) {
		l := a.segment(stripe).lane(stripe, column)
		if m, at := a.members[l.member], stripe+l.intercept; m.validAt(at) && m.drive != nil {
			return m.drive.BufferedSince(at*size+within, limit)
		}
	}
	return limit, 0
}
