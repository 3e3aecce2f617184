package stepwise

import (
	"reflect"
	"testing"

	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/sim/aging"
	"flashemu/internal/workload/load"
)

func study(t *testing.T, rw string, until aging.Goal) []failslow.Step {
	t.Helper()
	s := Study{
		Drive: stack.Plan{Drive: profile.Choice{Profile: "tlc", Size: 16 << 20, Set: []string{"geometry.channels=2", "geometry.dies_per_channel=2"}}},
		Until: until, Steps: 2, Load: load.Default(), Rules: failslow.DefaultRules(),
		BreakEven: func(run result.Run) (float64, error) { return 1 / resultfile.IOPS(run), nil },
	}
	s.Load.RW, s.Load.Depth, s.Load.IOs = rw, 4, 2000
	r, err := s.Run(t.Context(), func(float64) {})
	if err != nil {
		t.Fatal(err)
	}
	return r.Aging.Steps
}

func TestEachStepIsOlderAndSlower(t *testing.T) {
	goal := aging.Goal{Kind: aging.Cycles, Amount: 100}
	steps := study(t, load.RandRead, goal)
	if len(steps) != 3 || steps[0].Verdict != failslow.OK || steps[0].HostBytesWritten != 0 || int(steps[2].MeanEraseCount) != 100 {
		t.Fatalf("%+v", steps)
	}
	for i, s := range steps[1:] {
		if b := steps[i]; s.HostBytesWritten <= b.HostBytesWritten || s.IOPS >= b.IOPS || s.P99US <= b.P99US ||
			s.RetriesPerRead <= b.RetriesPerRead || s.BreakEven <= b.BreakEven || s.PeakIOPS <= s.IOPS || s.Verdict != failslow.Slow {
			t.Errorf("%+v follows %+v", s, b)
		}
	}
	if !testing.Short() && !reflect.DeepEqual(steps, study(t, load.RandRead, goal)) {
		t.Error("the same study gave another result")
	}
}

func TestWornOutDriveHasNoFiguresForALoadThatWrites(t *testing.T) {
	if testing.Short() {
		t.Skip("one goroutine, and slow under the race detector")
	}
	steps := study(t, load.RandRW, aging.Goal{Kind: aging.WornOut})
	if last := steps[len(steps)-1]; last.State != result.WornOut || last.Errors == 0 || last.IOPS+last.BreakEven != 0 || last.Verdict != failslow.Slow {
		t.Errorf("%+v", last)
	}
}
