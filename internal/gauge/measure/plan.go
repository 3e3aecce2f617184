package measure

import (
	"context"
	"errors"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

const (
	// MaxRuns bounds a Plan.
	MaxRuns = 1024
	// A search for the peak ends, from settledDepth on, once two doublings of
	// depth together gain less than flatGain.
	settledDepth = 32
	flatGain     = 1.1
)

// PeakDepths are the depths at which to look for a drive's peak.
var PeakDepths = []int{1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024}

// FitDepths and FitSizes are the benchmark of Ransom, Lim and Mitzenmacher,
// "Multi-Queue SSD I/O Modeling", section 3.3. A request of n pages at a random
// offset makes one page in n a random access.
var (
	FitDepths = []int{1, 2, 4, 8, 16, 32, 64, 128}
	FitSizes  = []int64{4 * units.KiB, 16 * units.KiB, 64 * units.KiB, 256 * units.KiB, units.MiB}
)

// A Plan is a run of Spec for each pattern, size and depth.
type Plan struct {
	Spec     load.Spec
	Patterns []string
	Sizes    []int64
	Depths   []int
	Span     Span
	// UntilFlat leaves out the greater depths once IOPS has stopped growing.
	UntilFlat bool
	// Fill ends each run after one footprint's worth of requests.
	Fill bool
}

// Len is the most runs that the plan makes.
func (p *Plan) Len() int { return len(p.Patterns) * len(p.Sizes) * len(p.Depths) }

// series gives the plan's loads, a slice for each pattern and size. Each has a
// seed of its own, or it would find the blocks of the last in the drive's cache.
func (p *Plan) series() (all [][]load.Spec) {
	spec := p.Spec
	for _, spec.RW = range p.Patterns {
		for _, spec.BlockSize = range p.Sizes {
			var series []load.Spec
			for _, spec.Depth = range p.Depths {
				series = append(series, spec)
				spec.Seed++
			}
			all = append(all, series)
		}
	}
	return all
}

// Validate refuses a plan that is wrong for any target. It reports whether the
// plan writes.
func (p *Plan) Validate() (writes bool, err error) {
	switch {
	case p.Len() > MaxRuns:
		return false, usage.Errorf("the lists make %d runs, more than the limit of %d; shorten them", p.Len(), MaxRuns)
	case p.Len() > 1 && p.Spec.Trace == "-":
		return false, usage.Errorf("standard input can be replayed only once; give the trace as a file, or one --iodepth")
	}
	for _, spec := range slices.Concat(p.series()...) {
		if err := spec.Validate(); err != nil {
			return false, err
		}
		writes = writes || spec.Writes()
	}
	return writes, nil
}

// Depth is the most requests that the plan has in flight.
func (p *Plan) Depth() int {
	if p.Spec.Timed() {
		return TimedDepth
	}
	return slices.Max(p.Depths)
}

// check refuses what t cannot take, before any run has cost time.
func (p *Plan) check(t *target.Target) error {
	if p.Spec.Trace != "" {
		return nil
	}
	for _, series := range p.series() {
		depth := p.Depth()
		if p.UntilFlat { // The search stops short of a depth that does not fit.
			depth = 1
		}
		source, err := series[0].Open(t.Size())
		if err == nil {
			err = errors.Join(source.Close(), t.Check(series[0].BlockSize, depth))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Run carries out the plan, and tells progress of each run. With an error it
// still gives the runs that it has.
func (p *Plan) Run(ctx context.Context, t *target.Target, progress func(result.Run)) (runs []result.Run, err error) {
	if err := p.check(t); err != nil {
		return nil, err
	}
	for _, series := range p.series() {
		first := len(runs)
		for _, spec := range series {
			if p.UntilFlat && (flat(runs[first:]) || t.Check(spec.BlockSize, spec.Depth) != nil) {
				break
			}
			if p.Fill {
				spec.IOs = spec.FootprintBytes(t.Size()) / spec.BlockSize
			}
			run, err := Run(ctx, t, &spec, p.Span)
			if run.Kind != "" {
				runs = append(runs, run)
				progress(run)
			}
			if err != nil {
				return runs, err
			}
		}
	}
	return runs, nil
}

func flat(runs []result.Run) bool {
	n := len(runs)
	if n < 3 || runs[n-1].Load.Depth < settledDepth {
		return false
	}
	return max(resultfile.IOPS(runs[n-1]), resultfile.IOPS(runs[n-2])) <= flatGain*resultfile.IOPS(runs[n-3])
}
