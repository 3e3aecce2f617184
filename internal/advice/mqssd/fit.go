package mqssd

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

const (
	// MaxRuns is far above a sweep's hundred or so, and keeps a fit to seconds.
	MaxRuns = 5000
	// weakR2 and weakError are where a fit earns a warning.
	weakR2    = 0.8
	weakError = 0.25
)

const sweepHint = "measure randread or randwrite at two or more sizes and two or more depths, such as 4k to 1M at 1 to 128"

// FitRuns fits the model to runs that only read or only write. Concurrency is
// their depth, and randomness comes from their request size, as in the paper.
func FitRuns(runs []result.Run) (Fit, error) {
	if len(runs) > MaxRuns {
		return Fit{}, usage.Errorf("%d runs are more than the limit of %d for a fit", len(runs), MaxRuns)
	}
	fit := Fit{Kind: Kind, Version: Version}
	var reads, writes []Sample
	var warnings []string
	for _, run := range runs {
		sample, ok := sampleOf(run)
		if !ok {
			continue
		}
		if len(reads)+len(writes) > 0 && run.Target != fit.Target {
			return Fit{}, usage.Errorf("the runs are of %q and of %q; fit one drive at a time", fit.Target, run.Target)
		}
		fit.Target = run.Target
		if run.Read.IOPS > 0 {
			reads = append(reads, sample)
		} else {
			writes = append(writes, sample)
		}
		warnings = append(warnings, run.Warnings...)
	}
	fit.Warnings = resultfile.Distinct(warnings)
	if left := len(runs) - len(reads) - len(writes); left > 0 {
		fit.Notes = append(fit.Notes, fmt.Sprintf("Left out: %d of %d runs, which are mixed, skewed, traced, throttled, verifying, beside another load, empty or smaller than a page.", left, len(runs)))
	}
	fit.Read, fit.Write = fit.side("read", reads), fit.side("write", writes)
	if len(fit.Sides()) == 0 {
		return Fit{}, usage.Errorf("too few runs to fit (%d of reads and %d of writes are usable); %s", len(reads), len(writes), sweepHint)
	}
	return fit, nil
}

func sampleOf(run result.Run) (Sample, bool) {
	s := Sample{K: resultfile.Depth(run), BlockSize: resultfile.BlockSize(run), Sequential: resultfile.Sequential(run)}
	s.PerPage = 1e6 / resultfile.IOPS(run) * PageSize / float64(s.BlockSize)
	pure := (run.Read.IOPS > 0) != (run.Write.IOPS > 0)
	uniform := run.Load.Trace == "" && (run.Load.Dist == "" || run.Load.Dist == "uniform")
	return s, pure && uniform && resultfile.Plain(run) && s.K > 0 && s.K <= math.MaxInt32 && s.BlockSize >= PageSize && s.PerPage > 1e-9 && s.PerPage < 1e12
}

func (f *Fit) side(name string, samples []Sample) *Side {
	if len(samples) == 0 {
		return nil
	}
	// Sequential runs serve as samples of zero randomness only if the random runs have
	// a single size. They are poor ones: at a low depth each of their small requests
	// waits for the flash as a random one does.
	if random := slices.DeleteFunc(slices.Clone(samples), func(s Sample) bool { return s.Sequential }); len(random) < len(samples) && varied(random) {
		f.Notes = append(f.Notes, fmt.Sprintf("Sequential %ss are left out, as the sizes of the random ones give the randomness.", name))
		samples = random
	}
	slices.SortStableFunc(samples, func(a, b Sample) int { return cmp.Or(cmp.Compare(a.K, b.K), cmp.Compare(a.BlockSize, b.BlockSize)) })
	s := &Side{}
	for len(samples) > 0 {
		n := 1
		for n < len(samples) && samples[n].K == samples[0].K {
			n++
		}
		if varied(samples[:n]) {
			s.Costs, s.Samples = append(s.Costs, regress(samples[:n])), append(s.Samples, samples[:n]...)
		} else {
			f.Notes = append(f.Notes, fmt.Sprintf("The %ss at depth %d have one size and are left out.", name, samples[0].K))
		}
		samples = samples[n:]
	}
	if len(s.Costs) < 2 {
		f.Warnings = append(f.Warnings, fmt.Sprintf("too few runs to fit %ss; %s", name, sweepHint))
		return nil
	}
	transferDegree := 2
	if name == "write" {
		transferDegree = 3 // Eq. 6, for garbage collection.
	}
	s.smooth(transferDegree)
	s.Models = s.score()
	f.warnOfPoorFit(name, s)
	return s
}

func (f *Fit) warnOfPoorFit(name string, s *Side) {
	if own := s.Own(); own.R2 < weakR2 || own.MeanError > weakError {
		f.Warnings = append(f.Warnings, fmt.Sprintf("the model fits these %ss poorly: R² %.2f, mean error %s", name, own.R2, units.Percent(own.MeanError)))
	}
	if slices.ContainsFunc(s.Costs, func(c Cost) bool { return c.Samples < 3 }) {
		f.Notes = append(f.Notes, fmt.Sprintf("Some depths have only two runs of %ss, which any line fits; R² means little there.", name))
	}
}

// varied reports whether the samples differ in randomness, as a regression needs.
func varied(samples []Sample) bool {
	return slices.ContainsFunc(samples, func(s Sample) bool { return s.Randomness() != samples[0].Randomness() })
}

// regress fits time per page = transfer + setup × randomness, neither below
// zero. It minimises relative errors: the paper's plain least squares lets the
// slowest run decide, and can miss the fastest many times over.
func regress(samples []Sample) Cost {
	var w, wx, wy, wxx, wxy float64
	for _, s := range samples {
		x, y := s.Randomness(), s.PerPage
		weight := 1 / (y * y)
		w, wx, wy, wxx, wxy = w+weight, wx+weight*x, wy+weight*y, wxx+weight*x*x, wxy+weight*x*y
	}
	c := Cost{K: samples[0].K, Samples: len(samples)}
	c.Setup = (w*wxy - wx*wy) / (w*wxx - wx*wx)
	c.Transfer = (wy - c.Setup*wx) / w
	switch {
	case !(c.Setup > 1e-9*c.Transfer) || math.IsInf(c.Setup, 0):
		c.Setup, c.Transfer = 0, wy/w
	case c.Transfer < 0:
		c.Setup, c.Transfer = wxy/wxx, 0
	}
	var seen, predicted []float64
	for _, s := range samples {
		line := c.Transfer + c.Setup*s.Randomness()
		seen, predicted = append(seen, s.PerPage), append(predicted, line)
		c.MaxError = max(c.MaxError, math.Abs(s.PerPage/max(line, 1e-12)-1))
	}
	c.R2 = rSquared(seen, predicted)
	return c
}

// smooth fits the two functions to the costs.
func (s *Side) smooth(transferDegree int) {
	// A cost may be zero, or a sliver that is mostly noise. So an error counts
	// relative to the request where it matters most: a setup's to one of a
	// single page, and a transfer's to a large one.
	const largePages = 256
	var ks, setups, transfers, setupScales, transferScales []float64
	for _, c := range s.Costs {
		ks, setups, transfers = append(ks, float64(c.K)), append(setups, c.Setup), append(transfers, c.Transfer)
		setupScales = append(setupScales, c.Setup+c.Transfer)
		transferScales = append(transferScales, c.Transfer+c.Setup/largePages)
	}
	s.Setup, s.Transfer = FitRational(ks, setups, setupScales, 2), FitRational(ks, transfers, transferScales, transferDegree)
}
