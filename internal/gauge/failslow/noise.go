package failslow

import (
	"math"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"flashemu/internal/gauge/measure"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

const (
	// batches is how many parts a run is cut into. Neighbouring samples share
	// their causes, so many short ones would understate the noise.
	batches = 10
	// leastBatches is the fewest that say anything of it.
	leastBatches = 4
	// leastRepeats is how many runs of one load it takes to use their spread.
	leastRepeats = 3
	// tailIOs is the fewest requests in a sample whose p99 is not just its maximum.
	tailIOs = 100
)

// An estimate is the logarithm of a figure, with its standard error and the
// degrees of freedom of that. With none, the noise is unknown.
type estimate struct{ log, err, freedom float64 }

// speed estimates a run's IOPS. A trace at its own times sets its own IOPS, so
// there it is the inverse of the mean latency.
func speed(run result.Run) estimate {
	timed := run.Load.Depth == 0 && run.Load.Trace != ""
	e := estimate{log: math.Log(resultfile.IOPS(run))}
	if timed {
		e.log = -math.Log(measure.MeanLatency(run))
	}
	values := batched(run.Samples, func(s result.Sample) (sum, weight float64) {
		if timed {
			return s.MeanUS * float64(s.IOs), float64(s.IOs)
		}
		return float64(s.IOs), s.Seconds
	})
	switch s := run.Scatter; {
	case run.Kind == result.KindSim: // The same seed gives the same figure.
		e.freedom = math.Inf(1)
	case len(values) >= leastBatches:
		mean, deviation := stat.MeanStdDev(values, nil)
		e.err, e.freedom = deviation/mean/math.Sqrt(float64(len(values))), float64(len(values)-1)
	case s != nil && s.Intervals >= leastBatches:
		n := float64(min(s.Intervals, batches))
		e.err, e.freedom = s.Deviation/math.Sqrt(n), n-1
	}
	if !(e.err >= 0 && e.err < math.MaxFloat32) {
		e.err, e.freedom = 0, 0
	}
	return e
}

// tail estimates the geometric mean of the samples' p99, which one bad moment
// hardly moves.
func tail(run result.Run) estimate {
	values := batched(run.Samples, func(s result.Sample) (sum, weight float64) {
		if s.IOs < tailIOs || s.P99US <= 0 {
			return 0, 0
		}
		return math.Log(s.P99US), 1
	})
	if len(values) < leastBatches {
		return estimate{}
	}
	mean, deviation := stat.MeanStdDev(values, nil)
	return estimate{mean, deviation / math.Sqrt(float64(len(values))), float64(len(values) - 1)}
}

// batched gives the weighted mean of each batch of samples that has any weight.
func batched(samples []result.Sample, of func(result.Sample) (sum, weight float64)) (means []float64) {
	n := min(batches, len(samples))
	for i := range n {
		var sums, weights float64
		for _, s := range samples[i*len(samples)/n : (i+1)*len(samples)/n] {
			sum, weight := of(s)
			sums, weights = sums+sum, weights+weight
		}
		if weights > 0 {
			means = append(means, sums/weights)
		}
	}
	return means
}

// pooled estimates a figure from repeats of one load. Their spread, where it is
// the greater, also covers what changes from run to run.
func pooled(runs []result.Run, of func(result.Run) estimate) estimate {
	var logs []float64
	var variance float64
	freedom := math.Inf(1)
	for _, run := range runs {
		e := of(run)
		logs, variance, freedom = append(logs, e.log), variance+e.err*e.err, min(freedom, e.freedom)
	}
	n := float64(len(runs))
	e := estimate{stat.Mean(logs, nil), math.Sqrt(variance) / n, freedom}
	if between := stat.StdDev(logs, nil) / math.Sqrt(n); n >= leastRepeats && (between > e.err || freedom == 0) {
		e.err, e.freedom = between, n-1
	}
	return e
}

// A Ratio is a figure over its reference's, with the bounds that noise allows.
type Ratio struct {
	Value float64 `json:"value"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
}

// widest keeps a bound finite, for JSON.
const widest = 30

// divide gives a over b. Each bound is wrong with the chance risk, by Welch's t-test.
func divide(a, b estimate, risk float64) Ratio {
	difference, margin := a.log-b.log, 0.0
	if variance := a.err*a.err + b.err*b.err; variance > 0 {
		var spread float64
		for _, e := range []estimate{a, b} {
			if e.err > 0 {
				spread += math.Pow(e.err, 4) / max(e.freedom, 1)
			}
		}
		freedom := 1000.0
		if f := variance * variance / spread; f < freedom {
			freedom = max(f, 1)
		}
		margin = distuv.StudentsT{Sigma: 1, Nu: freedom}.Quantile(1-risk) * math.Sqrt(variance)
	}
	bounded := func(log float64) float64 { return math.Exp(min(max(log, -widest), widest)) }
	return Ratio{bounded(difference), bounded(difference - margin), bounded(difference + margin)}
}
