package power

import (
	"bytes"
	"errors"

	"flashemu/device"
)

var errFull = errors.New("the undo log is full")

// limits bound an undo log. Past one, its oldest writes become durable, as when a real
// drive's cache fills.
type limits struct {
	// memory and file are bytes of old data, and file is a multiple of memory.
	memory, file int64
	entries      int
	// request is the most old data of one request. Copying it holds up the drive.
	request int64
}

var defaultLimits = limits{memory: 32 << 20, file: 2 << 30, entries: 1 << 19, request: 256 << 20}

// peekSize is how much old data is looked at at once.
const peekSize = 64 << 10

// An entry is a part of a write whose old data is of one kind.
type entry struct {
	offset, length int64
	// old is a position in the spool, or one of the kinds below.
	old int64
	// ended numbers the write among those that have completed, from 1, or is 0.
	ended   uint64
	endedAt device.Time
	// durable is set by FUA, or because there is no old data to go back to.
	durable bool
	failed  bool
	// void marks a part of a failed write that changed nothing.
	void bool
}

// Old data that takes no room.
const (
	wasHole  = -1
	wasZeros = -2
)

// An undoLog has the old data of the writes that are not yet durable, oldest first.
// Later writes that are durable stay until those before them are.
type undoLog struct {
	limits
	// entries[skipped:] are in use, and the first of them has the number first.
	entries []entry
	skipped int
	first   int64
	spool   spool
	// completed counts the writes that have ended, and flushed those of them that a
	// flush has covered.
	completed, flushed uint64
	// forcedBytes counts those that became durable for want of room. The first
	// forcedPast of them would be durable by now in any case.
	forcedBytes, forcedPast int64
}

func newUndoLog(l limits) undoLog {
	return undoLog{limits: l, spool: spool{memory: make([]byte, l.memory), fileSize: l.file}}
}

func (u *undoLog) live() []entry { return u.entries[u.skipped:] }

// next is the number of the next entry.
func (u *undoLog) next() int64 { return u.first + int64(len(u.live())) }

// between gives those of the entries from one number up to another that are left.
func (u *undoLog) between(from, to int64) []entry {
	return u.live()[max(0, from-u.first):max(0, to-u.first)]
}

// isDurable reports whether a cut has nothing to take from e.
func (u *undoLog) isDurable(e *entry) bool {
	return e.durable || e.void || e.ended != 0 && e.ended <= u.flushed
}

// unchanged reports whether the medium is sure to hold e's old data still.
func (u *undoLog) unchanged(m Medium, e *entry) bool {
	var now, old []byte
	if e.old != wasHole {
		now, old = make([]byte, min(e.length, peekSize)), make([]byte, min(e.length, peekSize))
	}
	for at, n := int64(0), int64(0); at < e.length; at += n {
		var same bool
		if e.old == wasHole {
			n, same = m.Extent(e.offset+at, e.length-at)
		} else {
			n = min(e.length-at, peekSize)
			same = m.Peek(now[:n], e.offset+at) == nil && (e.old == wasZeros || u.spool.read(old[:n], e.old+at) == nil) && bytes.Equal(now[:n], old[:n])
		}
		if !same {
			return false
		}
	}
	return true
}

// save notes what a write is about to replace.
func (u *undoLog) save(m Medium, offset, length int64) {
	first, budget := u.next(), u.request
	for at, end := offset, offset+length; at < end; {
		n, hole := m.Extent(at, end-at)
		if hole {
			u.add(first, entry{offset: at, length: n, old: wasHole})
		} else if budget -= n; budget < 0 || u.saveData(m, first, at, n) != nil {
			u.add(u.next(), entry{offset: offset, length: length, old: wasHole, durable: true})
			u.forcedBytes += length
			return
		}
		at += n
	}
}

func (u *undoLog) saveData(m Medium, first, offset, length int64) error {
	for end := offset + length; offset < end; {
		p := u.spool.room(min(end-offset, peekSize))
		if p == nil {
			if len(u.live()) == 0 {
				return errFull
			}
			u.dropOldest()
			continue
		}
		if err := m.Peek(p, offset); err != nil {
			return err
		}
		e := entry{offset: offset, length: int64(len(p)), old: wasZeros}
		if p[0] != 0 || !bytes.Equal(p[1:], p[:len(p)-1]) {
			e.old = u.spool.head
			u.spool.head += e.length
		}
		u.add(first, e)
		offset += e.length
	}
	return nil
}

// add joins e to the last entry if that is of the same write, whose first has that number.
func (u *undoLog) add(first int64, e entry) {
	if own := u.between(first, u.next()); len(own) > 0 {
		if last := &own[len(own)-1]; last.old == e.old || last.old >= 0 && e.old >= 0 {
			last.length += e.length
			return
		}
	}
	if len(u.entries) == cap(u.entries) && u.skipped > len(u.entries)/8 {
		u.entries, u.skipped = u.entries[:copy(u.entries, u.live())], 0
	}
	if u.entries = append(u.entries, e); len(u.live()) > u.limits.entries {
		u.dropOldest()
	}
}

func (u *undoLog) dropOldest() {
	e := &u.live()[0]
	if !u.isDurable(e) {
		u.forcedBytes += e.length
	}
	if e.old >= 0 {
		u.spool.dropUntil(e.old + e.length)
	}
	u.skipped, u.first = u.skipped+1, u.first+1
}

// dropDurable shortens the log as far as it can.
func (u *undoLog) dropDurable() {
	for len(u.live()) > 0 && u.isDurable(&u.live()[0]) {
		u.dropOldest()
	}
	if len(u.live()) == 0 {
		u.clear()
	}
}

func (u *undoLog) clear() {
	u.first, u.entries, u.skipped = u.next(), u.entries[:0], 0
	u.spool.reset()
}

func (u *undoLog) volatileBytes() (n int64) {
	for i := range u.live() {
		if e := &u.live()[i]; !u.isDurable(e) {
			n += e.length
		}
	}
	return n
}
