package resultfile

import (
	"cmp"
	"slices"
	"strconv"

	"flashemu/internal/result"
)

// fioLatency is in nanoseconds. Bins, of json+, count the requests by latency.
type fioLatency struct {
	Mean        float64            `json:"mean"`
	Max         float64            `json:"max"`
	Percentiles map[string]float64 `json:"percentile"`
	Bins        map[string]float64 `json:"bins"`
}

// A latencyBin is a number of requests that took at most ns.
type latencyBin struct{ ns, requests float64 }

// latencyBins gives a side's distribution: exactly from fio's own bins, or else as
// steps at the percentiles, which errs on the slow side once jobs are merged.
func (s fioSide) latencyBins() []latencyBin {
	l := s.Total // It has percentiles only under lat_percentiles=1.
	if len(l.Percentiles)+len(l.Bins) == 0 {
		l = s.Completion
	}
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

// mergeLatency gives the latency of several jobs' requests taken together.
func mergeLatency(parts []fioSide) result.Latency {
	var merged result.Latency
	var bins []latencyBin
	var ios, total float64
	for _, part := range parts {
		ios += float64(part.IOs)
		merged.Mean += float64(part.IOs) * max(part.Total.Mean, part.Completion.Mean) / 1e3
		merged.Max = max(merged.Max, part.Total.Max/1e3, part.Completion.Max/1e3)
		bins = append(bins, part.latencyBins()...)
	}
	if ios == 0 {
		return result.Latency{}
	}
	merged.Mean /= ios
	slices.SortFunc(bins, func(a, b latencyBin) int { return cmp.Or(cmp.Compare(a.ns, b.ns), cmp.Compare(a.requests, b.requests)) })
	for _, m := range bins {
		total += m.requests
	}
	at := func(fraction float64) float64 {
		left := fraction * total * (1 - 1e-9) // Rounding must not skip a step that ends exactly here.
		for _, m := range bins {
			if left -= m.requests; left <= 0 {
				return m.ns / 1e3
			}
		}
		return 0
	}
	merged.P50, merged.P90, merged.P99, merged.P999 = at(0.5), at(0.9), at(0.99), at(0.999)
	return merged
}
