package power

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"flashemu/device"
)

const sector = device.SectorSize

// A disk applies each request at some moment while it is in flight. Each sector holds
// one repeated byte, of which 0 is a hole.
type disk struct {
	queue   *device.Queue
	random  *rand.Rand
	sectors []byte
	// changed is called after each write, and refusal fails them.
	changed func()
	refusal error
}

func (d *disk) Size() int64 { return int64(len(d.sectors)) * sector }

func (d *disk) Submit(r *device.Request) {
	d.queue.After(time.Duration(d.random.IntN(100)), device.EventFunc(func() {
		if r.Err = nil; writes(r) {
			r.Err = d.refusal
		}
		for i := int64(0); writes(r) && r.Err == nil && i < r.Length/sector; i++ {
			if d.sectors[r.Offset/sector+i] = 0; r.Data != nil {
				d.sectors[r.Offset/sector+i] = r.Data[i*sector]
			}
		}
		d.changed()
		d.queue.After(time.Duration(d.random.IntN(100)), device.EventFunc(func() { r.Done(r) }))
	}))
}

func (d *disk) Extent(offset, limit int64) (int64, bool) {
	hole, n := d.sectors[offset/sector] == 0, int64(sector)
	for n < limit && hole == (d.sectors[(offset+n)/sector] == 0) {
		n += sector
	}
	return n, hole && offset%(3*sector) != 0 // Zeros need not be holes.
}

func (d *disk) Peek(p []byte, offset int64) error {
	for i := range p {
		p[i] = d.sectors[(offset+int64(i))/sector]
	}
	return nil
}

func (d *disk) BufferedSince(offset, _ int64) (int64, device.Time) {
	return sector, device.Time(offset / sector * 100)
}

// A host knows the block contract, and nothing of how a Supply keeps it.
type host struct {
	*Supply
	disk *disk
	// Each sector's acknowledged values, from the last durable one on, and those of
	// writes that were not acknowledged.
	acknowledged [][]version
	unanswered   [][]byte
	answers      int
}

type version struct {
	value  byte
	answer int
}

func newHost(seed uint64, sectors int, l limits) *host {
	queue := new(device.Queue)
	h := &host{disk: &disk{queue: queue, random: rand.New(rand.NewPCG(seed, 1)), sectors: make([]byte, sectors), changed: func() {}}}
	h.Supply = &Supply{queue: queue, medium: h.disk, undo: newUndoLog(l)}
	h.acknowledged, h.unanswered = make([][]version, sectors), make([][]byte, sectors)
	for i := range h.acknowledged {
		h.acknowledged[i] = []version{{}}
	}
	return h
}

// write trims if value is 0.
func (h *host) write(first, count int, value byte, fua bool) {
	r := &device.Request{Op: device.Trim, Offset: int64(first) * sector, Length: int64(count) * sector, FUA: fua}
	if value != 0 {
		r.Op, r.Data = device.Write, bytes.Repeat([]byte{value}, count*sector)
	}
	for i := first; i < first+count; i++ {
		h.unanswered[i] = append(h.unanswered[i], value)
	}
	r.Done = func(*device.Request) {
		h.answers++
		for i := first; i < first+count && r.Err == nil; i++ {
			at := slices.Index(h.unanswered[i], value)
			if h.unanswered[i] = slices.Delete(h.unanswered[i], at, at+1); fua {
				h.acknowledged[i] = nil
			}
			h.acknowledged[i] = append(h.acknowledged[i], version{value, h.answers})
		}
	}
	h.Submit(r)
}

func (h *host) flush() {
	covers := h.answers
	h.Submit(&device.Request{Op: device.Flush, Done: func(r *device.Request) {
		for i, versions := range h.acknowledged {
			for r.Err == nil && len(versions) > 1 && versions[1].answer <= covers {
				versions = versions[1:]
			}
			h.acknowledged[i] = versions
		}
	}})
}

