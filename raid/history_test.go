package raid

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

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
	// unflushed has what the changes since the last FLUSH or FUA replaced, which a
	// power loss may bring back.
	unflushed []*device.Request
	inFlight  []*device.Request
	worn      bool
	hot       []int64
	seen      *coverage
}

// coverage counts the paths that histories have taken.
type coverage struct {
	Counters
	logWaits, undone int64
}

func (h *history) request() *device.Request {
	size, n := h.shape.Chunk, h.random.Int64N
	ops := []device.Op{device.Read, device.Read, device.Read, device.Write, device.Write, device.Write, device.Trim, device.WriteZeroes}
	r := &device.Request{Op: ops[n(8)], FUA: n(40) == 0, NoHole: n(2) == 0, Offset: n(h.Size()/sector) * sector}
	if n(100) == 0 {
		return &device.Request{Op: device.Flush}
	}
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
	case r.Op != device.Read && h.host.full && errors.Is(r.Err, device.ErrNoSpace) && (r.Op == device.Write || h.wal == nil):
		h.uncertain = append(h.uncertain, r)
	case r.Op != device.Read && r.Op != device.Flush && h.worn && errors.Is(r.Err, device.ErrReadOnly):
	case r.Err != nil:
		h.t.Fatalf("%v of %d at %d: %v", r.Op, r.Length, r.Offset, r.Err)
	case r.Op != device.Read:
		h.change(r.Offset, written(r))
		if r.Op == device.Flush || r.FUA {
			h.sync()
		}
	case !bytes.Equal(r.Data, want):
		h.t.Fatalf("read of %d at %d gave wrong bytes", r.Length, r.Offset)
	}
}

func (h *history) change(offset int64, data []byte) {
	old := h.want[offset:][:len(data)]
	h.unflushed = append(h.unflushed, &device.Request{Op: device.Write, Offset: offset, Length: int64(len(old)), Data: slices.Clone(old)})
	copy(old, data)
}

// sync is what a server does before it answers a FLUSH or a FUA write.
func (h *history) sync() {
	if h.wal != nil {
		must(h.t, h.wal.Sync())
	}
	if !h.host.killed {
		h.unflushed = nil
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
		got := h.read(r.Offset, r.Length)
		for at := r.Offset; at < r.Offset+r.Length; at += sector {
			s := got[at-r.Offset:][:sector]
			if !bytes.Equal(s, h.want[at:][:sector]) && !slices.ContainsFunc(h.uncertain, func(u *device.Request) bool { return leaves(u, at, s) }) {
				h.t.Fatalf("the sector at %d is neither old nor new", at)
			}
		}
		h.change(r.Offset, got)
	}
	h.uncertain = nil
}

// leaves reports whether r would leave that sector at an offset.
func leaves(r *device.Request, at int64, s []byte) bool {
	return at >= r.Offset && at < r.Offset+r.Length &&
		(r.Op != device.Write && isZero(s) || r.Op == device.Write && bytes.Equal(s, r.Data[at-r.Offset:][:sector]))
}

func (h *history) tally() {
	c := h.count
	h.seen.Promotions += c.Promotions
	h.seen.Demotions += c.Demotions
	h.seen.MovedAlong += c.MovedAlong
	h.seen.Replayed += c.Replayed
	h.seen.logWaits, h.waits = h.seen.logWaits+int64(len(h.waits)), nil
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

func (h *history) step() {
	switch h.random.IntN(13) {
	case 0, 1, 2:
		h.crash()
	case 3, 4:
		switch i, how := h.spare(), h.random.IntN(3); {
		case i < 0:
		case how == 0:
			must(h.t, h.Fail(i))
		case how == 1:
			h.wearOut(i)
		default:
			h.sync() // A power loss must not bring back a time when it could not be spared.
			h.drives[i].writeErr = device.ErrIO
		}
	case 5, 6, 7:
		if i := slices.IndexFunc(h.members, (*member).failed); i >= 0 {
			h.replace(i)
		}
	case 8:
		h.queue.Run()
	case 9:
		_ = h.Scrub(true) // Refused while degraded.
	case 10:
		h.fillDisk()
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
	var seen coverage
	seeds := uint64(100)
	if testing.Short() {
		seeds = 6
	}
	for seed := range seeds {
		runHistory(seeded{t, seed}, seed, &seen)
	}
	if !testing.Short() && min(seen.Promotions, seen.Demotions, seen.MovedAlong, seen.Replayed, seen.DegradedReads, seen.ReadsAround, seen.logWaits, seen.undone) < 20 {
		t.Errorf("the histories leave a path nearly untried: %+v", seen)
	}
}

func FuzzHistory(f *testing.F) {
	f.Add(uint64(1 << 40))
	f.Fuzz(func(t *testing.T, seed uint64) { runHistory(t, seed, new(coverage)) })
}

type seeded struct {
	*testing.T
	seed uint64
}

func (s seeded) Fatalf(format string, args ...any) {
	s.Helper()
	s.T.Fatalf("seed %d: "+format, append([]any{s.seed}, args...)...)
}

func runHistory(t tester, seed uint64, seen *coverage) {
	random := rand.New(rand.NewPCG(seed, 7))
	shape := Shape{Level: 5 + random.IntN(2), Chunk: int64(1+random.IntN(3)) * pageSize}
	shape.Width = shape.Level - 2 + random.IntN(3)
	shape.Layout = []Layout{Symmetric, Static, Adaptive, Adaptive, Adaptive}[random.IntN(5)]
	drives := make([]Drive, shape.Width+random.IntN(3))
	for i := range drives {
		drives[i] = Drive{(30 + random.Int64N(70)) * shape.Chunk, []Speed{quick, quick, slow}[i%3]}
	}
	h := &history{rig: newRig(t, shape, drives, Options{}), random: random, seen: seen}
	if random.IntN(5) == 0 {
		h.rig = newBareRig(t, shape, drives)
	}
	h.host.mayLosePower = h.wal != nil
	h.shuffle, h.host.free = random, []int64{kiB, 20 << 20, giB}[random.IntN(3)]
	for _, d := range h.drives {
		d.shuffle = random
	}
	h.want = make([]byte, h.Size())
	if random.IntN(2) == 0 {
		h.want = h.fill()
		h.sync()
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
