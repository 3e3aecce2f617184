package nvmm

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

// A history is a volume beside plain copies. Every sector is filled with one byte,
// so a copy has a byte for each.
type history struct {
	*rig
	t      *rapid.T
	random *rand.Rand
	now    []byte
	// others has what else each sector may hold after a kill, because a request for
	// it is unanswered, and unsynced what it may hold after a loss of power.
	others, unsynced [][]byte
	copies           []plainCopy
	// target is the copy of a rollback under way.
	target *plainCopy
	stamp  byte
}

type plainCopy struct {
	token   Token
	sectors []byte
}

func TestHistoriesMatchPlainCopies(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := config(0, 0)
		c.SegmentSize = sector << rapid.IntRange(0, 4).Draw(t, "segment")
		c.Size = sector * rapid.Int64Range(8, 160).Draw(t, "sectors")
		c.History = rapid.SampledFrom([]float64{0.05, 0.3, 1, 3}).Draw(t, "history")
		c.Ways, c.WritebackBuffer = rapid.IntRange(1, 4).Draw(t, "ways"), rapid.IntRange(1, 8).Draw(t, "buffer")
		c.CacheSize = c.SegmentSize * int64(c.Ways*rapid.IntRange(3, 8).Draw(t, "sets"))
		c.Prefetch = rapid.IntRange(0, 2).Draw(t, "prefetch")
		n := c.Size / sector
		h := &history{rig: newRig(t, c, newHost(c)), t: t, random: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
			now: make([]byte, n), others: make([][]byte, n), unsynced: make([][]byte, n)}
		steps := []func(){h.change, h.change, h.change, h.takeCheckpoint, h.takeCheckpoint, h.goBack, h.flush, h.fillHost, h.rest}
		for range rapid.IntRange(20, 80).Draw(t, "steps") {
			h.maybeCrashing(steps[h.random.IntN(len(steps))])
			h.check()
		}
		for _, c := range slices.Backward(h.copies) {
			h.must(h.rollback(c.token))
			if got := h.sectors(); !bytes.Equal(got, c.sectors) {
				t.Fatalf("%s gives\n%v, and not\n%v", c.token, got, c.sectors)
			}
		}
	})
}

// sectors reads the volume.
func (h *history) sectors() (got []byte) {
	for s := range slices.Chunk(h.all(), sector) {
		if bytes.Count(s, s[:1]) != sector {
			h.t.Fatalf("sector %d is torn", len(got))
		}
		got = append(got, s[0])
	}
	return got
}

// submit starts a change of some sectors.
func (h *history) submit(from, to int, done func(error)) {
	r := &device.Request{Offset: int64(from) * sector, Length: int64(to-from) * sector, FUA: h.random.IntN(8) == 0, NoHole: h.random.IntN(2) == 0}
	r.Op = []device.Op{device.Write, device.Write, device.Write, device.Trim, device.WriteZeroes}[h.random.IntN(5)]
	var value byte
	if r.Op == device.Write {
		h.stamp = h.stamp%255 + 1
		value, r.Data = h.stamp, bytes.Repeat([]byte{h.stamp}, int(r.Length))
	}
	for i := from; i < to; i++ {
		h.others[i] = append(h.others[i], value)
	}
	r.Done = func(r *device.Request) {
		if r.Err == nil {
			for i := from; i < to; i++ {
				h.now[i], h.others[i], h.unsynced[i] = value, nil, append(h.unsynced[i], h.now[i])
			}
			if r.FUA {
				h.host.syncTo(h.host.synced + len(h.host.unsynced))
				clear(h.unsynced[from:to])
			}
		}
		done(r.Err)
	}
	h.Submit(r)
}

// change has several requests in flight, and perhaps a checkpoint among them.
func (h *history) change() {
	left, n := 0, len(h.now)
	before, amid := slices.Clone(h.now), h.random.IntN(3) == 0
	for from := h.random.IntN(n); from < n && left < 6; from += h.random.IntN(n) {
		to := min(n, from+1+h.random.IntN(1+h.random.IntN(n)))
		left++
		h.submit(from, to, func(err error) { h.must(err); left-- })
		for i := from; i < to && amid; i++ {
			before[i] = h.others[i][0]
		}
		if from = to; amid {
			amid = false
			left++
			h.Checkpoint(func(token Token, err error) {
				h.must(err)
				h.copies = append(h.copies, plainCopy{token, before})
				left--
			})
		}
	}
	h.until(func() bool { return left == 0 })
}

