package nvmm

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/base/private"
)

func TestHitsAgreeWithAPlainLRU(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ways, sets := rapid.IntRange(1, 16).Draw(t, "ways"), rapid.Int64Range(1, 9).Draw(t, "sets")
		c := config(mib, int64(ways)*sets*4*kib)
		c.Ways, c.WritebackBuffer = ways, 4096
		r, depth := newRig(t, c, nil), rapid.IntRange(1, 16).Draw(t, "depth")
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		recent := make([][]int64, sets)
		var hits, misses int64
		inFlight := 0
		for range 500 {
			offset, length := random.Int64N(1+random.Int64N(mib-9000)), []int64{64, 64, 9000}[random.IntN(3)]
			for s := offset / 4096; s*4096 < offset+length; s++ {
				set := &recent[s%sets]
				if i := slices.Index(*set, s); i >= 0 {
					hits++
					*set = slices.Delete(*set, i, i+1)
				} else {
					misses++
				}
				*set = append((*set)[max(0, len(*set)-ways+1):], s)
			}
			inFlight++
			r.Bytes().Submit(&device.Request{Op: device.Op(random.IntN(2)), Offset: offset, Length: length, Done: func(*device.Request) { inFlight-- }})
			r.until(func() bool { return inFlight < depth })
		}
		if got := r.Stats(); got.Hits != hits || got.Misses != misses {
			t.Fatalf("%d hits and %d misses, and the plain count has %d and %d", got.Hits, got.Misses, hits, misses)
		}
	})
}

func (r *rig) timeOf(f func()) time.Duration {
	start := r.queue.Now()
	f()
	return r.queue.Now().Sub(start)
}

func TestAccessTimes(t *testing.T) {
	r := newRig(t, config(mib, 64*kib), nil)
	const hit, miss, fault = 52 * time.Nanosecond, 50*time.Microsecond + 52, 46 * time.Microsecond
	for i, step := range []struct {
		op             device.Op
		offset, length int64
		fault, want    time.Duration
	}{
		{device.Read, 0, 64, 0, miss},
		{device.Write, 64, 64, 0, hit},
		{device.Write, 4096, 64, 0, miss},
		{device.Write, 8192, 4096, 0, 50 + 128}, // What a whole segment held is not read.
		{device.Read, 0, 64, fault, hit},
		{device.Read, 64 * kib, 64, fault, miss + fault},
	} {
		private.Of(r).SetFaultTime(step.fault)
		if got := r.timeOf(func() { r.must(r.do(step.op, step.offset, step.length, nil)) }); got != step.want {
			t.Errorf("step %d takes %v, and not %v", i, got, step.want)
		}
	}
}

func TestPrefetchHelpsAScanAndSparesRandomReads(t *testing.T) {
	run := func(prefetch int, offset func(i int64) int64) (time.Duration, Stats) {
		c := config(64*mib, mib)
		c.Prefetch = prefetch
		r := newRig(t, c, nil)
		return r.timeOf(func() {
			for i := range int64(20_000) {
				r.must(r.do(device.Read, offset(i), 64, nil))
			}
		}), r.Stats()
	}
	twoScans := func(i int64) int64 { return i%2*32*mib + i/2*64 }
	without, _ := run(0, twoScans)
	if with, s := run(16, twoScans); with > without/10 || s.Misses != 2 {
		t.Errorf("a scan takes %v with %d misses, and %v without prefetch", with, s.Misses, without)
	}
	if _, s := run(16, func(i int64) int64 { return int64(mix(uint64(i))%mib) * 64 }); s.Prefetches > 16 {
		t.Errorf("random reads prefetch %d segments", s.Prefetches)
	}
}

func TestOnlyDirtySegmentsAreWritten(t *testing.T) {
	r := newRig(t, config(mib, 256*kib), nil)
	r.must(r.do(device.Read, 0, PageSize, nil))
	for range 100 {
		r.must(r.do(device.Write, 8*kib+7, 1, nil))
		r.must(r.do(device.Write, 20*kib, 64, nil))
	}
	if got := r.fake.bytes[device.Write]; got != 0 {
		t.Errorf("%d bytes were written through", got)
	}
	r.checkpoint()
	r.checkpoint()
	if got := r.fake.bytes[device.Write]; got != 8*kib {
		t.Errorf("two dirty segments cost %d bytes", got)
	}
}

func dirtyCheckpoint(t failer, size, dirty int64) (r *rig, dirtyAgain func()) {
	r = newRig(t, config(size, 16*mib), nil)
	return r, func() { r.must(r.do(device.Write, 0, dirty, nil)) }
}

