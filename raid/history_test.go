package raid

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

const sector = device.SectorSize

// A history drives an array at random and holds it against a byte array.
type history struct {
	*rig
	random *rand.Rand
	want   []byte
	// uncertain has the writes that failed or were cut short. Each of their sectors
	// may be old or new.
	uncertain []*device.Request
	inFlight  []*device.Request
	hot       []int64
	seen      *Counters
}

func (h *history) request() *device.Request {
	size, n := h.shape.Chunk, h.random.Int64N
	ops := []device.Op{device.Read, device.Read, device.Read, device.Write, device.Write, device.Write, device.Trim, device.WriteZeroes}
	r := &device.Request{Op: ops[n(8)], FUA: n(8) == 0, NoHole: n(2) == 0, Offset: n(h.Size()/sector) * sector}
	switch n(8) {
	case 0:
		r.Length = (1 + n(4*h.slots*size/sector)) * sector
	case 1:
		r.Offset -= r.Offset % (h.slots * size)
		r.Length = (1 + n(4)) * h.slots * size
	case 2:
		r.Length = (1 + n(size/sector)) * sector
	case 3:
		r.Offset, r.Length = h.hot[n(int64(len(h.hot)))]*size+n(size/sector)*sector, sector
	default:
		r.Offset, r.Length = h.hot[n(int64(len(h.hot)))]*size, size
	}
	r.Length = min(r.Length, h.Size()-r.Offset)
	if r.Op <= device.Write {
		r.Data = make([]byte, r.Length)
		for i := 0; i < len(r.Data); i += 128 {
			binary.LittleEndian.PutUint64(r.Data[i:], h.random.Uint64())
		}
	}
	return r
}

func clash(a, b *device.Request) bool {
	return (a.Op != device.Read || b.Op != device.Read) && a.Offset < b.Offset+b.Length && b.Offset < a.Offset+a.Length
}

func written(r *device.Request) []byte {
	if r.Op == device.Write {
		return r.Data
	}
	return make([]byte, r.Length)
}

func (h *history) answered(r *device.Request) {
	if h.host.killed {
		return
	}
	h.inFlight = slices.DeleteFunc(h.inFlight, func(other *device.Request) bool { return other == r })
	switch want := h.want[r.Offset:][:r.Length]; {
	case r.Op != device.Read && h.host.full && errors.Is(r.Err, device.ErrNoSpace):
		h.uncertain = append(h.uncertain, r)
	case r.Err != nil:
		h.t.Fatalf("%v of %d at %d: %v", r.Op, r.Length, r.Offset, r.Err)
	case r.Op != device.Read:
		copy(want, written(r))
	case !bytes.Equal(r.Data, want):
		h.t.Fatalf("read of %d at %d gave wrong bytes", r.Length, r.Offset)
	}
}

// traffic submits n requests that do not clash, and leaves some in flight.
func (h *history) traffic(n int) {
	for ; n > 0 && !h.host.killed; n-- {
		r := h.request()
		clashes := func(other *device.Request) bool { return clash(r, other) }
		if !slices.ContainsFunc(h.inFlight, clashes) && !slices.ContainsFunc(h.uncertain, clashes) {
			r.Done = h.answered
			h.inFlight = append(h.inFlight, r)
			h.Submit(r)
		}
		for steps := h.random.IntN(12); steps > 0 && !h.host.killed && h.queue.Step(); steps-- {
		}
	}
}

func (h *history) drain() {
	for len(h.inFlight) > 0 {
		if !h.queue.Step() {
			h.t.Fatalf("%d requests were never answered", len(h.inFlight))
		}
	}
}

// resolve reads what is uncertain. From then on it must not change.
func (h *history) resolve() {
	for _, r := range h.uncertain {
		got, old, updated := h.read(r.Offset, r.Length), h.want[r.Offset:][:r.Length], written(r)
		for i := 0; i < len(got); i += sector {
			if s := got[i : i+sector]; !bytes.Equal(s, old[i:i+sector]) && !bytes.Equal(s, updated[i:i+sector]) {
				h.t.Fatalf("the sector at %d is neither old nor new", r.Offset+int64(i))
			}
		}
		copy(old, got)
	}
	h.uncertain = nil
}

func (h *history) tally() {
	c := h.count
	h.seen.Promotions += c.Promotions
	h.seen.Demotions += c.Demotions
	h.seen.MovedAlong += c.MovedAlong
	h.seen.Replayed += c.Replayed
	h.seen.DegradedReads += c.DegradedReads
	h.seen.ReadsAround += c.ReadsAround
}

// spare gives a member that the array can do without, or -1.
func (h *history) spare() int {
	if i := h.random.IntN(len(h.members)); !h.members[i].failed() && !h.broken(i) && !h.failing() {
		return i
	}
	return -1
}

// failing reports whether a drive is bound to fail at its next write.
func (h *history) failing() bool {
	for i, d := range h.drives {
		if d != nil && d.writeErr != nil && !h.members[i].failed() {
			return true
		}
	}
	return false
}

func (h *history) kill() {
	for again := true; again; again = h.random.IntN(4) == 0 { // Also during recovery.
		h.host.pages = h.random.IntN(60)
		h.traffic(h.random.IntN(30))
		for !h.host.killed && h.queue.Step() {
		}
		for _, r := range h.inFlight {
			if r.Op != device.Read {
				h.uncertain = append(h.uncertain, r)
			}
		}
		h.inFlight = nil
		h.tally()
		must(h.t, h.reopen())
	}
	if i := h.spare(); i >= 0 && h.random.IntN(3) == 0 {
		h.drives[i] = nil // It did not come back up.
		must(h.t, h.reopen())
	}
	h.resolve()
}

