package raid

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

// stop kills the process, or takes the host's power too.
func (h *history) stop(power bool) {
	for _, r := range h.inFlight {
		if r.Op != device.Read {
			h.uncertain = append(h.uncertain, r)
		}
	}
	h.inFlight = nil
	if power {
		h.host.losePower(h.random)
		h.uncertain, h.unflushed = append(h.uncertain, h.unflushed...), nil
	}
}

func (h *history) crash() {
	if h.wal == nil {
		return
	}
	h.host.pages = h.random.IntN(1 << (4 + h.random.IntN(7)))
	h.traffic(h.random.IntN(60))
	for !h.host.killed && h.queue.Step() {
	}
	h.tally()
	for h.stop(h.random.IntN(3) > 0); h.random.IntN(3) == 0; h.stop(h.random.IntN(2) == 0) { // Also during recovery.
		h.host.pages, h.host.killed = h.random.IntN(1<<(3+h.random.IntN(6))), false
		if err := h.open(); !h.host.killed {
			must(h.t, err)
		}
	}
	before := slices.Clone(h.want)
	// A member may fail to come back up, if the array on the disk can spare it.
	i := h.random.IntN(len(h.drives))
	lost, failing := h.drives[i], slices.ContainsFunc(h.drives, func(d *fakeDrive) bool { return d != nil && d.writeErr != nil })
	if h.random.IntN(3) == 0 && !failing {
		h.drives[i] = nil
	}
	if h.reopen() != nil {
		h.drives[i] = lost
		must(h.t, h.reopen())
	}
	h.resolve()
	h.expect(h.want)
	if !bytes.Equal(before, h.want) {
		h.seen.undone++
	}
	h.sync()
}

// wearOut has a member refuse writes from a moment when some are in flight.
func (h *history) wearOut(i int) {
	h.worn, h.drives[i].writeErr = true, device.ErrReadOnly
	if h.random.IntN(2) == 0 {
		h.members[i].drive = wearGauge{drive: h.drives[i]}
	}
	h.traffic(20)
	if h.drain(); h.members[i].failed() {
		h.t.Fatalf("worn-out member %d %s", i, h.members[i].Failure)
	}
	h.expect(h.want)
	must(h.t, h.Fail(i))
	h.sync()
	h.worn = false
}

func (h *history) fillDisk() {
	h.drain()
	free := h.host.free
	h.host.full, h.host.free = true, free*h.random.Int64N(2)
	h.traffic(20)
	h.drain()
	h.resolve()
	if h.random.IntN(3) == 0 {
		h.crash()
	}
	h.queue.Run()
	h.host.full, h.host.free = false, free
	h.Resume()
}

// The write hole: a write beside data that only parity holds, and the checkpoint after
// it, cut at every page.
func TestCrashAtEveryPointOfADegradedWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		level := rapid.IntRange(5, 6).Draw(t, "level")
		shape := Shape{level, level - 1, 8 * kiB, Static}
		failed := rapid.SliceOfNDistinct(rapid.IntRange(0, shape.Width-1), 0, level-4, rapid.ID).Draw(t, "failed")
		before := rapid.IntRange(0, len(failed)).Draw(t, "failed before the kill")
		offset := rapid.Int64Range(0, 47).Draw(t, "sector") * sector
		length := rapid.Int64Range(1, 48).Draw(t, "sectors") * sector
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		for pages, killed := 0, true; killed; pages++ {
			h := &history{rig: newRig(t, shape, equal(shape.Width, 16*kiB), Options{}), random: random}
			h.want = h.fill()
			h.emptyLog()
			h.host.mayLosePower = true
			for _, i := range failed[:before] {
				must(t, h.Fail(i))
			}
			h.host.pages = pages
			r := &device.Request{Op: device.Write, Offset: offset, Length: length, Data: noise(2, length)}
			h.inFlight, r.Done = append(h.inFlight, r), h.answered
			h.Submit(r)
			h.queue.Run()
			h.emptyLog()
			killed = h.host.killed
			h.stop(random.IntN(4) > 0)
			for _, i := range failed[before:] {
				h.drives[i] = nil
			}
			must(t, h.reopen())
			h.resolve()
			h.heal()
		}
	})
}
