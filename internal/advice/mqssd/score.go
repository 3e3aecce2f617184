package mqssd

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/stat"

	"flashemu/internal/base/units"
)

// A Score is how well one model predicts all the samples of a side.
type Score struct {
	Model      string `json:"model"`
	Parameters string `json:"parameters"`
	// R2 is over the logarithm of throughput, which spans decades. It is
	// negative for a model that does worse than the mean.
	R2 float64 `json:"r2"`
	// MeanError and MaxError are relative to the measured throughput.
	MeanError float64 `json:"mean_error"`
	MaxError  float64 `json:"max_error"`
}

// Own is the score of the MQSSD model, which comes after the older ones.
func (s *Side) Own() Score { return s.Models[len(s.Models)-1] }

// score sets the model beside DAM, PDAM and Affine. As in section 4.1 their
// costs come from the lowest concurrency; PDAM gets the P that suits it best.
func (s *Side) score() []Score {
	first := s.Costs[0]
	var page float64
	for _, sample := range s.Samples[:first.Samples] {
		page += sample.PerPage / float64(first.Samples)
	}
	cycle := page * float64(first.K)
	var pdam Score
	_, high := s.Range()
	for p := first.K; p <= high; p += max(p/16, 1) {
		score := s.scoreOf("PDAM", fmt.Sprintf("cycle %s, P = %d", units.Micros(cycle), p),
			func(x Sample) float64 { return cycle / float64(min(x.K, p)) })
		if p == first.K || score.R2 > pdam.R2 {
			pdam = score
		}
	}
	return []Score{
		s.scoreOf("DAM", "page "+units.Micros(page), func(Sample) float64 { return page }),
		pdam,
		s.scoreOf("Affine", fmt.Sprintf("setup %s, page %s", units.Micros(first.Setup), units.Micros(first.Transfer)),
			func(x Sample) float64 { return first.Transfer + first.Setup*x.Randomness() }),
		s.scoreOf("MQSSD", "the two functions of k", func(x Sample) float64 { return s.Time(float64(x.K), x.Randomness(), PageSize) }),
	}
}

func (s *Side) scoreOf(model, parameters string, perPage func(Sample) float64) Score {
	score := Score{Model: model, Parameters: parameters}
	var seen, predicted []float64
	for _, sample := range s.Samples {
		guess := max(perPage(sample), 1e-12)
		miss := math.Abs(sample.PerPage/guess - 1)
		score.MeanError += miss / float64(len(s.Samples))
		score.MaxError = max(score.MaxError, miss)
		seen, predicted = append(seen, math.Log(sample.PerPage)), append(predicted, math.Log(guess))
	}
	score.R2 = rSquared(seen, predicted)
	return score
}

// rSquared is the coefficient of determination. Equal values leave nothing to
// explain: they give 1 if they are met, and otherwise 0.
func rSquared(seen, predicted []float64) float64 {
	mean := stat.Mean(seen, nil)
	var missed, spread, size float64
	for i, y := range seen {
		missed, spread, size = missed+(y-predicted[i])*(y-predicted[i]), spread+(y-mean)*(y-mean), size+y*y
	}
	switch noise := 1e-14 * size; {
	case missed <= noise:
		return 1
	case spread <= noise:
		return 0
	}
	return 1 - missed/spread
}
