package modeltest

import (
	"encoding/json"
	"errors"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
	"flashemu/internal/sim/aging"
)

// awaitVerb waits for the last verb. They run one at a time, beside requests and aging,
// as the loop cannot see a goroutine wait for a lock.
func (h *history) awaitVerb() { h.await("a verb's answer", func() bool { return !h.verbRuns }) }

// start runs a verb off the loop, and then judge unless the process has crashed. That
// gets whether the host's disk may be to blame for an error.
func (h *history) start(what string, run func() error, judge func(err error, byHost bool)) {
	h.awaitVerb()
	h.disturb()
	h.verbRuns = true
	refusals := h.disk.refusals
	h.loop.Go(func() {
		err := run()
		if h.verbRuns = false; !h.disk.crashed {
			h.note("  %s ends: %v", what, err)
			judge(err, err != nil && (h.disk.refusals > refusals || h.diskHasFailed()))
		}
	})
}

func ask[A, R any](h *history, verb control.Verb[A, R], args A, judge func(answer R, err error, byHost bool)) {
	var answer R
	text, _ := json.Marshal(args)
	h.note("  %s %.100s", verb.Name, text)
	h.start(verb.Name, func() error {
		got, err := h.verbs[verb.Name](h.ctx, text, func(float64) {})
		answer, _ = got.(R)
		return err
	}, func(err error, byHost bool) { judge(answer, err, byHost) })
}

// excuse fails an error that has none.
func (h *history) excuse(what string, err error, excused bool) {
	if !excused {
		h.must(what, err)
	}
}

// save is the server's checkpoint of every 15 s.
func (h *history) save() {
	h.awaitVerb()
	before := h.counters
	h.start("save", func() error { return h.stack.Checkpoint(h.loop.Do) }, func(err error, byHost bool) {
		// A log that a full disk has stopped says so once more.
		if h.excuse("save", err, byHost || isArray(h) && errors.Is(err, device.ErrNoSpace)); err == nil && !isArray(h) {
			h.counters.saved = before.least
		}
	})
}

func (h *history) age() {
	h.ageUntil(pick(h, aging.Goal{Kind: aging.DriveWrites, Amount: 0.3}, aging.Goal{Kind: aging.DriveWrites, Amount: 2},
		aging.Goal{Kind: aging.Cycles, Amount: 5}, aging.Goal{Kind: aging.WornOut}))
}

func (h *history) ageUntil(goal aging.Goal) {
	h.await("the end of aging", func() bool { return !h.aging })
	plan := aging.Plan{Load: aging.DefaultLoad(), Factor: pick[float64](h, aging.Auto, 1, 8), Goal: goal}
	plan.Load.BlockSize = sector
	member := h.drawMember()
	h.note("  until %v", plan.Goal)
	h.disturb()
	h.aging, h.loadInUse = true, true
	h.counters.allowAging()
	h.loop.Go(func() {
		_, err := aging.Stack(h.ctx, h.stack, plan, member, aging.Hooks{Do: h.loop.Do})
		h.aging = false
		h.note("  age ends: %v", err)
		h.excuse("age", err, h.ctx.Err() != nil)
	})
}

func (h *history) drawMember() *int {
	if !isArray(h) {
		return nil
	}
	return new(h.IntN(len(h.stack.Drives)))
}

func (h *history) discard() {
	h.awaitVerb()
	h.discardRange(h.drawRange(h.stack.Size()))
}

func (h *history) discardRange(offset, length int64) {
	h.awaitVerb()
	r := &request{Request: device.Request{Op: device.Trim, Offset: offset, Length: length}, refusals: h.refusalsToShare()}
	h.beginChange(r)
	h.counters.begin(&r.Request, h.unit)
	ask(h, control.Discard, control.DiscardArgs{Ranges: []control.Range{{Offset: offset, Length: length}}}, func(_ control.None, err error, _ bool) {
		how := unknown
		if r.Err = err; h.ctx.Err() == nil {
			how = h.judge(r)
		}
		h.endChange(r, how)
		h.counters.end(&r.Request, h.unit, how)
	})
}

func (h *history) isReadOnly(err error) bool {
	return errors.Is(err, device.ErrReadOnly) && h.stat().State == result.WornOut
}

func (h *history) remap() {
	h.awaitVerb()
	units := h.stack.Size() / h.unit
	if units < 2 || !isBare(h) {
		return
	}
	n := 1 + h.Int64N(min(units/2, pick[int64](h, 3, 50, units)))
	src := h.Int64N(units - 2*n + 1)
	dst := src + n + h.Int64N(units-src-2*n+1)
	if h.oneIn(2) {
		src, dst = dst, src
	}
	h.move(control.RemapArgs{Dst: dst * h.unit, Src: src * h.unit, Length: n * h.unit})
}

func (h *history) move(args control.RemapArgs) {
	contents, inUse := h.contents.beginMove(args, sector), h.inUse.beginMove(args, h.unit)
	ask(h, control.Remap, args, func(_ result.Stat, err error, byHost bool) {
		h.excuse("remap", err, byHost || h.isReadOnly(err))
		how := applied
		if err != nil {
			how = refused
		}
		contents.durable, inUse.durable = !h.diskHasFailed(), !h.diskHasFailed()
		h.contents.end(contents, how)
		h.inUse.end(inUse, how)
	})
}

