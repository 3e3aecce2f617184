package resultfile

import (
	"cmp"
	"math"
	"slices"
	"strconv"

	"flashemu/internal/result"
)

// fioLatency is in nanoseconds. Bins, of json+, count the requests by latency.
type fioLatency struct {
	Min         float64            `json:"min"`
	Mean        float64            `json:"mean"`
	Max         float64            `json:"max"`
	Percentiles map[string]float64 `json:"percentile"`
	Bins        map[string]float64 `json:"bins"`
}

// fromMicros converts a latency that was given in microseconds. It drops the bins, which
// in that unit are numbered and not named by their latency.
func (l fioLatency) fromMicros() fioLatency {
	const unit = 1e3
	scaled := fioLatency{Min: l.Min * unit, Mean: l.Mean * unit, Max: l.Max * unit, Percentiles: map[string]float64{}}
	for percent, v := range l.Percentiles {
		scaled.Percentiles[percent] = v * unit
	}
	return scaled
}

// meanNS includes submission, if fio recorded that.
func (s fioSide) meanNS() float64 { return max(s.Total.Mean, s.Completion.Mean) }

// distribution is the latency that has percentiles: the total only under lat_percentiles=1.
func (s fioSide) distribution() fioLatency {
	if len(s.Total.Percentiles)+len(s.Total.Bins) > 0 {
		return s.Total
	}
	return s.Completion
}

// percentile gives one that fio recorded, or 0. With bins, every one can be had, and it
// gives the bound of them all.
func (s fioSide) percentile(percent float64) float64 {
	l := s.distribution()
	if len(l.Bins) > 0 {
		return math.Inf(1)
	}
	for key, ns := range l.Percentiles {
		if p, err := strconv.ParseFloat(key, 64); err == nil && p == percent {
			return ns
		}
	}
	return 0
}

// A latencyBin is a number of requests that took at most ns.
type latencyBin struct{ ns, requests float64 }

// latencyBins gives a side's distribution: exactly from fio's own bins, or else as
// steps at the percentiles, which errs on the slow side once jobs are merged.
func (s fioSide) latencyBins() []latencyBin {
	l := s.distribution()
	var bins []latencyBin
	for key, requests := range l.Bins {
		if ns, err := strconv.ParseUint(key, 10, 63); err == nil {
			bins = append(bins, latencyBin{float64(ns), requests})
		}
	}
	if len(bins) > 0 {
		return bins
	}
	for key, ns := range l.Percentiles {
		if percent, err := strconv.ParseFloat(key, 64); err == nil && percent > 0 && percent <= 100 {
			bins = append(bins, latencyBin{ns, percent / 100 * float64(s.IOs)})
		}
	}
	if len(bins) == 0 {
		return nil
	}
	slices.SortFunc(bins, func(a, b latencyBin) int { return cmp.Compare(a.requests, b.requests) })
	bins = append(bins, latencyBin{max(l.Max, bins[len(bins)-1].ns), float64(s.IOs)})
	for i := len(bins) - 1; i > 0; i-- {
		bins[i].requests -= bins[i-1].requests
	}
	return bins
}

// mergeLatency gives the latency of several jobs' requests taken together. A figure
// that any of them lacks is 0.
func mergeLatency(parts []fioSide) result.Latency {
	var merged result.Latency
	var bins []latencyBin
	var ios, total float64
	for _, part := range parts {
		ios += float64(part.IOs)
		merged.Mean += float64(part.IOs) * part.meanNS() / 1e3
		merged.Max = max(merged.Max, part.Total.Max/1e3, part.Completion.Max/1e3)
		bins = append(bins, part.latencyBins()...)
	}
	if ios == 0 {
		return result.Latency{}
	}
	if merged.Mean /= ios; slices.ContainsFunc(parts, func(s fioSide) bool { return s.meanNS() == 0 }) {
		merged.Mean, merged.Max = 0, 0
	}
	slices.SortFunc(bins, func(a, b latencyBin) int { return cmp.Or(cmp.Compare(a.ns, b.ns), cmp.Compare(a.requests, b.requests)) })
	for _, m := range bins {
		total += m.requests
	}
	at := func(percent float64) float64 {
		bound := 0.0 // The slowest job's own percentile bounds that of them all.
		for _, part := range parts {
			own := part.percentile(percent)
			if own <= 0 {
				return 0
			}
			bound = max(bound, own)
		}
		left := percent / 100 * total * (1 - 1e-9) // Rounding must not skip a step that ends exactly here.
		for _, m := range bins {
			if left -= m.requests; left <= 0 {
				return min(m.ns, bound) / 1e3
			}
		}
		return 0
	}
	merged.P50, merged.P90, merged.P99, merged.P999 = at(50), at(90), at(99), at(99.9)
	return merged
}
