package raid

import (
	"errors"
	"fmt"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/wal"
)

// A memberWrite is one write to a member.
type memberWrite struct {
	member         int
	opcode         device.Op
	offset, length int64
	data           []byte
}

// patch lays writes over what was read from a member.
func (t *transfer) patch(writes []memberWrite) {
	for _, c := range writes {
		from, to := max(c.offset, t.Offset), min(c.offset+c.length, t.Offset+t.Length)
		switch {
		case c.member != t.index || from >= to:
		case c.data == nil:
			clear(t.Data[from-t.Offset : to-t.Offset])
		default:
			copy(t.Data[from-t.Offset:to-t.Offset], c.data[from-c.offset:])
		}
	}
}

// kept gives a transfer's write in a form that outlasts its op.
func (t *transfer) kept() memberWrite {
	return memberWrite{t.index, t.Op, t.Offset, t.Length, slices.Clone(t.Data)}
}

// send commits the op's writes to the log, if there is one, and submits them. If the
// log refuses them, nothing changes and the step finds the error in o.err.
func (o *op) send(step func(*op)) {
	a := o.a
	o.writes = slices.DeleteFunc(o.writes, func(c memberWrite) bool { return a.members[c.member].failed() })
	switch err := o.log(); {
	case errors.Is(err, wal.ErrBusy):
		o.waitForLog(step)
		return
	case err != nil:
		o.err = err
	default:
		for i, c := range o.writes {
			o.transfers[i].submit(c.member, c.opcode, c.offset, c.length, c.data)
		}
	}
	o.await(step)
}

func (o *op) waitForLog(step func(*op)) {
	began := o.a.queue.Now()
	o.a.records.log.Wait(func(err error) {
		o.lag.behind += max(o.a.queue.Now().Sub(began), 0)
		// A log that has just found the disk full still takes trims.
		if err != nil && (!o.trims() || o.foundFull) {
			o.err = err
			o.await(step)
			return
		}
		o.foundFull = err != nil
		o.await(func(o *op) { o.send(step) })
	})
}

// trims reports whether the op makes holes in the members' contents.
func (o *op) trims() bool { return o.opcode == device.Trim || o.opcode == device.WriteZeroes }

func (o *op) log() error {
	a := o.a
	if a.records.log == nil || !o.hasContents {
		return nil
	}
	// A member that the writes pass over must be on record as failed first.
	if err := a.records.saveIfDirty(); err != nil {
		return err
	}
	list := a.logged[:0]
	for _, w := range o.writes {
		c := wal.Change{Target: target(w.member, a.members[w.member].Serial), Offset: w.offset, Length: w.length, Data: w.data}
		switch {
		case w.opcode == device.Write && w.data == nil:
		case w.opcode == device.Write && o.trims():
			list = appendSparse(list, c)
		default:
			list = append(list, c)
		}
	}
	if a.logged = list; len(list) == 0 {
		return nil
	}
	defer clear(list)
	return a.records.log.Commit(list, o.trims())
}

// appendSparse adds a write with its pages of zeros as holes, so that the parity of a
// trim takes no new room on the host.
func appendSparse(list []wal.Change, c wal.Change) []wal.Change {
	for at := int64(0); at < c.Length; {
		start, zero := at, false
		for at < c.Length {
			page := c.Data[at:min(at+minChunk-(c.Offset+at)%minChunk, c.Length)]
			if at > start && isZero(page) != zero {
				break
			}
			at, zero = at+int64(len(page)), isZero(page)
		}
		run := wal.Change{Target: c.Target, Offset: c.Offset + start, Length: at - start}
		if !zero {
			run.Data = c.Data[start:at]
		}
		list = append(list, run)
	}
	return list
}

// settle takes the members' answers to the op's writes, and leaves its outcome in o.err.
// A member that cannot write is marked as failed if parity covers it.
func (o *op) settle() {
	a := o.a
	for _, t := range o.transfers {
		switch m := t.member; {
		case m == nil || t.Err == nil || m.failed():
		case errors.Is(t.Err, device.ErrReadOnly):
			m.refused = true
		// A full host disk is no fault of the member's.
		case errors.Is(t.Err, device.ErrNoSpace) || a.broken(t.index):
			o.err = fmt.Errorf("member %d: %w", t.index, t.Err)
		default:
			a.markFailed(t.index, fmt.Sprintf("could not %v: %v", t.Op, t.Err))
		}
	}
	if o.err == nil {
		o.err = a.records.saveIfDirty()
	}
	for _, t := range o.transfers {
		if o.err != nil || !errors.Is(t.Err, device.ErrReadOnly) {
			continue
		}
		// The member wore out after the array took the write, so that must complete.
		if t.Err = nil; a.records.log == nil && o.hasContents && (t.Data != nil || t.Op >= device.Trim) {
			t.member.held = append(t.member.held, t.kept())
		}
	}
}

// wornMember gives a member that is in use and refuses writes, or -1.
func (a *Array) wornMember() int {
	for i, m := range a.members {
		if !m.failed() && m.wornOut() && a.used(i) > 0 {
			return i
		}
	}
	return -1
}

func errWorn(member int) error {
	return fmt.Errorf("%w: member %d is worn out; fail it and replace it", device.ErrReadOnly, member)
}