// shrink must succeed if the trim before it did, and nothing came between.
func (h *history) shrink() {
	h.awaitVerb()
	old := h.stack.Size()
	if old < 2*h.unit || !isBare(h) {
		return
	}
	size := (old/h.unit - h.Int64N(1+old/h.unit/4)) * h.unit
	if h.oneIn(4) {
		size = old
	} else if !h.oneIn(4) {
		h.discardRange(size, old-size)
		h.awaitVerb()
	}
	began := h.contents.beginRead()
	h.size = size
	ask(h, control.Shrink, control.ShrinkArgs{Size: size}, func(_ result.Stat, err error, byHost bool) {
		defer h.contents.endRead(began)
		if h.size = h.stack.Size(); err == nil {
			h.savedSize = size
		}
		h.excuse("shrink", err, byHost || h.isReadOnly(err) || usage.Is(err) && h.size == old && (h.loadInUse || h.mayBeInUse(size, old)))
		if err == nil && h.size != size {
			h.failf("a shrink to %d left the size at %d", size, h.size)
		}
		for cell := h.size / sector; cell < old/sector; cell++ {
			if !h.contents.allows(cell, began, 0) {
				h.failf("a shrink to %d dropped the data at byte %d", size, cell*sector)
			}
		}
	})
}

// mayBeInUse reports whether a unit of the range may have been, since the last flush.
func (h *history) mayBeInUse(offset, end int64) bool {
	return slices.ContainsFunc(h.inUse.cells[offset/h.unit:(end+h.unit-1)/h.unit], func(versions []version) bool {
		return slices.ContainsFunc(versions, func(v version) bool { return v.value == 1 })
	})
}

func (h *history) makeElastic() {
	ask(h, control.Elastic, control.None{}, func(_ result.Stat, err error, byHost bool) {
		h.elastic = h.elastic || err == nil
		h.excuse("elastic", err, byHost || usage.Is(err) && h.stack.Size()%h.unit != 0)
	})
}

// shrinkElastic must change nothing that hosts see.
func (h *history) shrinkElastic() {
	h.awaitVerb()
	v := h.stat().Volume
	segments, slots := h.stack.Size()/v.SegmentBytes, v.DriveBytes/v.SegmentBytes
	fewer := h.Int64N(1 + slots/3)
	if !h.oneIn(3) {
		h.discardRange(h.Int64N(segments-fewer+1)*v.SegmentBytes, fewer*v.SegmentBytes)
	}
	ask(h, control.Shrink, control.ShrinkArgs{Size: (slots - fewer) * v.SegmentBytes}, func(_ result.Stat, err error, byHost bool) {
		h.excuse("shrink", err, byHost || errors.Is(err, device.ErrNoSpace) || usage.Is(err) && h.loadInUse)
	})
}

func (h *history) retire() {
	if h.oneIn(3) {
		ask(h, control.Report, control.ReportArgs{Failed: h.oneIn(2)}, func(_ result.Stat, err error, byHost bool) { h.excuse("report", err, byHost) })
		return
	}
	args := pick(h, control.RetireArgs{RetryLimit: new(h.IntN(3) - 1)}, control.RetireArgs{RBER: new(pick(h, 0.00149, 0.0016, 0.05))})
	ask(h, control.Retire, args, func(_ result.Stat, err error, byHost bool) { h.excuse("retire", err, byHost || usage.Is(err)) })
}

// checkpoint is a flush, and a read of all sectors.
func (h *history) checkpoint() {
	h.awaitVerb()
	began := h.contents.beginRead()
	ask(h, control.Checkpoint, control.None{}, func(t control.Token, err error, byHost bool) {
		defer h.contents.endRead(began)
		if h.excuse("checkpoint", err, byHost && h.diskHasFailed()); err != nil {
			return
		}
		held := make([][]uint64, len(h.contents.cells))
		for cell := range held {
			held[cell] = h.contents.values(int64(cell), began)
		}
		h.checkpoints = append(h.checkpoints, checkpoint{t.Token, held})
		h.contents.durable = max(h.contents.durable, began)
	})
}

// A checkpoint has what each sector may hold at a token.
type checkpoint struct {
	token string
	held  [][]uint64
}

func (h *history) hasToken(c checkpoint) bool {
	return slices.Contains(h.stat().Memory.Checkpoints, c.token)
}

func (h *history) rollback() {
	if h.awaitVerb(); len(h.checkpoints) == 0 {
		return
	}
	to := pick(h, h.checkpoints[max(0, len(h.checkpoints)-3):]...)
	c, valid := h.contents.begin(true), h.hasToken(to)
	c.whole = true
	for cell, values := range to.held {
		h.contents.offer(c, int64(cell), values...)
	}
	ask(h, control.Rollback, control.Token{Token: to.token}, func(_ control.Token, err error, byHost bool) {
		switch {
		case err == nil && !valid:
			h.failf("a rollback to the expired %s succeeded", to.token)
		case err == nil:
			h.contents.end(c, applied)
		case usage.Is(err) && !h.hasToken(to):
			h.contents.end(c, refused)
		default:
			h.excuse("rollback", err, byHost && h.diskHasFailed())
			h.contents.end(c, unknown)
		}
	})
}
