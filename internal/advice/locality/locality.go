// Package locality describes how unevenly a workload touches its blocks. A
// Profile answers what an ideal cache of the hottest blocks would catch. It is
// a LogNormal, or comes from a Counter of a trace's accesses.
package locality

import "math"

// A Profile is the mean time between accesses, in seconds, of each block.
// Numbers of blocks count from the hottest and need not be whole.
type Profile interface {
	Blocks() float64
	// Missed is the misses a second of a cache that holds the hottest blocks.
	Missed(cached float64) float64
	// Interval is the access interval of the coldest cached block, or 0 if nothing is
	// cached.
	Interval(cached float64) float64
	// Within is the number of blocks whose interval is at most seconds.
	Within(seconds float64) float64
}

// Needed gives the fewest cached blocks that bring the misses down to rate.
func Needed(p Profile, rate float64) float64 {
	if p.Missed(0) <= rate {
		return 0
	}
	low, high := 0.0, math.Ceil(p.Blocks())
	for middle := math.Floor(high / 2); low < middle && middle < high; middle = math.Floor((low + high) / 2) {
		if p.Missed(middle) <= rate {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}

// LogNormal has Count blocks that take Rate accesses a second in all, and whose
// intervals' logarithms have the standard deviation Sigma, which is above zero.
type LogNormal struct{ Count, Rate, Sigma float64 }

func normalCDF(z float64) float64 { return math.Erfc(-z/math.Sqrt2) / 2 }

// score is the standard normal score of the coldest cached block.
func (l LogNormal) score(cached float64) float64 {
	return -math.Sqrt2 * math.Erfcinv(2*min(max(cached/l.Count, 0), 1))
}

// median follows from the mean of 1 ÷ interval, e^(σ²/2) ÷ median.
func (l LogNormal) median() float64 { return l.Count / l.Rate * math.Exp(l.Sigma*l.Sigma/2) }

// Blocks implements Profile.
func (l LogNormal) Blocks() float64 { return l.Count }

// Missed implements Profile. Weighing blocks by their rates shifts the normal by σ.
func (l LogNormal) Missed(cached float64) float64 {
	return l.Rate * normalCDF(-l.score(cached)-l.Sigma)
}

// Interval implements Profile.
func (l LogNormal) Interval(cached float64) float64 {
	return l.median() * math.Exp(l.Sigma*l.score(cached))
}

// Within implements Profile.
func (l LogNormal) Within(seconds float64) float64 {
	return l.Count * normalCDF(math.Log(seconds/l.median())/l.Sigma)
}

// Distinct is the expected number of different blocks among that many accesses.
func (l LogNormal) Distinct(accesses float64) float64 {
	const step = 0.01
	var share float64
	for z := -l.Sigma - 9; z < 9; z += step {
		expected := accesses / l.Count * math.Exp(-l.Sigma*z-l.Sigma*l.Sigma/2)
		share -= math.Expm1(-expected) * math.Exp(-z*z/2) * step / math.Sqrt(2*math.Pi)
	}
	return min(l.Count*share, accesses)
}
