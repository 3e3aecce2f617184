package resultfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

const (
	// mixTolerance is how many points a run's share of reads may stray by chance.
	mixTolerance = 5
	// lightDepth is the depth below which one run says little about an SSD's
	// peak: even a SATA drive queues 32 commands.
	lightDepth = 32
	// risingExponent is the growth of log IOPS with log depth above which a
	// drive is not yet saturated: 15% for a doubling.
	risingExponent = 0.2
	// usualBlock is taken when runs have several sizes and none is asked for.
	usualBlock = 4096
)

// A Series is the runs of one load on one target, by rising depth.
type Series []result.Run

// Partition sorts items by a key, in order of first appearance.
func Partition[S ~[]T, T any, K comparable](items S, key func(T) K) (parts []S) {
	index := map[K]int{}
	for _, item := range items {
		k := key(item)
		if _, ok := index[k]; !ok {
			index[k], parts = len(parts), append(parts, nil)
		}
		parts[index[k]] = append(parts[index[k]], item)
	}
	return parts
}

// Group sorts runs into series, in order of first appearance.
func Group(runs []result.Run) []Series {
	all := Partition(Series(runs), func(r result.Run) [2]string { return [2]string{r.Target, Pattern(r)} })
	for _, s := range all {
		slices.SortStableFunc(s, func(a, b result.Run) int { return cmp.Compare(Depth(a), Depth(b)) })
	}
	return all
}

// Fastest is the run with the most IOPS.
func (s Series) Fastest() result.Run {
	return slices.MaxFunc(s, func(a, b result.Run) int { return cmp.Compare(IOPS(a), IOPS(b)) })
}

// A Filter narrows the runs that FindPeak looks at. Its zero value takes any.
type Filter struct {
	BlockSize int64
	// ReadShare is the fraction of reads.
	ReadShare *float64
}

// A Peak is the fastest run of a load, with what may be wrong with it.
type Peak struct {
	Run    result.Run
	Series Series
	// Light is set when the drive can likely do more than Run shows.
	Light bool
	// Limit is what kept the series from going faster.
	Limit string
	// Warnings holds the run's own too. Notes say how the run was chosen.
	Warnings, Notes []string
}

// FindPeak picks the run that stands for a drive's random IOPS. Among those that
// pass the filter it prefers random to sequential, and reading to only writing.
func FindPeak(runs []result.Run, filter Filter) (Peak, error) {
	left := keep(runs, func(r result.Run) bool { return IOPS(r) > 0 })
	if len(left) == 0 {
		return Peak{}, errors.New("the measurement has zero IOPS: no request completed")
	}
	if want := filter.ReadShare; want != nil {
		left = keep(left, func(r result.Run) bool { return math.Abs(ReadShare(r)-*want) <= mixTolerance/100.0 })
		if len(left) == 0 {
			return Peak{}, fmt.Errorf("no run has %s reads; there is %s", units.Percent(*want), patterns(runs))
		}
	}
	if filter.BlockSize > 0 {
		// A run that does not record its size is assumed to have the one asked for.
		left = keep(left, func(r result.Run) bool { return BlockSize(r) == filter.BlockSize || BlockSize(r) == 0 })
		if len(left) == 0 {
			return Peak{}, fmt.Errorf("no run has %s requests; there is %s", units.BlockSize(filter.BlockSize), patterns(runs))
		}
	}
	left = prefer(left, func(r result.Run) bool { return !Sequential(r) })
	left = Undisturbed(left)
	left = prefer(left, func(r result.Run) bool { return r.Read.IOPS > 0 })
	left = prefer(left, func(r result.Run) bool { return BlockSize(r) == usualBlock })
	all := Group(left)
	series := slices.MaxFunc(all, func(a, b Series) int { return cmp.Compare(IOPS(a.Fastest()), IOPS(b.Fastest())) })
	peak := Peak{Run: series.Fastest(), Series: series}
	peak.addWarnings()
	if slices.ContainsFunc(left, func(r result.Run) bool { return r.Target != peak.Run.Target }) {
		peak.Warnings = append(peak.Warnings, fmt.Sprintf("the runs are of several targets; this is the fastest, %s", peak.Run.Target))
	}
	from := ""
	if file := peak.Run.Origin.File; file != "" {
		from = ", from " + file
	}
	if len(series) < len(runs) || from != "" {
		peak.Notes = append(peak.Notes, fmt.Sprintf("Of %d runs, this takes %s%s.", len(runs), Describe(peak.Run), from))
	}
	return peak, nil
}

