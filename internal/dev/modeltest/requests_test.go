package modeltest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/power"
	"flashemu/internal/result"
)

const mostInFlight = 24

// A request is one in flight, and how things stood when it began.
type request struct {
	device.Request
	began moment
	// contents and inUse are its changes in those ledgers.
	contents, inUse *change
	// mustFail is the error that it has to get, if any.
	mustFail error
	// unreadable is set if it has met such a range, and alone until it meets other work.
	unreadable, alone bool
	// pinned is set if a checkpoint may hold its data.
	pinned bool
	// ownRefusals is the disk's count when it began, and refusals is refusalsToShare.
	ownRefusals, refusals int
}

func (r *request) String() string {
	return fmt.Sprintf("#%d %v %d+%d (FUA %v, NoHole %v)", r.began, r.Op, r.Offset, r.Length, r.FUA, r.NoHole)
}

func (r *request) changes() bool { return r.Op != device.Read && r.Op != device.Flush }

func frees(r *device.Request) bool {
	return r.Op == device.Trim || r.Op == device.WriteZeroes && !r.NoHole
}

func overlap(a, b control.Range) bool {
	return a.Offset < b.Offset+b.Length && b.Offset < a.Offset+a.Length && a.Length > 0
}

// drawRange gives whole sectors, often whole powers of two.
func (h *history) drawRange(size int64) (offset, length int64) {
	grain := min(pick[int64](h, sector, sector, 4*kiB, h.unit, 64*kiB), size)
	grains := size / grain
	n := 1 + h.Int64N(min(grains, pick[int64](h, 1, 2, 8, 8, 40, 1+grains/4, grains)))
	if h.oneIn(10) {
		return pick(h, 0, size-n*grain), n * grain
	}
	return h.Int64N(grains-n+1) * grain, n * grain
}

func (h *history) drawRequest(offset, length int64) device.Request {
	op := pick(h, device.Read, device.Read, device.Read, device.Write, device.Write, device.Write, device.Write, device.Trim, device.WriteZeroes)
	return device.Request{Op: op, Offset: offset, Length: length, FUA: op != device.Read && h.oneIn(12), NoHole: op == device.WriteZeroes && h.oneIn(2)}
}

func (h *history) traffic() {
	for range 1 + h.IntN(12) {
		h.submit(h.drawRequest(h.drawRange(h.stack.Size())))
		h.pass(h.IntN(1<<h.IntN(6)) / 2)
	}
}

// hotSpot makes requests collide, and an adaptive array migrate.
func (h *history) hotSpot() {
	offset, length := h.drawRange(h.stack.Size())
	for range pick(h, 10, 10, 150) {
		within, n := h.drawRange(min(length, 16*kiB))
		h.submit(h.drawRequest(offset+within, n))
	}
}

func (h *history) badRequest() {
	size := h.stack.Size()
	r := pick(h, [2]int64{size, sector}, [2]int64{size - sector, 2 * sector}, [2]int64{1, sector}, [2]int64{0, sector - 1}, [2]int64{0, 0})
	h.submit(h.drawRequest(r[0], r[1]))
}

func (h *history) flush() { h.submit(device.Request{Op: device.Flush}) }

func (h *history) mapContents() { h.stack.Image.MapContents(time.Now().Add(time.Hour)) }

func (h *history) submit(what device.Request) {
	h.await("room for a request", func() bool { return len(h.inFlight) < mostInFlight })
	r := &request{Request: what, began: h.contents.beginRead(), ownRefusals: h.disk.refusals, refusals: h.refusalsToShare(), alone: h.idle()}
	if r.Op <= device.Write {
		r.Data = bytes.Repeat([]byte{0xee}, int(r.Length))
	}
	switch {
	case r.Offset+r.Length > h.stack.Size():
		r.mustFail = device.ErrRange
	case (r.Offset|r.Length)%sector != 0:
		r.mustFail = device.ErrInvalid
	case r.changes() && r.Length > 0 && overlap(h.unwritable, control.Range{Offset: r.Offset, Length: r.Length}):
		r.mustFail = device.ErrIO
	case r.changes():
		h.beginChange(r)
	case r.Op == device.Flush:
		r.inUse = h.inUse.begin(false)
	}
	h.disturb()
	r.unreadable = slices.ContainsFunc(h.unreadable, func(u control.Range) bool { return overlap(control.Range{Offset: r.Offset, Length: r.Length}, u) })
	h.inFlight = append(h.inFlight, r)
	r.Done = func(*device.Request) { h.completed(r) }
	h.note("  %v", r)
	h.counters.begin(&r.Request, h.unit)
	h.stack.Submit(&r.Request)
}

// disturb says that no request in flight is alone any more.
func (h *history) disturb() {
	for _, r := range h.inFlight {
		r.alone = false
	}
}

// beginChange gives each sector of a write a stamp of its own, or else zeros.
func (h *history) beginChange(r *request) {
	r.pinned = isMemory(h) && (h.verbRuns || len(h.stat().Memory.Checkpoints) > 0)
	r.contents, r.inUse = h.contents.begin(r.FUA), h.inUse.begin(r.FUA)
	zeros := r.Op != device.Write || h.oneIn(10)
	for at := int64(0); at < r.Length; at += sector {
		var stamp uint64
		if !zeros {
			stamp = uint64(r.began)<<40 | uint64((r.Offset+at)/sector)<<16 | h.Uint64N(1<<16)
		}
		if h.contents.offer(r.contents, (r.Offset+at)/sector, stamp); r.Data != nil {
			p := r.Data[at:][:sector]
			binary.LittleEndian.PutUint64(p, stamp)
			for n := 8; n < sector; n *= 2 {
				copy(p[n:], p[:n])
			}
		}
	}
	first, end, value := r.Offset/h.unit, (r.Offset+r.Length+h.unit-1)/h.unit, uint64(1)
	if frees(&r.Request) {
		if first, value = (r.Offset+h.unit-1)/h.unit, 0; r.Offset+r.Length < h.stack.Size() {
			end = (r.Offset + r.Length) / h.unit
		}
	}
	for unit := first; unit < end && r.Length > 0; unit++ {
		h.inUse.offer(r.inUse, unit, value)
	}
}

