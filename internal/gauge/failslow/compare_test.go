package failslow

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

// noisy is a run whose samples stray by the given share, each keeping half of
// the last one's luck.
func noisy(random *rand.Rand, iops, noise float64) result.Run {
	run := result.Run{Kind: result.KindMeasure, Seconds: 30, Load: result.Load{RW: "randread", BlockSize: 4096, Depth: 32, ReadMix: 100, Footprint: 1}}
	luck := random.NormFloat64()
	for range 30 {
		luck = luck/2 + random.NormFloat64()*math.Sqrt(0.75)
		rate := iops * math.Exp(noise*luck)
		run.Samples = append(run.Samples, result.Sample{Seconds: 1, IOs: int64(rate), MeanUS: 32e6 / rate, P99US: 64e6 / rate})
		run.Read.IOs += int64(rate)
	}
	run.Read.IOPS = float64(run.Read.IOs) / 30
	run.Read.Latency.Mean = 32e6 / run.Read.IOPS
	return run
}

func steady(iops float64) result.Run { return noisy(rand.New(rand.NewPCG(1, 1)), iops, 0.01) }

func subjects(runs ...result.Run) (all []Subject) {
	for i, run := range runs {
		all = append(all, Subject{string(rune('a' + i)), []result.Run{run}})
	}
	return all
}

