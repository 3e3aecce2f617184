package ftl

import (
	"slices"
	"testing"

	"flashemu/device"
)

// The expected values are a ÷ (a + W(−a·e^−a)) for large blocks.
func TestSteadyWriteAmplificationMatchesTheFormula(t *testing.T) {
	if testing.Short() {
		t.Skip("one goroutine, and slow under the race detector")
	}
	for overprovision, want := range map[float64]float64{0.11: 5.22, 0.25: 2.69} {
		for _, gc := range []string{"greedy", "fifo"} {
			c := tlc(1024*mib, overprovision)
			c.GC = gc
			d := steady(t, c)
			job{depth: 32, ios: 100_000}.run(t, d)
			if got := waf(d); !within(got, want, 0.08) {
				t.Errorf("%s at %v: %.2f, want %.2f within 8%%", gc, overprovision, got, want)
			}
		}
	}
}

func TestClockDoesNotChangeWriteAmplification(t *testing.T) {
	untimed := steady(t, tlc(256*mib, 0.25))
	wearOut(untimed, untimed.mapper.logicalUnits, 40_000)
	for _, depth := range []int{1, 64} {
		timed := steady(t, tlc(256*mib, 0.25))
		job{depth: depth, ios: 40_000}.run(t, timed)
		if a, b := waf(timed), waf(untimed); !within(a, b, 0.02) {
			t.Errorf("%.3f at depth %d, and %.3f with no clock", a, depth, b)
		}
	}
}

func TestCliffTailsAndTrim(t *testing.T) {
	d := filled(t, tlc(256*mib, 0.11))
	writes, mixed := job{depth: 64, ios: 2000}, job{depth: 32, ios: 4000, readPercent: 70}
	fresh, calm := writes.run(t, d), mixed.run(t, d)
	if gc := d.Stats().FlashBytes.GC; gc != 0 {
		t.Fatalf("a filled drive collected %d bytes at once", gc)
	}
	job{depth: 64, ios: 40_000}.run(t, d)
	if sustained := writes.run(t, d); sustained.iops > fresh.iops/4 {
		t.Errorf("no cliff: %.0f IOPS fresh and %.0f sustained", fresh.iops, sustained.iops)
	}
	if busy := mixed.run(t, d); busy.readPercentile(99) < calm.readPercentile(99)*3/2 {
		t.Errorf("read p99 is %v without collection and %v with it", calm.readPercentile(99), busy.readPercentile(99))
	}
	mustDo(t, d, device.Trim, 0, d.Size())
	d.queue.Run()
	if trimmed := (job{depth: 64, ios: 20_000}).run(t, d); trimmed.iops < 0.9*fresh.iops {
		t.Errorf("%.0f IOPS after a trim, and %.0f fresh", trimmed.iops, fresh.iops)
	}
}

func TestCollectionGoesOnWhileTheHostIsIdle(t *testing.T) {
	c := tlc(256*mib, 0.25)
	c.GCHeadroom = 20
	d := steady(t, c)
	job{depth: 64, ios: 10_000}.run(t, d)
	busy := d.Stats().FlashBytes.GC
	d.queue.Run()
	if idle := d.Stats().FlashBytes.GC; idle <= busy || d.mapper.hostRoom() < 20*d.mapper.perSuperblock {
		t.Errorf("collected %d bytes under load and %d after it, which leaves room for %d units", busy, idle, d.mapper.hostRoom())
	}
}

func TestCostBenefitBeatsGreedyBeatsFIFOUnderSkew(t *testing.T) {
	var results []float64
	for _, gc := range []string{"cost-benefit", "greedy", "fifo"} {
		c := tlc(128*mib, 0.11)
		c.GC = gc
		d := steady(t, c)
		wearOut(d, d.mapper.logicalUnits/10, 3*d.mapper.logicalUnits)
		results = append(results, waf(d))
	}
	if !slices.IsSorted(results) || results[0] == results[1] {
		t.Errorf("write amplification of cost-benefit, greedy and FIFO: %.2f", results)
	}
}

func TestShortBlocksEraseNoMoreOftenThanRealOnes(t *testing.T) {
	rate := func(pagesPerErase int) float64 {
		c := tlc(128*mib, 0.25)
		c.Flash.Geometry.PagesPerErase = pagesPerErase
		return job{depth: 64, ios: 20_000}.run(t, steady(t, c)).iops
	}
	if scaled, literal := rate(1024), rate(0); scaled < 5*literal {
		t.Errorf("%.0f IOPS with erases paid by the real block, %.0f by the one-page block", scaled, literal)
	}
}

func TestPreconditioningLeavesWearAndCountersAlone(t *testing.T) {
	d := steady(t, tlc(64*mib, 0.25))
	s := d.Stats()
	if s.Counts != (Counts{}) || s.FlashBytes != (FlashBytes{}) || slices.Max(s.EraseCounts) != 0 || s.Mapped != d.Size() {
		t.Errorf("%+v", s)
	}
}