func (h *history) step() {
	switch h.random.IntN(12) {
	case 0, 1, 2:
		h.kill()
	case 3:
		if i := h.spare(); i >= 0 && h.random.IntN(2) == 0 {
			must(h.t, h.Fail(i))
		} else if i >= 0 {
			h.drives[i].writeErr = device.ErrReadOnly
		}
	case 4, 5, 6:
		if i := slices.IndexFunc(h.members, (*member).failed); i >= 0 {
			h.replace(i)
		}
	case 7:
		h.queue.Run()
	case 8:
		_ = h.Scrub(true) // Refused while degraded.
	case 9:
		h.drain()
		h.host.full = true
		h.traffic(20)
		h.drain()
		h.resolve()
		h.host.full = false
		h.Resume()
	default:
		h.hot[h.random.IntN(len(h.hot))] = h.random.Int64N(h.chunks)
		h.traffic(150)
	}
	h.traffic(h.random.IntN(40))
}

// heal brings every member back, and checks contents and parity.
func (h *history) heal() {
	h.drain()
	for i, d := range h.drives {
		if d != nil && d.writeErr != nil {
			must(h.t, h.Fail(i))
		}
	}
	h.queue.Run()
	h.Resume() // One may have been winding down when the disk was freed.
	h.queue.Run()
	h.expect(h.want)
	for i, m := range h.members {
		if m.failed() {
			h.replace(i)
		}
	}
	h.queue.Run()
	h.expectSound()
	for at := int64(0); at < h.Size(); {
		n, hole := h.Extent(at, h.Size()-at)
		if n <= 0 || n%sector != 0 || hole && !isZero(h.want[at:at+n]) {
			h.t.Fatalf("the extent at %d is %d bytes, hole %v", at, n, hole)
		}
		at += n
	}
}

// expectEveryFailure reads the volume without each set of members that parity
// covers.
func (g *rig) expectEveryFailure(want []byte) {
	for _, x := range g.members {
		for _, y := range g.members {
			if x == y || g.shape.Level == 6 {
				x.Failure, y.Failure = "test", "test"
				g.expect(want)
				x.Failure, y.Failure = "", ""
			}
			if x == y {
				break
			}
		}
	}
}

func TestRandomHistoriesMatchAByteArray(t *testing.T) {
	var seen Counters
	seeds := uint64(100)
	if testing.Short() {
		seeds = 6
	}
	for seed := range seeds {
		runHistory(seeded{t, seed}, seed, &seen)
	}
	if !testing.Short() && min(seen.Promotions, seen.Demotions, seen.MovedAlong, seen.Replayed, seen.DegradedReads, seen.ReadsAround) < 20 {
		t.Errorf("the histories leave a path nearly untried: %+v", seen)
	}
}

func FuzzHistory(f *testing.F) {
	f.Add(uint64(1 << 40))
	f.Fuzz(func(t *testing.T, seed uint64) { runHistory(t, seed, new(Counters)) })
}

type seeded struct {
	*testing.T
	seed uint64
}

func (s seeded) Fatalf(format string, args ...any) {
	s.Helper()
	s.T.Fatalf("seed %d: "+format, append([]any{s.seed}, args...)...)
}

func runHistory(t tester, seed uint64, seen *Counters) {
	random := rand.New(rand.NewPCG(seed, 7))
	shape := Shape{Level: 5 + random.IntN(2), Chunk: int64(1+random.IntN(3)) * pageSize}
	shape.Width = shape.Level - 2 + random.IntN(3)
	shape.Layout = []Layout{Symmetric, Static, Adaptive, Adaptive, Adaptive}[random.IntN(5)]
	drives := make([]Drive, shape.Width+random.IntN(3))
	for i := range drives {
		drives[i] = Drive{(30 + random.Int64N(70)) * shape.Chunk, []Speed{quick, quick, slow}[i%3]}
	}
	h := &history{rig: newRig(t, shape, drives, Options{}), random: random, seen: seen}
	for _, d := range h.drives {
		d.shuffle = random
	}
	h.want = make([]byte, h.Size())
	if random.IntN(2) == 0 {
		h.want = h.fill()
	}
	for range 8 {
		h.hot = append(h.hot, random.Int64N(h.chunks))
	}
	for range 25 {
		h.step()
	}
	h.heal()
	h.tally()
	h.expectEveryFailure(h.want)
}

// The write hole: a write beside data that only parity holds, cut at every page.
func TestKillAtEveryPointOfADegradedWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		level := rapid.IntRange(5, 6).Draw(t, "level")
		shape := Shape{level, level - 1, 8 * kiB, Static}
		failed := rapid.SliceOfNDistinct(rapid.IntRange(0, shape.Width-1), 0, level-4, rapid.ID).Draw(t, "failed")
		before := rapid.IntRange(0, len(failed)).Draw(t, "failed before the kill")
		offset := rapid.Int64Range(0, 47).Draw(t, "sector") * sector
		length := rapid.Int64Range(1, 48).Draw(t, "sectors") * sector
		for pages, killed := 0, true; killed; pages++ {
			h := &history{rig: newRig(t, shape, equal(shape.Width, 16*kiB), Options{})}
			h.want = h.fill()
			for _, i := range failed[:before] {
				must(t, h.Fail(i))
			}
			h.host.pages = pages
			r := &device.Request{Op: device.Write, Offset: offset, Length: length, Data: noise(2, length)}
			must(t, h.do(r.Op, offset, length, r.Data))
			if killed = h.host.killed; killed {
				h.uncertain = append(h.uncertain, r)
			} else {
				copy(h.want[offset:], r.Data)
			}
			for _, i := range failed[before:] {
				h.drives[i] = nil
			}
			must(t, h.reopen())
			h.resolve()
			h.heal()
		}
	})
}