// completed answers a FLUSH or FUA after a sync of the image, as the pacer does.
func (h *history) completed(r *request) {
	if r.Err != nil || r.Op != device.Flush && !r.FUA || !h.plan.image {
		h.answered(r)
		return
	}
	h.loop.Go(func() {
		r.Err = h.stack.Image.Sync()
		_ = h.loop.Post(func() { h.answered(r) }) // The loop outlasts all requests.
	})
}

func (h *history) answered(r *request) {
	i := slices.Index(h.inFlight, r)
	if i < 0 {
		h.failf("%v was answered twice", r)
	}
	if h.inFlight = slices.Delete(h.inFlight, i, i+1); h.disk.crashed {
		return
	}
	h.note("  #%d ends: %v", r.began, r.Err)
	how := h.judge(r)
	h.counters.end(&r.Request, h.unit, how)
	h.seen["requests"]++
	switch {
	case r.mustFail != nil:
	case r.changes():
		h.endChange(r, how)
	case r.Op == device.Flush:
		if h.inUse.end(r.inUse, refused); r.Err == nil {
			h.contents.durable, h.inUse.durable = max(h.contents.durable, r.began), max(h.inUse.durable, r.inUse.began)
		}
	case r.Err == nil:
		h.compare(r.String(), r.Offset, r.Data, r.began)
	}
	h.contents.endRead(r.began)
}

func (h *history) endChange(r *request, how outcome) {
	h.contents.end(r.contents, how)
	h.inUse.end(r.inUse, how)
}

// judge fails an answer that the manual does not allow, and says what it means.
func (h *history) judge(r *request) outcome {
	is := func(target error) bool { return errors.Is(r.Err, target) }
	switch {
	case is(power.ErrOff) && h.cutting:
		return unknown
	case r.mustFail != nil && !is(r.mustFail):
		h.failf("%v gave %v, and should give %v", r, r.Err, r.mustFail)
	case r.Err == nil && r.Op == device.Read && r.unreadable && r.alone && !isArray(h):
		h.failf("%v read a range that is unreadable", r)
	case r.Err == nil:
		return applied
	case r.mustFail != nil, is(device.ErrRange) && r.Offset+r.Length > h.stack.Size():
		return refused
	case is(device.ErrReadOnly) && r.changes() && !isVariant(h) && (!r.alone || h.stat().State == result.WornOut || h.pastParity):
		h.seen["refused as read-only"]++
		return refused
	case is(device.ErrNoSpace) && h.disk.refusals > r.refusals && h.needsRoom(r):
		h.seen["ENOSPC from the host"]++
		return unknown
	case is(device.ErrNoSpace) && r.changes() && !frees(&r.Request) && isVariant(h) && (!r.alone || h.isFull(r)):
		h.seen["ENOSPC from the drive"]++
		return refused
	case is(device.ErrIO) && r.Op == device.Read && r.unreadable && !isArray(h):
		return unknown
	case is(device.ErrIO) && (h.pastParity || r.Op != device.Read && h.diskHasFailed()):
		h.seen["EIO"]++
		return unknown
	}
	h.failf("%v failed: %v", r, r.Err)
	return unknown
}

// refusalsToShare gives the count after which the disk's refusals may fail a new request.
// On an array it may wait for an earlier one's try at finishing a write to its stripe.
func (h *history) refusalsToShare() int {
	if isArray(h) && len(h.inFlight) > 0 {
		return h.inFlight[0].ownRefusals
	}
	return h.disk.refusals
}

// needsRoom reports whether the manual lets r fail on a full host disk.
func (h *history) needsRoom(r *request) bool {
	return r.changes() && (!frees(&r.Request) || isArray(h) || r.pinned)
}

// isFull reports whether a variant drive may lack the room for r.
func (h *history) isFull(r *request) bool {
	stat := h.stat()
	if v := stat.Volume; v != nil && v.PlacedBytes+r.Length+2*v.SegmentBytes > v.DriveBytes && v.DriveBytes < stat.SizeBytes {
		return true
	}
	return stat.State == result.WornOut || stat.Variant.InUseBytes+int64(len(r.inUse.cells))*h.unit > stat.Variant.WriteLimitBytes
}

// compare checks the bytes of a read that began at a moment.
func (h *history) compare(what string, offset int64, data []byte, began moment) {
	for cell := offset / sector; len(data) > 0; cell, data = cell+1, data[sector:] {
		stamp := binary.LittleEndian.Uint64(data)
		if whole := bytes.Equal(data[:sector-8], data[8:sector]); !whole || !h.contents.allows(cell, began, stamp) {
			h.failf("%s found %v at byte %d (whole: %v), and should find one of %v", what, stamps(stamp), cell*sector, whole, stamps(h.contents.values(cell, began)...))
		}
		if !h.diskHasFailed() { // What it shows then may not be what it has stored.
			h.contents.settle(cell, began, stamp)
		}
	}
}

// stamps names the writes that they came from.
func stamps(values ...uint64) (names []string) {
	for _, v := range values {
		if v == 0 {
			names = append(names, "zeros")
		} else {
			names = append(names, fmt.Sprintf("#%d@%d", v>>40, v>>16&(1<<24-1)*sector))
		}
	}
	return names
}