func TestCheckpointGrowsWithTheDirtyDataAlone(t *testing.T) {
	cost := func(size, dirty int64) (took time.Duration, events int) {
		r, dirtyAgain := dirtyCheckpoint(t, size, dirty)
		dirtyAgain()
		done := false
		return r.timeOf(func() {
			r.Checkpoint(func(Token, error) { done = true })
			r.until(func() bool { events++; return done })
		}), events
	}
	small, smallEvents := cost(64*mib, mib)
	if large, events := cost(16<<30, mib); large != small || events != smallEvents {
		t.Errorf("a larger volume takes %v and %d events, against %v and %d", large, events, small, smallEvents)
	}
	if dirtier, _ := cost(64*mib, 8*mib); dirtier < 7*small || dirtier > 9*small {
		t.Errorf("8 times the dirty data takes %v, against %v", dirtier, small)
	}
}

// BenchmarkCheckpoint gives the host's time to dirty some data and checkpoint it.
func BenchmarkCheckpoint(b *testing.B) {
	for _, c := range [][2]int64{{1, 1}, {64, 1}, {1024, 1}, {1, 4}, {1, 16}} {
		b.Run(fmt.Sprintf("size=%dGiB/dirty=%dMiB", c[0], c[1]), func(b *testing.B) {
			r, dirtyAgain := dirtyCheckpoint(b, c[0]<<30, c[1]*mib)
			for b.Loop() {
				dirtyAgain()
				r.checkpoint()
			}
		})
	}
}

// nowhere is a store that takes every path and keeps nothing.
type nowhere struct{}

func (nowhere) Read([]byte, int64) error            { return nil }
func (nowhere) Write([]byte, int64) error           { return nil }
func (nowhere) Zero(int64, int64) error             { return nil }
func (nowhere) Extent(_, limit int64) (int64, bool) { return limit, false }

func TestRequestsAllocateNothing(t *testing.T) {
	c := config(1<<30, 256*kib)
	c.Prefetch = 4
	r := newRig(t, c, nil)
	r.opts.Contents, r.opts.Table, r.opts.Sums = nowhere{}, nowhere{}, nowhere{}
	r.checkpoint()
	request, data, n := device.Request{Done: func(*device.Request) {}}, make([]byte, 9*kib), int64(0)
	round := func() {
		for _, op := range [...]device.Op{device.Read, device.Read, device.Write, device.Write, device.Trim, device.Flush} {
			n++
			request.Op, request.Offset, request.Length, request.Data = op, n*9*kib, 9*kib, data
			r.Submit(&request)
			r.queue.Run()
		}
	}
	for range 1000 {
		round()
	}
	if got := testing.AllocsPerRun(1000, round); got != 0 || request.Err != nil {
		t.Errorf("%v allocations in a round; error %v", got, request.Err)
	}
}

func TestTheDrivesErrorsReachTheHost(t *testing.T) {
	r := newRig(t, config(mib, 64*kib), nil)
	r.fake.fails[device.Read] = device.ErrIO
	for range 2 { // The failed line must not become a hit.
		if err := r.do(device.Read, 0, 64, nil); !errors.Is(err, device.ErrIO) {
			t.Errorf("a failed fill gives %v", err)
		}
	}
	r.fake.fails[device.Read], r.fake.fails[device.Write] = nil, device.ErrIO
	r.must(r.do(device.Write, 0, 64, nil))
	if err := r.do(device.Flush, 0, 0, nil); !errors.Is(err, device.ErrIO) {
		t.Errorf("after a failed write-back, a flush gives %v", err)
	}
}

func TestOnAWornOutDriveOnlyChangesAreRefused(t *testing.T) {
	r := stored(t)
	token := r.checkpoint()
	r.fake.fails[device.Write], r.fake.fails[device.Trim] = device.ErrReadOnly, device.ErrReadOnly
	r.write(0, r.Size(), 1) // Its own evictions find the drive worn out.
	r.must(r.do(device.Flush, 0, 0, nil))
	before := r.Stats().Counts
	for _, op := range []device.Op{device.Write, device.Trim, device.WriteZeroes} {
		if err := r.do(op, 0, sector, make([]byte, sector)); !errors.Is(err, device.ErrReadOnly) {
			t.Errorf("a %v gives %v", op, err)
		}
	}
	if r.Stats().Counts != before || bytes.Count(r.all(), []byte{1}) != int(r.Size()) {
		t.Error("a refused change took effect")
	}
	r.checkpoint()
	if r.must(r.rollback(token)); bytes.Contains(r.all(), []byte{1}) {
		t.Error("the rollback left data")
	}
}
