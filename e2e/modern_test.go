package e2e

import (
	"fmt"
	"testing"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/mqssd"
)

func TestFitRecoversTheMapCache(t *testing.T) {
	setups := func(cache string) (shallow, deep float64) {
		args := []string{"fit"}
		for _, depth := range []int{1, 128} {
			for _, bs := range []string{"4k", "16k", "128k"} {
				args = append(args, saveResult(t, run(t, "flashemu", "sim", "--profile=970pro", "--size=16GiB", "--set=ftl.map_cache="+cache,
					"--bs="+bs, fmt.Sprint("--iodepth=", depth), "--ios=3000", "--json")))
			}
		}
		costs := runJSON[mqssd.Fit](t, "flashgauge", args...).Read.Costs
		return costs[0].Setup, costs[1].Setup
	}
	whole, wholeDeep := setups("0")
	cached, cachedDeep := setups("16KiB")
	// A miss senses for 29.8 or 41.8 µs and moves 4 KiB in 5.1 µs. 16 dies share the misses of a deep queue.
	if miss := cached - whole; miss < 34 || miss > 48 {
		t.Errorf("the cache adds %.1f µs to a random read at depth 1", miss)
	}
	if miss := cachedDeep - wholeDeep; miss < 1.5 || miss > 4 {
		t.Errorf("the cache adds %.1f µs to a random read at depth 128", miss)
	}
}

func TestBreakEvenOfADriveTooFastToServe(t *testing.T) {
	out := run(t, "flashemu", "sim", "--profile=next-slc", "--size=1GiB", "--bs=512", "--iodepth=4096", "--json")
	measured := runJSON[breakeven.Result](t, "flashgauge", "breakeven", "--measured", saveResult(t, out))
	// 480 planes that sense in 5 µs allow 96M IOPS.
	if measured.IOPS < 85e6 || measured.IOPS > 96e6 {
		t.Errorf("break-even at %.0f IOPS", measured.IOPS)
	}
	given := runJSON[breakeven.Result](t, "flashgauge", "breakeven", "--bs=512", fmt.Sprintf("--iops=%.0f", measured.IOPS))
	if ratio := measured.Seconds / given.Seconds; ratio < 0.99 || ratio > 1.01 {
		t.Errorf("%.2f s from the result, and %.2f s from its IOPS", measured.Seconds, given.Seconds)
	}
}
