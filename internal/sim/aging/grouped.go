package aging

import (
	"cmp"
	"math"
	"slices"

	"flashemu/internal/base/private"
)

const (
	groups = 8
	// A skew-normal fit is accepted if its mean error in erase counts is at most this
	// share of their mean, or one cycle.
	maxFitError = 0.02
)

// groupedRates is the paper's cheaper predictor (section 3.3.2). It splits the
// superblocks into quantiles of wear, fits a line to each group's mean, fits a
// skew-normal distribution to where those lines lead after so many more erases,
// and moves each superblock to its own quantile of that. It gives nil where that
// cannot hold: if part of the drive lies idle, if the leveller is shaping the
// distribution, or if the present erase counts are not skew-normal.
func groupedRates(w *window, erases float64) []float64 {
	if w.written().Levelling > 0 || 2*w.activeSlots() < float64(len(w.samples[0].slots)) {
		return nil
	}
	var lines [groups]line
	var order []int
	var counts []float64
	for _, s := range w.samples {
		if order, counts = byWear(s.slots); len(order) < groups {
			return nil
		}
		for g, mean := range groupMeans(counts) {
			lines[g].add(float64(s.erases-w.last.Erases), mean)
		}
	}
	var missed, sum float64
	for i, fitted := range fitSkewNormal(groupMeans(counts), len(counts)) {
		missed, sum = missed+math.Abs(fitted-counts[i]), sum+counts[i]
	}
	if missed > max(maxFitError*sum, float64(len(counts))) {
		return nil
	}
	var future [groups]float64
	for g := range future {
		future[g] = lines[g].at(erases)
	}
	slices.Sort(future[:]) // Lines may cross, and quantiles cannot.
	rates := make([]float64, len(w.samples[0].slots))
	for i, fitted := range fitSkewNormal(future, len(counts)) {
		rates[order[i]] = max(0, fitted-counts[i])
	}
	return rates
}

// byWear lists the slots in service and their erase counts, least worn first.
func byWear(slots []private.Slot) (order []int, counts []float64) {
	for i, p := range slots {
		if !p.Retired {
			order = append(order, i)
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(slots[a].Erases, slots[b].Erases) })
	for _, i := range order {
		counts = append(counts, float64(slots[i].Erases))
	}
	return order, counts
}

func groupMeans(sorted []float64) (means [groups]float64) {
	for g := range means {
		group := sorted[g*len(sorted)/groups : (g+1)*len(sorted)/groups]
		for _, v := range group {
			means[g] += v / float64(len(group))
		}
	}
	return means
}

// fitSkewNormal gives n quantiles of the skew-normal distribution whose groups
// have means nearest to these. For each shape, location and scale are a line.
func fitSkewNormal(means [groups]float64, n int) (best []float64) {
	least := math.Inf(1)
	for _, shape := range []float64{0, 0.75, -0.75, 1.5, -1.5, 2.5, -2.5, 4, -4, 8, -8} {
		quantiles := skewNormalQuantiles(shape, n)
		standard := groupMeans(quantiles)
		var f line
		for g, mean := range means {
			f.add(standard[g], mean)
		}
		var residual float64
		for g, mean := range means {
			miss := f.at(standard[g]) - mean
			residual += miss * miss
		}
		if residual < least {
			for i, q := range quantiles {
				quantiles[i] = f.at(q)
			}
			best, least = quantiles, residual
		}
	}
	return best
}

// skewNormalQuantiles gives the quantiles at (i + ½) ÷ n of the density
// 2·φ(x)·Φ(shape·x), by the midpoint rule.
func skewNormalQuantiles(shape float64, n int) []float64 {
	const reach, step = 6.0, 1.0 / 64
	quantiles := make([]float64, 0, n)
	for x, below := -reach, 0.0; len(quantiles) < n; x += step {
		mid := x + step/2
		mass := step * math.Exp(-mid*mid/2) / math.Sqrt(2*math.Pi) * math.Erfc(-shape*mid/math.Sqrt2)
		for len(quantiles) < n {
			short := (float64(len(quantiles))+0.5)/float64(n) - below
			if short > mass && x < reach {
				break
			}
			quantiles = append(quantiles, x+step*min(1, short/mass))
		}
		below += mass
	}
	return quantiles
}
