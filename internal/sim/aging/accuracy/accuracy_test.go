package accuracy

import (
	"context"
	"math"
	"testing"

	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/sim/aging"
)

func TestCompare(t *testing.T) {
	if got, want := Compare([]int64{0, 10, 30}, []int64{30, 15, 0}), (Score{0.875, -0.625, 1 - 100.0/3/40}); math.Abs(got.Flat-want.Flat) > 1e-9 ||
		got.Sorted != want.Sorted || got.ByBlock != want.ByBlock {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// The study "fast-forward" has every leveller, a larger drive and more figures.
func TestFastForwardMeetsItsTargets(t *testing.T) {
	loads := Loads
	if testing.Short() {
		loads = loads[len(loads)-1:]
	}
	for _, load := range loads {
		for _, policy := range []string{"none", "pwl:50"} {
			t.Run(load.Name+"/"+policy, func(t *testing.T) {
				checkTargets(t, Case{Drive: profile.Choice{Profile: "tlc", Size: 256 * units.MiB, Set: []string{"ftl.wear_leveling=" + policy}}, Load: load, Seed: 7})
			})
		}
	}
}

func checkTargets(t *testing.T, c Case) {
	age := func(goal aging.Goal, factor float64) ftl.Stats {
		stats, outcome, err := c.Age(context.Background(), aging.Plan{Goal: goal, Factor: factor})
		// A score means nothing if nothing was predicted. The trace keeps a drive
		// unsteady for long, and so reaches less of its factor.
		short := outcome.Factor() < factor/2 && c.Load.Name != "trace"
		if err != nil || short || factor != 1 && outcome.Predicted == 0 {
			t.Fatalf("AF %v came to %.1f: %v", factor, outcome.Factor(), err)
		}
		return stats
	}
	end := aging.Goal{Kind: aging.WornOut}
	truth := age(end, 1)
	// A goal in bytes also puts write amplification to the test.
	midlife := aging.Goal{Kind: aging.Written, Amount: float64(truth.HostBytesWritten / 2)}
	for goal, want := range map[aging.Goal]ftl.Stats{end: truth, midlife: age(midlife, 1)} {
		for factor, least := range map[float64]float64{2: 0.95, 8: 0.9, aging.Auto: 0.9} {
			got := age(goal, factor)
			if score := Compare(want.EraseCounts, got.EraseCounts); score.Sorted < least {
				t.Errorf("%v at AF %v scores %+v, want %v", goal, factor, score, least)
			}
			if ratio := float64(got.HostBytesWritten) / float64(want.HostBytesWritten); math.Abs(ratio-1) > 0.1 {
				t.Errorf("%v at AF %v takes %.3f times the writes", goal, factor, ratio)
			}
		}
	}
}
