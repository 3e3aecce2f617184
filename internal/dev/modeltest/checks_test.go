package modeltest

import (
	"encoding/binary"
	"math"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

// check waits until no request or verb runs, and compares all that can be seen.
func (h *history) check() {
	h.drain()
	for i, d := range h.stack.Drives {
		if isMemory(h) || isArray(h) {
			h.await("an idle drive", func() bool { return !h.loop.turn() })
		}
		if err := d.Check(); err != nil {
			h.failf("the FTL of drive %d: %v", i, err)
		}
	}
	stat := h.stat()
	h.counters.check(h, stat)
	h.checkMembers(stat)
	h.checkHoles()
	h.checkContents()
	if !isArray(h) && !isMemory(h) {
		h.checkInUse()
	}
	h.checkWornOut()
}

func (h *history) checkContents() {
	if len(h.unproven) > 0 {
		r := &device.Request{Op: device.Read, Length: h.stack.Size(), Data: make([]byte, h.stack.Size())}
		r.Done = func(*device.Request) { h.proveWhole(r) }
		h.counters.begin(r, h.unit)
		h.stack.Submit(r)
		h.await("a read", func() bool { return len(h.unproven) == 0 })
	}
	piece := h.stack.Size()
	if h.pastParity {
		piece = h.plan.Array.Chunk // Some may still be read.
	}
	for at := int64(0); at < h.stack.Size(); at += piece {
		h.submit(device.Request{Op: device.Read, Offset: at, Length: piece})
	}
	h.drain()
}

// proveWhole holds a remap or a rollback that a crash cut short to all or nothing.
func (h *history) proveWhole(all *device.Request) {
	h.must("a read after a crash", all.Err)
	h.counters.end(all, h.unit, applied)
	for _, c := range h.unproven {
		h.contents.complete(c, func(cell int64) uint64 { return binary.LittleEndian.Uint64(all.Data[cell*sector:]) })
	}
	h.unproven = nil
}

func (h *history) checkExport(s *stack.Stack) {
	r := &device.Request{Op: device.Read, Length: s.Size(), Data: make([]byte, s.Size()), Done: func(*device.Request) {}}
	s.Submit(r)
	s.Queue.Run()
	if h.excuse("export", r.Err, h.pastParity); r.Err == nil {
		h.compare("export", 0, r.Data, h.contents.tick())
	}
}

func (h *history) checkHoles() {
	for at, size := int64(0), h.stack.Size(); at < size; {
		length, hole := h.stack.Extent(at, size-at)
		if length <= 0 || length > size-at || length%sector != 0 {
			h.failf("the extent at %d has %d bytes", at, length)
		}
		if hole {
			h.compare("a hole", at, make([]byte, length), h.contents.tick())
		}
		at += length
	}
}

// checkInUse follows checkContents. A unit with data must be mapped, and a variant drive
// must know which units are in use.
func (h *history) checkInUse() {
	d, stat, now := h.stack.Drives[0], h.stat(), h.inUse.tick()
	l2p, _ := private.Of(d).Map()
	h.loadInUse = h.loadInUse && (!isVariant(h) || stat.State == result.WornOut || stat.Variant.InUseBytes > 0)
	var least, most int64
	for unit := int64(0); unit*h.unit < h.stack.Size(); unit++ {
		offset, length, hasData := unit*h.unit, min(h.unit, h.stack.Size()-unit*h.unit), false
		for cell := offset / sector; cell < (offset+length)/sector; cell++ {
			hasData = hasData || !h.contents.allows(cell, h.contents.now, 0)
		}
		if hasData {
			least += length
		}
		if h.inUse.allows(unit, now, 1) {
			most += h.unit
		}
		if stat.Volume != nil || h.disk.failures > 0 {
			continue
		}
		if hasData && l2p[unit] == 0 && h.disk.refusals == 0 {
			h.failf("the unit at byte %d holds data, and is not mapped", offset)
		}
		if stat.Variant != nil {
			h.checkUnit(unit, private.Of(d).InUse(offset, length) > 0, hasData)
		}
	}
	if v := stat.Variant; v != nil && h.disk.failures == 0 && (v.InUseBytes < least || v.InUseBytes > most && !h.loadInUse) {
		h.failf("%d bytes are in use, and %d to %d should be", v.InUseBytes, least, most)
	}
}

func (h *history) checkUnit(unit int64, inUse, hasData bool) {
	value, now := uint64(0), h.inUse.tick()
	if inUse {
		value = 1
	}
	switch {
	case inUse && h.loadInUse, h.lostVolume && !inUse && !hasData:
	case hasData && !inUse || !h.inUse.allows(unit, now, value):
		h.failf("the unit at byte %d: in use %v, with data %v, and should be one of %v", unit*h.unit, inUse, hasData, h.inUse.values(unit, now))
	default:
		h.inUse.settle(unit, now, value)
	}
}

// checkWornOut has a stack that says so refuse a write.
func (h *history) checkWornOut() {
	if h.stat().State != result.WornOut || h.pastParity {
		return
	}
	h.seen["worn out"]++
	if !isVariant(h) && !h.stack.ReadOnly() {
		h.failf("a worn-out stack is not read-only")
	}
	h.submit(device.Request{Op: device.Write, Length: sector})
	r := h.inFlight[0]
	if h.drain(); r.Err == nil {
		h.failf("a worn-out stack took a write")
	}
}

// The counters that are followed.
const (
	reads = iota
	writes
	flushes
	bytesRead
	bytesWritten
	bytesTrimmed
	// programmed is the flash that the host's writes take.
	programmed
	counterKinds
)

var counterNames = [counterKinds]string{"reads", "writes", "flushes", "bytes read", "bytes written", "bytes trimmed", "bytes programmed for the host"}

type tally [counterKinds]int64

// counters bound those of stat. After a crash they may go back to saved.
type counters struct{ least, most, saved tally }

// counts gives the least and the most that a request adds if it is applied.
func counts(r *device.Request, unit int64) (least, most tally) {
	switch {
	case r.Op == device.Flush:
		most[flushes] = 1
	case r.Op == device.Read:
		most[reads], most[bytesRead] = 1, r.Length
	case frees(r):
		most[bytesTrimmed] = r.Length
	default:
		most[writes], most[bytesWritten] = 1, r.Length
		most[programmed] = ((r.Offset+r.Length+unit-1)/unit - r.Offset/unit) * unit
	}
	if r.Length > 0 || r.Op == device.Flush {
		least = most
	}
	if r.Op == device.WriteZeroes && !r.NoHole {
		most[programmed] = 2 * unit // Its two ends may be rewritten.
	}
	return least, most
}

func (t *tally) add(other tally, times int64) {
	for i := range t {
		t[i] += times * other[i]
	}
}

func (c *counters) begin(r *device.Request, unit int64) {
	_, most := counts(r, unit)
	c.most.add(most, 1)
}

func (c *counters) end(r *device.Request, unit int64, how outcome) {
	switch least, most := counts(r, unit); how {
	case applied:
		c.least.add(least, 1)
	case refused:
		c.most.add(most, -1)
	}
}

// allowAging lifts the bounds of what aging adds to, until the next check.
func (c *counters) allowAging() {
	c.most[writes], c.most[bytesWritten], c.most[programmed] = math.MaxInt64/2, math.MaxInt64/2, math.MaxInt64/2
}

// allowPieces lifts the bounds of what an elastic volume changes, until the next check.
func (c *counters) allowPieces() {
	for _, i := range []int{reads, writes, bytesRead, bytesTrimmed, programmed} {
		c.least[i], c.saved[i], c.most[i] = 0, 0, math.MaxInt64/2
	}
}

func (c *counters) crashed() { c.least = c.saved }

// opened starts flash memory's counters again. An array may have lost what aging wrote
// to a member that it was replacing.
func (c *counters) opened(h *history) {
	if isMemory(h) {
		*c = counters{}
	} else if slices.ContainsFunc(h.stat().Members, isOut) {
		c.least[bytesWritten], c.saved[bytesWritten] = 0, 0
	}
}

func (c *counters) check(h *history, s result.Stat) {
	got := tally{s.HostReads, s.HostWrites, s.Flushes, s.HostBytesRead, s.HostBytesWritten, s.HostBytesTrimmed, s.FlashBytesByCause.Host}
	followed := []int{reads, writes, flushes, bytesRead, bytesWritten, bytesTrimmed, programmed}
	switch {
	case s.Array != nil:
		followed = followed[:programmed]
	case s.Volume != nil: // Its drive sees pieces of requests, and nothing of those that have no slot.
		followed = []int{flushes, bytesWritten}
	case s.Memory != nil:
		followed, got[bytesRead] = []int{bytesRead}, s.Memory.BytesRead
	}
	for i := range got {
		if slices.Contains(followed, i) && (got[i] < c.least[i] || got[i] > c.most[i]) {
			h.failf("stat counts %d %s, and should count %d to %d", got[i], counterNames[i], c.least[i], c.most[i])
		}
	}
	c.least, c.most = got, got
}
