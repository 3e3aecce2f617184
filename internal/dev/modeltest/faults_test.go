package modeltest

import (
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
)

func (h *history) inject(f fault.Fault) {
	ask(h, control.Inject, f, func(_ []string, err error, _ bool) { h.must("fault", err) })
}

// slow injects a fault that changes only time and wear.
func (h *history) slow() {
	f := pick(h, fault.Fault{Kind: fault.Slow, Factor: 20}, fault.Fault{Kind: fault.SlowDie, Factor: 5},
		fault.Fault{Kind: fault.Stall, Stall: time.Millisecond, Every: 3 * time.Millisecond}, fault.Fault{Kind: fault.Retention, Days: 2})
	f.Member = h.drawMember()
	h.inject(f)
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
	h.awaitVerb()
	h.unreadable = []control.Range{{Offset: offset, Length: length}}
	h.traffic()
	h.drain()
	h.inject(fault.Fault{Kind: fault.Unreadable, Member: member, Clear: true})
	h.awaitVerb()
	h.unreadable = nil
}
