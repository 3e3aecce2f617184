package modeltest

import (
	"slices"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/power"
	"flashemu/internal/result"
)

// canCut says that the stack is served with --power-loss, as every other one is.
func canCut(h *history) bool { return h.seed%2 == 1 }

// cutPower takes the emulated drive's power, and not the host's. A crash may meet it.
func (h *history) cutPower() {
	args := control.PowerCutArgs{Lose: pick(h, power.Choices...), Seed: h.Uint64()}
	h.awaitVerb()
	h.cutting = true
	h.counters.allowAging()
	h.counters.allowPieces()
	var cut result.PowerCut
	ask(h, control.PowerCut, args, func(answer result.PowerCut, err error, byHost bool) {
		cut = answer
		h.excuse("power-cut", err, byHost)
	})
	h.await("the end of a cut", func() bool { return !h.verbRuns && len(h.inFlight) == 0 })
	h.contents.crash(true)
	h.inUse.crash(true)
	h.cutting = false
	if cut.LostBytes > 0 {
		h.seen["cuts that lost data"]++
	}
	h.powerOn()
}

func (h *history) powerOn() {
	ask(h, control.PowerOn, control.PowerOnArgs{}, func(_ result.Stat, err error, byHost bool) {
		h.excuse("power-on", err, byHost || h.pastParity)
	})
	h.awaitVerb()
}

// cutMember may leave the rebuild to go on under the next steps.
func (h *history) cutMember() {
	h.awaitVerb()
	member := *h.drawMember()
	if h.spareParity() < 1 || h.disk.inTrouble() || h.diskHasFailed() || isOut(h.stat().Members[member]) {
		return
	}
	ask(h, control.PowerCut, control.PowerCutArgs{Member: &member}, func(_ result.PowerCut, err error, byHost bool) {
		h.excuse("power-cut", err, byHost || h.pastParity && usage.Is(err))
	})
	h.awaitVerb()
	if h.traffic(); slices.Contains(h.stat().Power.MembersOff, member) {
		h.powerOn()
	}
}
