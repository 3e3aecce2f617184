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
	// minBatches is the fewest batches from which to estimate the noise.
	minBatches = 4
	// minRepeats is how many runs of one load it takes to use their spread.
	minRepeats = 3
	// tailIOs is the fewest requests in a sample whose p99 is not just its maximum.
	tailIOs = 100
)

// An estimate is the logarithm of a figure, with its standard error and that error's
// degrees of freedom. If dof is 0, the noise is unknown.
type estimate struct{ log, stdErr, dof float64 }

// speed estimates a run's IOPS. A trace replayed at its timestamps fixes the IOPS,
// so there speed is the inverse of the mean latency.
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
		e.dof = math.Inf(1)
	case len(values) >= minBatches:
		mean, deviation := stat.MeanStdDev(values, nil)
		e.stdErr, e.dof = deviation/mean/math.Sqrt(float64(len(values))), float64(len(values)-1)
	case s != nil && s.Intervals >= minBatches:
		n := float64(min(s.Intervals, batches))
		e.stdErr, e.dof = s.Deviation/math.Sqrt(n), n-1
	}
	if !(e.stdErr >= 0 && e.stdErr < math.MaxFloat32) {
		e.stdErr, e.dof = 0, 0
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
	if len(values) < minBatches {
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
	dof := math.Inf(1)
	for _, run := range runs {
		e := of(run)
		logs, variance, dof = append(logs, e.log), variance+e.stdErr*e.stdErr, min(dof, e.dof)
	}
	n := float64(len(runs))
	e := estimate{stat.Mean(logs, nil), math.Sqrt(variance) / n, dof}
	if between := stat.StdDev(logs, nil) / math.Sqrt(n); n >= minRepeats && (between > e.stdErr || dof == 0) {
		e.stdErr, e.dof = between, n-1
	}
	return e
}

// A Ratio is a figure over its reference's, with the bounds that noise allows.
type Ratio struct {
	Value float64 `json:"value"`
	Low   float64 `json:"low"`
	High  float64 `json:"high"`
}

// maxLogRatio keeps a bound finite, for JSON.
const maxLogRatio = 30

// divide gives a over b. Each bound is wrong with the chance risk, by Welch's t-test.
func divide(a, b estimate, risk float64) Ratio {
	difference, margin := a.log-b.log, 0.0
	if variance := a.stdErr*a.stdErr + b.stdErr*b.stdErr; variance > 0 {
		var spread float64
		for _, e := range []estimate{a, b} {
			if e.stdErr > 0 {
				spread += math.Pow(e.stdErr, 4) / max(e.dof, 1)
			}
		}
		dof := 1000.0
		if f := variance * variance / spread; f < dof {
			dof = max(f, 1)
		}
		margin = distuv.StudentsT{Sigma: 1, Nu: dof}.Quantile(1-risk) * math.Sqrt(variance)
	}
	bounded := func(log float64) float64 { return math.Exp(min(max(log, -maxLogRatio), maxLogRatio)) }
	return Ratio{bounded(difference), bounded(difference - margin), bounded(difference + margin)}
}
