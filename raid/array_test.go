package raid

import (
	"errors"
	"math/rand/v2"
	"testing"

	"flashemu/device"
)

func expectErr(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("error %v, want %v", got, want)
	}
}

func TestWritesTakeTheCheapestWay(t *testing.T) {
	const chunk = 16 * kiB
	for _, c := range []struct {
		name           string
		level          int
		offset, length int64
		reads, writes  int
	}{
		{"small: modify", 5, 4 * kiB, 4 * kiB, 2, 2},
		{"small with two parities", 6, 4 * kiB, 4 * kiB, 3, 3},
		{"most of a stripe: reconstruct", 5, 0, 6 * chunk, 1, 7},
		{"full stripe", 5, 0, 7 * chunk, 0, 8},
		{"full stripe with two parities", 6, 6 * chunk, 6 * chunk, 0, 8},
		{"across two chunks", 5, chunk - sector, 2 * sector, 4, 4},
	} {
		g := newRig(t, Shape{c.level, 8, chunk, Static}, equal(8, 4*chunk), Options{})
		must(t, g.do(device.Write, c.offset, c.length, noise(1, c.length)))
		if reads, writes := g.traffic(device.Read), g.traffic(device.Write); reads != c.reads || writes != c.writes {
			t.Errorf("%s: %d reads and %d writes, want %d and %d", c.name, reads, writes, c.reads, c.writes)
		}
		g.expectSound()
	}
}

func TestTrimFlushAndFUAReachTheMembers(t *testing.T) {
	g := newRig(t, Shape{5, 3, pageSize, Static}, equal(3, 2*bandStripes*pageSize), Options{})
	g.fill()
	g.traffic(device.Write)
	must(t, g.do(device.Trim, 0, g.Size(), nil))
	if trims, other := g.traffic(device.Trim), g.traffic(device.Write)+g.traffic(device.Read); trims != 6 || other != 0 {
		t.Errorf("a trim of two bands took %d trims and %d transfers, want 6 and 0", trims, other)
	}
	g.emptyLog()
	if n, hole := g.Extent(0, g.Size()); n != g.Size() || !hole || len(g.drives[0].pages) != 0 {
		t.Errorf("after the trim the extent is %d bytes, hole %v, and a member has %d pages", n, hole, len(g.drives[0].pages))
	}

	g.Submit(&device.Request{Op: device.Write, FUA: true, Length: sector, Data: noise(1, sector), Done: func(*device.Request) {}})
	g.queue.Run()
	if n := g.drives[0].fua + g.drives[1].fua + g.drives[2].fua; n != 2 {
		t.Errorf("%d member requests had FUA, want data and parity", n)
	}
	must(t, g.Fail(1))
	must(t, g.do(device.Flush, 0, 0, nil))
	if n := g.traffic(device.Flush); n != 2 {
		t.Errorf("%d members were flushed, want the 2 that work", n)
	}
}

func TestWaitingWritesOfOneBlockMerge(t *testing.T) {
	g, want := small(t, 5)
	g.traffic(device.Write)
	answered := 0
	for i := range byte(10) {
		g.Submit(&device.Request{Op: device.Write, Length: sector, Data: noise(i, sector), Done: func(r *device.Request) {
			must(t, r.Err)
			answered++
		}})
	}
	if g.queue.Run(); answered != 10 || g.traffic(device.Write) != 4 {
		t.Errorf("%d writes were answered after %+v, want 10 in two parity updates", answered, g.count)
	}
	copy(want, noise(9, sector))
	g.expect(want)
	g.expectSound()
}

func TestBadRequests(t *testing.T) {
	g := newRig(t, Shape{5, 3, pageSize, Static}, sized(4, 4, 4), Options{})
	expectErr(t, g.do(device.Read, g.Size(), sector, nil), device.ErrRange)
	expectErr(t, g.do(device.Write, 1, sector, nil), device.ErrInvalid)
	must(t, g.do(device.Write, 0, 0, nil))
}

func TestTimingDoesNotDependOnContents(t *testing.T) {
	run := func(o Options, data bool) (device.Time, Counters) {
		g := newRig(t, Shape{5, 3, 8 * kiB, Adaptive}, pool1(32*kiB), o)
		random := rand.New(rand.NewPCG(1, 2))
		zipf := rand.NewZipf(random, 1.2, 1, uint64(g.chunks-4))
		next := func(r *device.Request) {
			r.Op, r.Data = device.Op(random.IntN(2)), nil
			r.Offset, r.Length = (g.chunks-4-int64(zipf.Uint64()))*8*kiB, int64(1+random.IntN(6))*pageSize
			if data {
				r.Data = noise(1, r.Length)
			}
		}
		g.load(2000, 16, next)
		must(t, g.Fail(1))
		g.load(500, 16, next)
		g.replace(1)
		g.load(500, 16, next)
		g.queue.Run()
		return g.queue.Now(), *g.count
	}
	end, counted := run(Options{}, true)
	if bareEnd, bare := run(Options{TimingOnly: true}, false); bareEnd != end || bare != counted || counted.Promotions == 0 {
		t.Errorf("with contents: %v, %+v\nwithout: %v, %+v", end, counted, bareEnd, bare)
	}
}

func TestRequestsWithoutDataLeaveContentsAlone(t *testing.T) {
	g := newRig(t, Shape{5, 3, pageSize, Adaptive}, pool1(4*pageSize), Options{})
	want := g.fill()
	random := rand.New(rand.NewPCG(1, 2))
	g.load(8000, 8, func(r *device.Request) {
		r.Op, r.Offset, r.Length = device.Write, g.Size()-(1+random.Int64N(40))*pageSize, pageSize
	})
	if g.count.Promotions == 0 {
		t.Error("nothing migrated")
	}
	g.expect(want)
	g.expectSound()
}

func TestServingAllocatesNothing(t *testing.T) {
	g := newBareRig(t, Shape{6, 6, 16 * kiB, Adaptive}, pool2(16*kiB))
	must(t, g.Fail(0))
	data, random := noise(1, 80*kiB), rand.New(rand.NewPCG(1, 2))
	r := &device.Request{Done: func(*device.Request) {}}
	serve := func() {
		for range 100 {
			r.Op, r.Offset, r.Length = device.Op(random.IntN(3)), random.Int64N(64)*pageSize, (1+random.Int64N(20))*pageSize
			r.Data = data[:r.Length]
			g.Submit(r)
			g.queue.Run()
		}
	}
	for range 10 {
		serve()
	}
	if n := testing.AllocsPerRun(10, serve); n > 0 {
		t.Errorf("100 requests made %v allocations", n)
	}
}

func TestHugeRequestsTakeBoundedMemory(t *testing.T) {
	g := newRig(t, Shape{5, 3, 64 * kiB, Static}, equal(3, 4*giB), Options{TimingOnly: true})
	answered := 0
	done := func(r *device.Request) { must(t, r.Err); answered++ }
	g.Submit(&device.Request{Op: device.Trim, Offset: 4 * giB, Length: 4 * giB, Done: done})
	for i := range int64(32) {
		g.Submit(&device.Request{Op: device.Write, Offset: i << 26, Length: 64 << 20, Done: done})
	}
	for g.queue.Step() {
		if g.buffered > maxBuffered+3*64*kiB {
			t.Fatalf("ops may hold %d bytes", g.buffered)
		}
	}
	if answered != 33 || len(g.freeOps) > maxOps {
		t.Errorf("%d requests were answered, by %d ops", answered, len(g.freeOps))
	}
}