func compare(t *testing.T, all []Subject, baseline bool) Result {
	t.Helper()
	r, err := Compare(all, baseline, DefaultRules())
	if err == nil {
		_, err = json.Marshal(r)
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestRatesOfFalseAndTrueAlarms(t *testing.T) {
	const trials = 1000
	for _, c := range []struct {
		speed, noise float64
		least, most  int
	}{
		{1, 0.05, 0, 0},
		{1, 0.5, 0, trials / 100},
		{0.85, 0.2, 0, trials / 40},
		{0.7, 0.05, trials * 99 / 100, trials},
		{0.3, 0.3, trials * 99 / 100, trials},
	} {
		random, flagged := rand.New(rand.NewPCG(1, 2)), 0
		for range trials {
			flagged += len(compare(t, subjects(noisy(random, 1e5, c.noise), noisy(random, 1e5*c.speed, c.noise)), true).Slow)
		}
		t.Logf("speed %v, noise %v: %d of %d flagged", c.speed, c.noise, flagged, trials)
		if flagged < c.least || flagged > c.most {
			t.Errorf("want %d to %d", c.least, c.most)
		}
	}
}

func TestNamesTheSlowOnes(t *testing.T) {
	for want, speeds := range map[string][]float64{
		"": {100, 95, 300}, "b": {100, 50, 101}, "a": {50, 100}, "ad": {50, 100, 100, 40},
	} {
		var runs []result.Run
		for _, speed := range speeds {
			runs = append(runs, steady(1000*speed))
		}
		if got := strings.Join(compare(t, subjects(runs...), false).Slow, ""); got != want {
			t.Errorf("%v: flagged %q, want %q", speeds, got, want)
		}
	}
	if r := compare(t, subjects(steady(5e4), steady(1e5)), true); len(r.Slow) > 0 {
		t.Errorf("a drive faster than its baseline flagged %v", r.Slow)
	}
}

func emulated(run result.Run, modelled, retries float64) result.Run {
	run.Emulator = &result.Emulator{Timing: "model", Slowdown: 1, Inside: &result.Inside{ModelledUS: modelled, RetriesPerRead: retries}}
	return run
}

func changed(run result.Run, change func(*result.Run)) result.Run {
	change(&run)
	return run
}

func longTail(samples int) result.Run {
	run := steady(1e5)
	for i := range samples {
		run.Samples[i].P99US *= 20
	}
	return run
}

func fio(iops, deviation float64) result.Run {
	run := steady(iops)
	run.Kind, run.Samples, run.Scatter = "fio", nil, &result.Scatter{Intervals: 60, Deviation: deviation}
	return run
}

func TestVerdicts(t *testing.T) {
	base := steady(1e5) // 320 µs.
	for name, c := range map[string]struct {
		before, after result.Run
		verdict       string
	}{
		"a long tail throughout":      {base, longTail(30), Slow},
		"one bad moment":              {base, longTail(1), OK},
		"steady fio runs":             {fio(1e5, 0.02), fio(7e4, 0.02), Slow},
		"unsteady fio runs":           {fio(1e5, 0.4), fio(7e4, 0.4), Unsure},
		"a client that was the limit": {base, changed(steady(5e4), func(r *result.Run) { r.Limit = result.LimitClient }), Unsure},
		"the host was slower":         {emulated(base, 60, 0), emulated(steady(3e4), 62, 0), OK},
		"the host may have been":      {emulated(base, 60, 0), emulated(steady(3e4), 90, 0), Unsure},
		"the flash was slower":        {emulated(base, 300, 0), emulated(steady(3e4), 1000, 0), Slow},
		"slower behind a transport":   {emulated(base, 150, 0), emulated(steady(6.8e4), 300, 0), Slow},
		"slower on a noisy host":      {emulated(base, 150, 0), emulated(noisy(rand.New(rand.NewPCG(1, 1)), 6e4, 0.6), 300, 0), Slow},
		"the transport hides retries": {emulated(base, 60, 0), emulated(base, 240, 3), Slow},
	} {
		if got := compare(t, subjects(c.before, c.after), true).Comparisons[0]; got.Verdict != c.verdict {
			t.Errorf("%s: %+v, want %s", name, got, c.verdict)
		}
	}
}

func TestRepeatsShowDriftBetweenRuns(t *testing.T) {
	all := subjects(steady(1e5), steady(7e4))
	if len(compare(t, all, true).Slow) != 1 {
		t.Error("one steady run of each must flag")
	}
	all[0].Runs = append(all[0].Runs, steady(6e4), steady(1.6e5))
	if r := compare(t, all, true); r.Comparisons[0].Verdict != Unsure {
		t.Errorf("%+v", r.Comparisons[0])
	}
}

func TestRefusesUnlikeLoads(t *testing.T) {
	for want, change := range map[string]func(*result.Run){
		"b has 8 KiB randread":  func(r *result.Run) { r.Load.BlockSize = 8192 },
		"at depth 8":            func(r *result.Run) { r.Load.Depth = 8 },
		"b has 4 KiB read":      func(r *result.Run) { r.Load.RW = "read" },
		"zipf:1":                func(r *result.Run) { r.Load.Dist = "zipf:1" },
		"b covers 30%":          func(r *result.Run) { r.Load.Footprint = 0.3 },
		"b is a simulation":     func(r *result.Run) { r.Kind = result.KindSim },
		"--timing off":          func(r *result.Run) { r.Emulator = &result.Emulator{Timing: "off"} },
		"b has a run with zero": func(r *result.Run) { r.Read = result.Side{} },
	} {
		if _, err := Compare(subjects(steady(1e5), changed(steady(1e5), change)), true, DefaultRules()); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRefusesFioBesideASlowedEmulator(t *testing.T) {
	slowed := changed(emulated(steady(1e5), 300, 0), func(r *result.Run) { r.Emulator.Slowdown = 50 })
	if _, err := Compare(subjects(slowed, fio(2e3, 0.01)), true, DefaultRules()); !usage.Is(err) || !strings.Contains(err.Error(), "--slowdown") {
		t.Errorf("got %v", err)
	}
}

func TestSweepsAreMatchedByLoad(t *testing.T) {
	at := func(depth int, iops float64) result.Run {
		return changed(steady(iops), func(r *result.Run) { r.Load.Depth = depth })
	}
	r := compare(t, []Subject{{"a", []result.Run{at(1, 1e4), at(8, 8e4), at(64, 3e5)}}, {"b", []result.Run{at(8, 4e4), at(1, 1e4)}}}, true)
	verdicts := []string{r.Comparisons[0].Verdict, r.Comparisons[1].Verdict}
	if !slices.Equal(verdicts, []string{OK, Slow}) || len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "depth 64") {
		t.Errorf("%+v", r)
	}
}
