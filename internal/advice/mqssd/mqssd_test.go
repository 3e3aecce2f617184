package mqssd

import (
	"bytes"
	"encoding/json"
	"io"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

var depths = []float64{1, 2, 4, 8, 16, 32, 64, 128}

func TestPaperTable2(t *testing.T) {
	for _, c := range []struct {
		name   string
		degree int
		costs  []float64
	}{
		{"s", 2, []float64{3.10e5, 2.54e5, 1.54e5, 8.02e4, 4.23e4, 2.15e4, 1.34e4, 9.98e3}},
		{"β", 3, []float64{2.79, 3.01, 2.59, 1.93, 1.27, 0.891, 0.745, 0.697}},
		{"t", 2, []float64{1.47e5, 4.07e4, 1.05e4, 2.93e3, 931, 392, 263, 202}},
		{"α", 2, []float64{3.53, 1.71, 0.659, 0.265, 0.157, 0.121, 0.105, 0.0974}},
	} {
		fit, worst := FitRational(depths, c.costs, c.costs, c.degree), 0.0
		for i, k := range depths {
			worst = max(worst, math.Abs(fit.At(k)/c.costs[i]-1))
		}
		if t.Logf("%s(k) is within %.1f%%", c.name, 100*worst); !(worst <= 0.15) {
			t.Errorf("%s(k) = %v strays more than 15%%", c.name, fit)
		}
		// A pole, or a spike near one, would leave the range of the two neighbours.
		for k := 1.0; k < 128; k += 1.0 / 64 {
			i := int(math.Log2(k))
			low, high := min(c.costs[i], c.costs[i+1]), max(c.costs[i], c.costs[i+1])
			if v := fit.At(k); horner(fit.Denominator, k) < 1 || !(v >= 0.85*low && v <= 1.15*high) {
				t.Fatalf("%s(%g) = %g", c.name, k, v)
			}
		}
	}
}

// sweep gives the runs of a drive that takes micros for a request.
func sweep(rw string, sizes []int64, micros func(k, pages float64) float64) (runs []result.Run) {
	for _, k := range depths {
		for _, size := range sizes {
			run := result.Run{Target: "d", Load: result.Load{RW: rw, BlockSize: size, Depth: int(k)}}
			side := &run.Read
			if strings.HasSuffix(rw, "write") {
				side = &run.Write
			}
			side.IOPS = 1e6 / micros(k, float64(size)/PageSize)
			runs = append(runs, run)
		}
	}
	return runs
}

var sizes = []int64{4 << 10, 16 << 10, 128 << 10, 1 << 20}

func known(k, pages float64) float64 { return 60/k + 0.5 + pages*(3/k+0.6) }

func mustFit(t rapid.TB, runs []result.Run) Fit {
	t.Helper()
	fit, err := FitRuns(runs)
	if err != nil {
		t.Fatal(err)
	}
	return fit
}

func TestRecoversAKnownDrive(t *testing.T) {
	runs := slices.Concat(sweep("randread", sizes, known), sweep("randwrite", sizes, func(k, p float64) float64 { return 5 * known(k, p) }))
	fit := mustFit(t, runs)
	for i, s := range fit.Sides() {
		// Between the measured depths and sizes, too.
		if got, want := s.Time(11, 1, 7*PageSize), float64(1+4*i)*known(11, 7); math.Abs(got/want-1) > 0.01 {
			t.Errorf("a %s costs %g, want %g", s.Name, got, want)
		}
		for _, m := range s.Models {
			if (m.Model == "MQSSD") != (m.R2 > 0.999) {
				t.Errorf("%s has R² %g for %ss", m.Model, m.R2, s.Name)
			}
		}
	}
	if again := mustFit(t, runs); !reflect.DeepEqual(fit, again) || len(fit.Warnings) > 0 {
		t.Errorf("two fits differ, or there are warnings: %q", fit.Warnings)
	}
}

func TestEachOlderModelFitsItsOwnDrive(t *testing.T) {
	for i, drive := range []func(k, pages float64) float64{
		func(_, pages float64) float64 { return 9 * pages },
		func(k, pages float64) float64 { return 9 * pages / min(k, 16) },
		func(_, pages float64) float64 { return 80 + 9*pages },
	} {
		if m := mustFit(t, sweep("randread", sizes, drive)).Read.Models[i]; m.MaxError > 1e-9 || m.R2 < 0.999 {
			t.Errorf("%+v", m)
		}
	}
}

// The printed eq. 8 would give this drive more than its sequential bandwidth.
func TestTimesAddAndThroughputsDoNot(t *testing.T) {
	s := Side{Setup: Rational{[]float64{30}, []float64{1}}, Transfer: Rational{[]float64{2}, []float64{1}}}
	if got := s.Time(1, 10, 100*PageSize); got != 10*30+100*2 {
		t.Errorf("10 requests of 100 pages in all take %g µs", got)
	}
	if got := s.Bandwidth(1, PageSize); math.Abs(got/128e6-1) > 1e-9 {
		t.Errorf("random pages go at %g bytes a second", got)
	}
}

func TestSequentialRunsStandForNoRandomness(t *testing.T) {
	fit := mustFit(t, slices.Concat(sweep("randread", sizes[:1], known), sweep("read", sizes[:1], func(k, _ float64) float64 { return 3/k + 0.6 })))
	if c := fit.Read.Costs[0]; math.Abs(c.Setup-60.5) > 1e-6 || math.Abs(c.Transfer-3.6) > 1e-6 {
		t.Errorf("%+v", c)
	}
}

func TestRefusals(t *testing.T) {
	other := sweep("randread", sizes, known)
	other[3].Target = "e"
	for want, runs := range map[string][]result.Run{"two or more sizes": sweep("randread", sizes[:1], known), "one drive at a time": other} {
		if _, err := FitRuns(runs); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNoisyRunsGiveAUsableFit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		noisy := func(k, pages float64) float64 {
			return known(k, pages) * rapid.Float64Range(0.01, 100).Draw(t, "noise")
		}
		fit := mustFit(t, sweep("randread", sizes[:2], noisy)[:6])
		if _, err := json.Marshal(fit); err != nil || fit.Check() != nil {
			t.Fatal(err, fit.Check())
		}
	})
}

func FuzzLoad(f *testing.F) {
	runs := sweep("randread", sizes[:2], known)[:4]
	for _, v := range []any{result.NewSweep(runs), mustFit(f, runs)} {
		text, _ := json.Marshal(v)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		files, err := resultfile.Open([]string{"-"}, bytes.NewReader(text), resultfile.HoldsRuns)
		if err != nil {
			return
		}
		fit, err := Load(files, "-")
		if err != nil {
			return
		}
		fit.Print(io.Discard)
		if _, err := json.Marshal(fit); err != nil {
			t.Fatal(err)
		}
	})
}