func (h *host) allowed(i int) []byte {
	values := slices.Clone(h.unanswered[i])
	for _, v := range h.acknowledged[i] {
		values = append(values, v.value)
	}
	slices.Sort(values)
	return slices.Compact(values)
}

func (h *host) play(random *rand.Rand, steps, longest int) {
	for step := range steps {
		first := random.IntN(len(h.disk.sectors))
		count := 1 + random.IntN(min(longest, len(h.disk.sectors)-first))
		switch n := random.IntN(20); {
		case n < 2:
			h.flush()
		case n < 5:
			h.write(first, count, 0, n == 2)
		default:
			h.write(first, count, byte(1+step%255), n == 5)
		}
		h.queue.RunUntil(h.queue.Now() + device.Time(random.IntN(120)))
	}
}

func (h *host) cutAndWait(t *testing.T, o Options) (report Report) {
	t.Helper()
	calls := 0
	if err := h.Cut(o, func(r Report) { report, calls = r, calls+1 }); err != nil || h.TurnOn() == nil {
		t.Fatalf("%v, or the power came on during the cut", err)
	}
	if h.queue.Run(); calls != 1 {
		t.Fatalf("the cut ended %d times", calls)
	}
	return report
}

var roomy = limits{memory: 1 << 20, file: 1 << 20, entries: 1 << 20, request: 1 << 20}

// Since each moment of a cut is checked, so is a kill during one.
func TestEveryStateIsOneThatTheContractAllows(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir())
	spilling := limits{memory: 4 * sector, file: 1 << 20, entries: 1 << 20, request: 1 << 20}
	tight := limits{memory: 4 * sector, file: 8 * sector, entries: 6, request: 20 * sector}
	for seed := range uint64(480) {
		l, lose := []limits{roomy, spilling, tight}[seed%3], []Lose{Unflushed, Random, Buffered, Unacknowledged}[seed/3%4]
		h, random := newHost(seed, 48, l), rand.New(rand.NewPCG(seed, 2))
		for round := range 3 {
			h.play(random, random.IntN(40), 30)
			check := func() {
				for i, got := range h.disk.sectors {
					if !slices.Contains(h.allowed(i), got) {
						t.Fatalf("seed %d, round %d, %s: sector %d holds %d, and may hold %v", seed, round, lose, i, got, h.allowed(i))
					}
				}
			}
			h.disk.changed = check
			h.cutAndWait(t, Options{Lose: lose, Seed: seed})
			check()
			for i, got := range h.disk.sectors {
				v := h.acknowledged[i]
				if l != tight && (lose == Unflushed && got != v[0].value || lose == Unacknowledged && got != v[len(v)-1].value) {
					t.Fatalf("seed %d, round %d, %s: sector %d holds %d, after %v", seed, round, lose, i, got, v)
				}
				h.acknowledged[i], h.unanswered[i] = []version{{value: got}}, nil
			}
			if h.disk.changed = func() {}; h.TurnOn() != nil {
				t.Fatal("the power stays off")
			}
		}
	}
}

func TestEveryAllowedStateComesUp(t *testing.T) {
	for history := range uint64(12) {
		seen, want := map[string]bool{}, 1
		for seed := uint64(0); len(seen) < want; seed++ {
			h := newHost(history, 3, limits{memory: 16 << 10, file: 16 << 10, entries: 100, request: 1 << 20})
			h.play(rand.New(rand.NewPCG(history, 3)), 4, 3)
			h.queue.Run()
			h.cutAndWait(t, Options{Lose: Random, Seed: seed})
			if want = len(h.allowed(0)) * len(h.allowed(1)) * len(h.allowed(2)); seed > 100_000 {
				t.Fatalf("history %d gave only %d of its %d states", history, len(seen), want)
			}
			seen[string(h.disk.sectors)] = true
		}
	}
}

