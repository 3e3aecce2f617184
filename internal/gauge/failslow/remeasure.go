package failslow

import (
	"cmp"
	"context"
	"slices"
	"time"

	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

// A baseline's length is kept within these when its load is run again.
const (
	minRuntime = time.Second
	maxRuntime = time.Minute
)

// Plans gives the measurements that repeat a baseline's loads, each for as long
// as the baseline took unless runtime is set. It reports whether any writes.
func Plans(baseline Subject, runtime time.Duration) (plans []measure.Plan, writes bool, err error) {
	var seen []string
	for _, run := range baseline.Runs {
		if run.Origin.Verify || slices.Contains(seen, loadName(run)) {
			continue
		}
		seen = append(seen, loadName(run))
		l, spec := run.Load, load.Default()
		spec.ReadMix, spec.Seed, spec.Footprint.Fraction = l.ReadMix, l.Seed, l.Footprint
		spec.Dist, err = load.ParseDist(cmp.Or(l.Dist, "uniform"))
		wall := run.Seconds
		if run.Emulator != nil {
			wall *= run.Emulator.Slowdown
		}
		plan := measure.Plan{Spec: spec, Patterns: []string{l.RW}, Sizes: []int64{l.BlockSize}, Depths: []int{l.Depth}}
		plan.Span.Runtime = cmp.Or(runtime, time.Duration(min(max(wall, minRuntime.Seconds()), maxRuntime.Seconds())*1e9))
		w, invalid := plan.Validate()
		if err != nil || invalid != nil || l.Trace != "" || run.Kind == result.KindSim || !resultfile.Plain(run) || len(plans) == measure.MaxRuns {
			return nil, false, usage.Errorf("%s: its %s cannot be run again here; measure the drive yourself, and give the result's file",
				baseline.Name, loadName(run))
		}
		plans, writes = append(plans, plan), writes || w
	}
	return plans, writes, nil
}

// Measure carries out plans on t.
func Measure(ctx context.Context, t *target.Target, plans []measure.Plan, progress func(result.Run)) (Subject, error) {
	s := Subject{Name: t.Name}
	for _, plan := range plans {
		runs, err := plan.Run(ctx, t, progress)
		if err != nil {
			return s, err
		}
		s.Runs = append(s.Runs, runs...)
	}
	return s, nil
}
