package modeltest

import (
	"slices"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
)

func isOut(m result.Stat) bool { return m.Member.Failure != "" || m.Member.Rebuilt != nil }

// spareParity is how many more members any stripe could lose.
func (h *history) spareParity() int {
	stat := h.stat()
	return stat.Array.Level - 4 - len(slices.DeleteFunc(stat.Members, func(m result.Stat) bool { return !isOut(m) }))
}

// failMember prefers one that is worn out, and seldom goes past the parity.
func (h *history) failMember() {
	h.awaitVerb()
	member := slices.IndexFunc(h.stat().Members, func(m result.Stat) bool { return m.State == result.WornOut && m.Member.Failure == "" })
	if member < 0 {
		member = *h.drawMember()
	}
	if h.spareParity() < 1 && !isOut(h.stat().Members[member]) {
		if !h.oneIn(30) {
			return
		}
		h.pastParity = true
	}
	h.fail(member)
}

func (h *history) fail(member int) {
	ask(h, control.Fail, member, func(_ result.Stat, err error, byHost bool) {
		if h.excuse("fail", err, byHost); err == nil {
			h.failed[member] = true
		}
	})
}

// replace may leave the rebuild to go on under the next steps.
func (h *history) replace() {
	h.awaitVerb()
	if member := slices.IndexFunc(h.stat().Members, isOut); member >= 0 {
		h.replaceWith(control.Replacement{Member: member, Wait: h.oneIn(3)}, true)
	}
}

func (h *history) replaceWith(r control.Replacement, mayStall bool) {
	delete(h.failed, r.Member)
	wasRebuilding := h.stat().Members[r.Member].Member.Rebuilt != nil
	ask(h, control.Replace, r, func(_ control.Replaced, err error, byHost bool) {
		m := h.stat().Members[r.Member]
		tooLate := wasRebuilding && !isOut(m) && usage.Is(err)
		h.excuse("replace", err, h.pastParity || tooLate || mayStall && (byHost || m.State == result.WornOut || h.ctx.Err() != nil))
	})
}

func (h *history) scrub() {
	args := control.ScrubArgs{Check: h.oneIn(2), Wait: h.oneIn(2)}
	ask(h, control.Scrub, args, func(report result.Scrub, err error, byHost bool) {
		h.excuse("scrub", err, byHost || usage.Is(err) || h.ctx.Err() != nil)
		if report.Mismatched > 0 && !h.pastParity {
			h.failf("a scrub found parity that does not match: %+v", report)
		}
	})
}

// checkMembers fails an array that has failed a member by itself, or forgotten a failure.
func (h *history) checkMembers(stat result.Stat) {
	for i, m := range stat.Members {
		switch why := m.Member.Failure; {
		case why == "" && h.failed[i]:
			h.failf("member %d was failed, and is in use again", i)
		case why != "" && why != "was taken out on request" && why != "lost its power" && h.disk.failures == 0:
			h.failf("member %d %s", i, why)
		case m.Member.LostChunks > 0 && !h.pastParity:
			h.failf("member %d has lost %d chunks", i, m.Member.LostChunks)
		}
	}
}

// heal must succeed on any array within its parity: it replaces each member that is out
// or worn out, and then finds all parity right.
func (h *history) heal() {
	for !h.pastParity {
		members := h.stat().Members
		member := slices.IndexFunc(members, isOut)
		if member < 0 {
			member = slices.IndexFunc(members, func(m result.Stat) bool { return m.State == result.WornOut })
		}
		if member < 0 {
			break
		}
		sturdy, err := profile.Load(profile.Choice{Size: members[member].SizeBytes, Set: []string{"geometry.channels=1", "geometry.dies_per_channel=1", "ftl.overprovision=1"}})
		h.must("a new member", err)
		h.fail(member)
		h.awaitVerb()
		h.replaceWith(control.Replacement{Member: member, Profile: string(sturdy.TOML()), Wait: true}, false)
		h.awaitVerb()
	}
	h.await("the end of a scrub", func() bool { return !h.loop.turn() })
	ask(h, control.Scrub, control.ScrubArgs{Check: true, Wait: true}, func(report result.Scrub, err error, _ bool) {
		if !h.pastParity && (err != nil || report.Mismatched+report.Unreadable > 0 || report.Checked != report.Stripes) {
			h.failf("the last scrub gave %+v, %v", report, err)
		}
	})
}