func TestACutFailsRequestsAndCountsBytes(t *testing.T) {
	h := newHost(1, 64, roomy)
	h.write(0, 8, 1, true)
	h.queue.Run()
	h.write(4, 8, 2, false)
	h.queue.Run()
	if got := h.Status().VolatileBytes; got != 8*sector {
		t.Errorf("%d bytes are volatile", got)
	}
	var errs []error
	for _, op := range []device.Op{device.Read, device.Flush, device.Trim, device.Trim} {
		h.Submit(&device.Request{Op: op, Offset: 20 * sector, Length: sector, Done: func(r *device.Request) { errs = append(errs, r.Err) }})
	}
	report := h.cutAndWait(t, Options{Lose: Unflushed})
	h.Submit(&device.Request{Length: sector, Done: func(r *device.Request) { errs = append(errs, r.Err) }})
	h.queue.Run()
	if report != (Report{FailedRequests: 4, LostBytes: 9 * sector}) || !slices.Equal(errs, slices.Repeat([]error{ErrOff}, 5)) {
		t.Errorf("%+v, with %v", report, errs)
	}
	if h.Cut(Options{}, nil) == nil || h.TurnOn() != nil || h.TurnOn() == nil {
		t.Error("the power goes off or on twice")
	}

	h.write(0, 2, 3, false)
	h.queue.Run()
	h.disk.refusal = device.ErrReadOnly
	if r := h.cutAndWait(t, Options{Lose: Unflushed}); !errors.Is(r.Refusal, device.ErrReadOnly) || r.LostBytes != 0 || r.KeptBytes != 2*sector {
		t.Errorf("a worn-out drive: %+v", r)
	}
}

func TestAHostThatNeverFlushesTakesBoundedMemory(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir())
	h := newHost(1, 8, limits{memory: 4 * sector, file: 1 << 20, entries: 50, request: 1 << 20})
	for i := range 5000 {
		h.write(i%8, 1, byte(1+i%200), false)
		h.queue.Run()
	}
	if s := h.Status(); cap(h.undo.entries) > 128 || s.VolatileBytes != 50*sector || s.ForcedBytes != 4950*sector {
		t.Errorf("room for %d entries, and %+v", cap(h.undo.entries), s)
	}
}

func TestTearingKeepsToTheSector(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, length := range []int64{512, 4096, 20 << 10, 1 << 40} {
		end := int64(3584)
		for i, p := range Tear(nil, Piece{Offset: end, Length: length}, 4096, random) {
			if p.Offset != end || p.Length <= 0 || i > 0 && p.Offset%4096 != 0 || i >= maxShreds {
				t.Fatalf("piece %d of %d bytes is %+v", i, length, p)
			}
			end += p.Length
		}
		if end != 3584+length {
			t.Errorf("the pieces of %d bytes end at %d", length, end)
		}
	}
}

func TestARefusedWriteIsNothingToLose(t *testing.T) {
	h := newHost(1, 8, roomy)
	h.write(0, 4, 1, true)
	h.write(2, 1, 2, false)
	h.queue.Run()
	h.disk.refusal = device.ErrReadOnly
	h.write(0, 8, 3, false)
	h.queue.Run()
	if got := h.Status().VolatileBytes; got != sector {
		t.Errorf("%d bytes are volatile", got)
	}
	h.disk.refusal = nil
	if r := h.cutAndWait(t, Options{Lose: Unflushed}); r != (Report{LostBytes: sector}) || h.disk.sectors[2] != 1 {
		t.Errorf("%+v left %v", r, h.disk.sectors)
	}
}

func TestACutReportsForcedWritesUntilAFlushCoversThem(t *testing.T) {
	h := newHost(1, 8, limits{memory: 1 << 20, file: 1 << 20, entries: 2, request: 1 << 20})
	for _, flush := range []bool{false, true, false} {
		for i := range 5 {
			h.write(i, 1, 1, false)
			h.queue.Run()
		}
		want := int64(3 * sector)
		if flush {
			h.flush()
			h.queue.Run()
			want = 0
		}
		if r := h.cutAndWait(t, Options{Lose: Unflushed}); r.ForcedBytes != want || h.TurnOn() != nil {
			t.Errorf("with a flush %v: %+v", flush, r)
		}
	}
}
