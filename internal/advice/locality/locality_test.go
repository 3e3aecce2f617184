package locality

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func check(t *testing.T, name string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s = %g, want %g", name, got, want)
	}
}

func TestLogNormalAgreesWithDrawnBlocks(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	intervals := make([]float64, 200_000)
	var rate, cold, distinct float64
	for i := range intervals {
		intervals[i] = 30 * math.Exp(1.2*random.NormFloat64())
		rate += 1 / intervals[i]
		distinct += 1 - math.Exp(-10/intervals[i])
	}
	slices.Sort(intervals)
	for _, interval := range intervals[20_000:] {
		cold += 1 / interval
	}
	l := LogNormal{Count: 200_000, Rate: rate, Sigma: 1.2}
	check(t, "the misses", l.Missed(20_000), cold, 0.02)
	check(t, "the interval", l.Interval(20_000), intervals[20_000], 0.02)
	check(t, "the blocks within it", l.Within(intervals[20_000]), 20_000, 0.02)
	check(t, "the blocks touched in 10 s", l.Distinct(10*rate), distinct, 0.02)
	check(t, "the blocks needed", Needed(l, l.Missed(20_000)), 20_000, 0)
	check(t, "the misses with no cache", l.Missed(0), rate, 0)
	check(t, "the misses with all cached", l.Missed(l.Count), 0, 0)
}

// counted has 1,000 blocks touched 100 times, 9,000 touched 4 times, and in a
// second volume 40,000 touched once, over 100 s.
func counted(limit int) (*Counter, Counted) {
	c := NewCounter(limit)
	for round := range 100 {
		for block := range int64(10_000) {
			if block < 1000 || round < 4 {
				c.Touch(0, block)
			}
		}
	}
	for block := range int64(40_000) {
		c.Touch(1, block)
	}
	return c, c.Profile(100)
}

func TestCounted(t *testing.T) {
	_, p := counted(MaxTracked)
	check(t, "the blocks", p.Blocks(), 50_000, 0)
	check(t, "those touched once", p.Once(), 40_000, 0)
	check(t, "the misses", p.Missed(500), 500+360+400, 0)
	check(t, "the last hot interval", p.Interval(1000), 1, 0)
	check(t, "the first warm interval", p.Interval(1001), 25, 0)
	check(t, "the blocks within an hour", p.Within(3600), 10_000, 0)
	check(t, "the blocks needed", Needed(p, 600), 5000, 0)
}

func TestSamplingBoundsMemoryAndKeepsTheShape(t *testing.T) {
	c, p := counted(8000)
	if len(c.counts) > 8000 || c.Sampling() != 8 {
		t.Errorf("follows %d blocks, 1 in %g", len(c.counts), c.Sampling())
	}
	check(t, "the blocks", p.Blocks(), 50_000, 0.05)
	check(t, "all accesses", p.Missed(0), 1760, 0)
	check(t, "the misses", p.Missed(5000), 600, 0.05)
}