// fillHost has a write fail for lack of room on the host, which must spoil nothing.
func (h *history) fillHost() {
	h.queue.Run()
	from := h.random.IntN(len(h.now))
	to := min(len(h.now), from+1+h.random.IntN(20))
	if int64(h.table.end()-h.table.head) < int64(to-from)+1 {
		return // An expiry would write the header, which needs no room.
	}
	h.host.skip, h.host.full = h.random.IntN(4), 1
	done := false
	h.submit(from, to, func(err error) {
		if done = true; err != nil && !errors.Is(err, device.ErrNoSpace) {
			h.t.Fatalf("%v", err)
		}
	})
	h.host.full = 0
	h.until(func() bool { return done })
	h.accept(false)
}

func (h *history) takeCheckpoint() {
	h.copies = append(h.copies, plainCopy{h.checkpoint(), slices.Clone(h.now)})
	clear(h.unsynced)
}

func (h *history) goBack() {
	if len(h.copies) == 0 {
		return
	}
	h.target = new(h.copies[h.random.IntN(len(h.copies))])
	copied := h.host.contents.written
	h.must(h.rollback(h.target.token))
	if h.host.contents.written != copied {
		h.t.Fatalf("the rollback wrote contents")
	}
	h.wentBack()
}

func (h *history) wentBack() {
	h.copies = h.copies[:1+slices.IndexFunc(h.copies, func(c plainCopy) bool { return c.token == h.target.token })]
	copy(h.now, h.target.sectors)
	clear(h.unsynced)
	h.target = nil
}

func (h *history) flush() {
	h.must(h.do(device.Flush, 0, 0, nil))
	if dirty := h.Stats().DirtyBytes; dirty != 0 {
		h.t.Fatalf("%d bytes are dirty after a flush", dirty)
	}
	h.host.syncTo(h.host.synced + len(h.host.unsynced))
	clear(h.unsynced)
}

// rest lets the sweeper finish.
func (h *history) rest() { h.queue.Run() }

func survives(step func()) (ok bool) {
	defer func() {
		if p := recover(); p != nil && p != (killed{}) {
			panic(p)
		}
	}()
	step()
	return true
}

func (h *history) maybeCrashing(step func()) {
	if h.random.IntN(4) > 0 {
		step()
		return
	}
	h.host.killAfter = 1 + h.random.IntN(1+h.random.IntN(60))
	survives(step)
	h.host.full = 0
	power := false
	for opened := false; !opened; { // It may die again as it opens.
		if h.random.IntN(3) == 0 {
			h.host.losePower(h.random)
			power = true
		}
		h.host.killAfter = h.random.IntN(12)
		opened = survives(func() { h.must(h.reopen()) })
	}
	h.host.killAfter = 0
	if h.target != nil && bytes.Equal(h.sectors(), h.target.sectors) && slices.Index(h.Stats().Checkpoints, h.target.token) == len(h.table.checkpoints)-1 {
		h.wentBack()
	}
	h.target = nil
	h.accept(power)
	clear(h.unsynced)
}

// accept takes what the volume holds, if it is among what it may.
func (h *history) accept(power bool) {
	for i, got := range h.sectors() {
		if got != h.now[i] && !slices.Contains(h.others[i], got) && (!power || !slices.Contains(h.unsynced[i], got)) {
			h.t.Fatalf("sector %d holds %d, and not %d or %v; power lost: %v", i, got, h.now[i], h.others[i], power)
		}
		h.now[i], h.others[i], h.unsynced[i] = got, nil, append(h.unsynced[i], h.now[i])
	}
}

func (h *history) check() {
	if h.random.IntN(3) == 0 { // A read of everything also empties the cache.
		h.accept(false)
	}
	live := h.Stats().Checkpoints
	for len(h.copies) > 0 && !slices.Contains(live, h.copies[0].token) {
		if len(live) == 0 && h.config.History >= 1 {
			h.t.Fatalf("the newest checkpoint has expired")
		}
		if err := h.rollback(h.copies[0].token); !errors.Is(err, ErrToken) {
			h.t.Fatalf("an expired token gives %v", err)
		}
		h.copies = h.copies[1:]
	}
	for _, c := range h.copies {
		if !slices.Contains(live, c.token) {
			h.t.Fatalf("%s has gone before an older checkpoint", c.token)
		}
	}
	seen := map[slot]bool{}
	for s := range h.table.current {
		seen[h.table.slotOf(segment(s))] = true
	}
	for p := h.table.tail; p < h.table.end(); p++ {
		seen[h.table.slotAt(p)] = true
	}
	if int64(len(seen))*h.config.SegmentSize != h.config.DriveSize() {
		h.t.Fatalf("only %d slots are accounted for", len(seen))
	}
}
