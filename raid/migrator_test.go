package raid

import (
	"math/rand/v2"
	"testing"

	"flashemu/device"
)

// mix makes whole-chunk requests. With skew, nine in ten go to every 20th chunk.
func mix(g *rig, writes int, skew bool) func(*device.Request) {
	random := rand.New(rand.NewPCG(3, 4))
	return func(r *device.Request) {
		chunk := random.Int64N(g.chunks)
		if skew && random.IntN(10) > 0 {
			chunk -= chunk % 20
		}
		r.Op, r.Offset, r.Length = device.Read, chunk*g.shape.Chunk, g.shape.Chunk
		if random.IntN(100) < writes {
			r.Op = device.Write
		}
	}
}

func timed(t tester, drives []Drive) *rig {
	return newRig(t, Shape{5, 3, 64 * kiB, Adaptive}, drives, Options{TimingOnly: true})
}

func TestHotChunksMoveToFastMembersAndStay(t *testing.T) {
	g := timed(t, pool1(1<<20))
	g.load(30_000, 32, mix(g, 30, true))
	g.queue.Run()
	c := g.count
	must(t, g.reopen())
	for chunk := int64(0); chunk < g.chunks; chunk += 20 {
		if member, _ := g.locate(g.slot(chunk)); member > 2 {
			t.Fatalf("hot chunk %d is on member %d", chunk, member)
		}
	}
	if c.MovedAlong == 0 || c.Promotions > g.chunks/10 {
		t.Errorf("for %d hot chunks: %+v", g.chunks/20, c)
	}
}

func TestNothingMovesWithoutAGain(t *testing.T) {
	for name, c := range map[string]struct {
		drives []Drive
		skew   bool
	}{"uniform load": {pool1(1 << 20), false}, "equal drives": {equal(4, 128<<20), true}} {
		g := timed(t, c.drives)
		g.load(60_000, 32, mix(g, 30, c.skew))
		if g.queue.Run(); g.count.Promotions+g.count.Demotions != 0 {
			t.Errorf("%s: %+v", name, g.count)
		}
	}
}

func TestMigrationIsThrottledPaidForAndEndsInIdleTime(t *testing.T) {
	g := timed(t, pool1(1<<20))
	g.Array.options.NoReadAround = true
	next := mix(g, 0, true)
	const n = 4000
	g.load(n, 32, func(r *device.Request) { next(r); r.Length = pageSize })
	busy := g.count.Promotions + g.count.Demotions
	if limit := int64(n * pageSize / hostBytesPerMoved / (64 * kiB)); busy == 0 || busy > limit {
		t.Errorf("%d chunks moved under load, want 1 to %d", busy, limit)
	}
	g.queue.Run()
	moves := int(g.count.Promotions + g.count.Demotions)
	if reads, writes := g.traffic(device.Read), g.traffic(device.Write); moves <= int(busy) || writes != 2*moves || reads < n+2*moves {
		t.Errorf("%d moves, %d of them under load, took %d reads and %d writes", moves, busy, reads-n, writes)
	}
}

func TestFailSlowMemberIsAvoidedUntilItRecovers(t *testing.T) {
	g := timed(t, equal(6, 64<<20))
	next := mix(g, 0, true)
	before := g.load(20_000, 16, next)
	g.drives[1].slowdown = 5
	g.load(20_000, 16, next)
	if after := g.load(20_000, 16, next); after < 0.7*before {
		t.Errorf("%.0f reads a second became %.0f", before, after)
	}
	if m := g.Status().Members[1]; m.Fast || m.Slowness < 2.5 || g.count.Promotions == 0 || g.count.ReadsAround == 0 {
		t.Errorf("the member is %+v, after %+v", m, g.count)
	}
	g.drives[1].slowdown = 1
	g.load(40_000, 16, mix(g, 0, false))
	if m := g.Status().Members[1]; !m.Fast {
		t.Errorf("the recovered member is %+v", m)
	}
}

func TestHeatIsAMovingAverage(t *testing.T) {
	h := heat{chunks: 4, pages: map[int64]*heatPage{}}
	average := 0.0
	for _, accesses := range []int{16, 8, 2} { // Of an interval's 16.
		for i := range 16 {
			h.touch(int64(min(i/accesses, 1)))
		}
		average = 0.5*float64(accesses) + 0.5*average
		if got := float64(h.of(0)) / oneAccess / 2; got != average {
			t.Fatalf("the average is %v, want %v", got, average)
		}
	}
	if got := h.threshold(1); got != bin(h.of(1)) || got <= bin(h.of(0)) {
		t.Errorf("with room for one chunk the threshold is bin %d, for values %d and %d", got, h.of(0), h.of(1))
	}
}