// Undisturbed leaves out the runs that shared their drive or only verified, if there
// are others.
func Undisturbed(runs []result.Run) []result.Run {
	return prefer(runs, func(r result.Run) bool { return r.Origin.Beside == "" && !r.Origin.Verify })
}

func keep(runs []result.Run, wanted func(result.Run) bool) []result.Run {
	return slices.DeleteFunc(slices.Clone(runs), func(r result.Run) bool { return !wanted(r) })
}

func prefer(runs []result.Run, wanted func(result.Run) bool) []result.Run {
	if some := keep(runs, wanted); len(some) > 0 {
		return some
	}
	return runs
}

func patterns(runs []result.Run) string {
	const most = 8
	var names []string
	for _, run := range runs {
		if name := Pattern(run); !slices.Contains(names, name) {
			if len(names) == most {
				return units.List(append(names, "more"))
			}
			names = append(names, name)
		}
	}
	return units.List(names)
}

// heldBack reports whether the client or an emulator's host set a run's rate.
func heldBack(r result.Run) bool {
	return r.Limit == result.LimitClient || r.Limit == result.LimitTransport || r.Limit == result.LimitLateness
}

// addWarnings finds the reasons why the run may not be the drive's peak.
func (p *Peak) addWarnings() {
	p.Limit, p.Warnings = p.Run.Limit, slices.Clone(p.Run.Warnings)
	warn := func(format string, args ...any) { p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...)) }
	if p.Run.Errors > 0 {
		warn("%d requests failed and are not counted", p.Run.Errors)
	}
	if Sequential(p.Run) {
		warn("the load was sequential, which can overstate random IOPS; measure randread or randrw")
	}
	// A depth may have been reached in several ways, and its fastest run counts.
	fastestOfLast := func(s Series) result.Run {
		return Series(keep(s, func(r result.Run) bool { return Depth(r) == Depth(s[len(s)-1]) })).Fastest()
	}
	// Deeper runs that something else held back do not show that the drive was saturated.
	series := p.Series
	for !heldBack(p.Run) && heldBack(series[len(series)-1]) {
		series = series[:len(series)-1]
	}
	deepest := fastestOfLast(series)
	depth, reached := Depth(deepest), InFlight(deepest)
	shallower := keep(series, func(r result.Run) bool { return Depth(r) > 0 && Depth(r) < depth })
	switch {
	case p.Run.Origin.Partial: // Its own warnings say why.
		p.Light = true
	case p.Run.Kind == KindFio && p.Run.Limit == result.LimitClient: // More depth would not help.
	case p.Run.Load.Trace != "" && p.Run.Load.Depth == 0:
		p.Light = true
		warn("the trace ran at its own times, which set the rate; replay it with --iodepth %d or more", 4*lightDepth)
	case len(shallower) > 0 && reached > 0 && reached < min(lightDepth/2, float64(depth)/4): // Flat, but not for the drive's sake.
		p.Light = true
		warn("at depth %d only %s requests were in flight on average, as under a rate, so the drive's peak is likely higher", depth, units.Number(reached))
	case len(shallower) > 0:
		before := fastestOfLast(shallower)
		gain := IOPS(deepest) / IOPS(before)
		if p.Light = Depth(p.Run) == depth && gain > math.Pow(float64(depth)/float64(Depth(before)), risingExponent); p.Light {
			warn("IOPS still rose %.0f%% from depth %d to %d, so the drive's peak is higher; measure at greater depths",
				100*(gain-1), Depth(before), depth)
		}
	case depth > 0 && depth < lightDepth:
		p.Light = true
		warn("depth %d is a light load, so the drive's peak is likely higher; measure at depth %d or more", depth, 4*lightDepth)
	case reached > 0 && reached < lightDepth/2:
		p.Light = true
		warn("only %s requests were in flight on average, a light load, so the drive's peak is likely higher", units.Number(reached))
	case depth > 0 && depth < 4*lightDepth:
		warn("depth %d alone cannot show the peak, and an NVMe drive often does twice as much deeper; measure several depths", depth)
	default:
		p.Notes = append(p.Notes, "One depth cannot show that the drive was saturated; a sweep of depths can.")
	}
	if p.Light && len(series) < len(p.Series) {
		next := p.Series[len(series)]
		p.Limit, p.Warnings = next.Limit, slices.Concat(p.Run.Warnings, next.Warnings)
		warn("from depth %d on, the limit was the %s and not the drive, whose peak is higher", Depth(next), next.Limit)
	}
}
