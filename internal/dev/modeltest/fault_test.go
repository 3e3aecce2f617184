package modeltest

import (
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
)

func (h *history) inject(f fault.Fault) {
	ask(h, control.Inject, f, func(_ []string, err error, _ bool) { h.must("fault", err) })
	h.awaitVerb()
}

// drawPlace gives a member, or nil for the top device.
func (h *history) drawPlace() *int {
	if h.oneIn(3) {
		return nil
	}
	return h.drawMember()
}

// slow injects a fault that changes only time, order and wear.
func (h *history) slow() {
	f := pick(h, fault.Fault{Kind: fault.Slow, Factor: 20}, fault.Fault{Kind: fault.SlowDie, Factor: 5},
		fault.Fault{Kind: fault.Stall, Stall: time.Millisecond, Every: 3 * time.Millisecond}, fault.Fault{Kind: fault.Retention, Days: 2},
		fault.Fault{Kind: fault.Delay, Share: 0.3, Delay: 2 * time.Millisecond})
	f.Member = h.drawPlace()
	h.inject(f)
}

// hang holds a few requests, which a power cut may then meet.
func (h *history) hang() {
	h.drain()
	if h.disk.onCrash != nil {
		return // Only a server that stops in good order lifts its faults.
	}
	h.inject(fault.Fault{Kind: fault.Hang, Member: h.drawPlace()})
	if h.traffic(); canCut(h) && h.oneIn(2) {
		h.cutPower()
	}
	h.inject(fault.Fault{Kind: fault.Hang, Clear: true})
}

// makeUnreadable has a range unreadable for some traffic.
func (h *history) makeUnreadable() {
	h.drain()
	member, size := h.drawMember(), h.stack.Size()
	if member != nil {
		h.pastParity, size = h.pastParity || h.spareParity() < 1, h.stack.Drives[*member].Size()
	}
	offset, length := h.drawRange(size)
	h.inject(fault.Fault{Kind: fault.Unreadable, Member: member, Offset: offset, Length: length})
	h.unreadable = []control.Range{{Offset: offset, Length: length}}
	h.traffic()
	h.drain()
	h.inject(fault.Fault{Kind: fault.Unreadable, Member: member, Clear: true})
	h.unreadable = nil
}

// makeUnwritable has a range refuse changes for some traffic.
func (h *history) makeUnwritable() {
	h.drain()
	offset, length := h.drawRange(h.stack.Size())
	h.inject(fault.Fault{Kind: fault.WriteError, Offset: offset, Length: length})
	h.unwritable = control.Range{Offset: offset, Length: length}
	h.traffic()
	h.drain()
	h.inject(fault.Fault{Kind: fault.WriteError, Clear: true})
	h.unwritable = control.Range{}
}
