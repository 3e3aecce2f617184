// Package mqssd fits the model of Ransom, Lim and Mitzenmacher, "Multi-Queue SSD
// I/O Modeling", to measurements.
//
// A request costs a setup if it is random, and a transfer for each page; both
// fall with the concurrency k. A Fit has a Side for reads and one for writes. A
// Side regresses its Samples into a Cost for each k, smooths those into two
// Rational functions, and Scores the result against the older models. Costs are
// microseconds of the drive's time: the inverse of throughput, not a latency.
package mqssd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
)

// Kind and Version identify a Fit's JSON.
const (
	Kind    = "fit"
	Version = 1
)

// PageSize is the model's B.
const PageSize = 4096

// A Fit is the model of one drive. A side that was not measured is nil.
type Fit struct {
	Kind     string   `json:"kind"`
	Version  int      `json:"format_version"`
	Target   string   `json:"target"`
	Read     *Side    `json:"read,omitempty"`
	Write    *Side    `json:"write,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Notes    []string `json:"notes,omitempty"`
}

// A Side is the model of reads or of writes.
type Side struct {
	// Setup is the paper's t(k) or s(k), and Transfer its α(k) or β(k).
	Setup    Rational `json:"setup_us"`
	Transfer Rational `json:"transfer_us"`
	// Costs rise in k. The functions hold only between the first and the last.
	Costs   []Cost   `json:"costs"`
	Models  []Score  `json:"models"`
	Samples []Sample `json:"samples"`
}

// A Cost is the regression at one concurrency: a row of the paper's Table 2.
type Cost struct {
	K        int     `json:"k"`
	Setup    float64 `json:"setup_us"`
	Transfer float64 `json:"transfer_us"`
	// R2 is near zero where all sizes cost the same, however close the line
	// is. MaxError, relative to the measured throughput, tells that case apart.
	R2       float64 `json:"r2"`
	MaxError float64 `json:"max_error"`
	Samples  int     `json:"samples"`
}

// A Sample is one run.
type Sample struct {
	K          int   `json:"k"`
	BlockSize  int64 `json:"bs"`
	Sequential bool  `json:"sequential,omitempty"`
	// PerPage is the time that the run took for each page.
	PerPage float64 `json:"page_us"`
}

// Randomness is the share of a sample's pages that start a random request.
func (s Sample) Randomness() float64 {
	if s.Sequential {
		return 0
	}
	return PageSize / float64(s.BlockSize)
}

// Bandwidth is the sample's bytes a second.
func (s Sample) Bandwidth() float64 { return PageSize / s.PerPage * 1e6 }

// Time is the cost of moving bytes in the given number of random requests. It
// adds the times; eqs. 3, 7 and 8 as printed add two throughputs, which would
// make a drive faster for every cost that it has.
func (s *Side) Time(k, requests, bytes float64) float64 {
	return requests*s.Setup.At(k) + bytes/PageSize*s.Transfer.At(k)
}

// Bandwidth is the bytes a second of random requests of one size.
func (s *Side) Bandwidth(k, blockSize float64) float64 {
	return blockSize / s.Time(k, 1, blockSize) * 1e6
}

// Fastest is the least time for a page that any sample showed. The model, taken
// far past the measured sizes, can promise less than the drive ever gave.
func (s *Side) Fastest() float64 {
	if len(s.Samples) == 0 {
		return 0
	}
	return slices.MinFunc(s.Samples, func(a, b Sample) int { return cmp.Compare(a.PerPage, b.PerPage) }).PerPage
}

// Range gives the least and the greatest concurrency that was fitted.
func (s *Side) Range() (low, high int) { return s.Costs[0].K, s.Costs[len(s.Costs)-1].K }

// A NamedSide is a Side with the word "read" or "write".
type NamedSide struct {
	Name string
	*Side
}

// Sides gives the sides that were measured.
func (f Fit) Sides() []NamedSide {
	var sides []NamedSide
	for _, s := range []NamedSide{{"read", f.Read}, {"write", f.Write}} {
		if s.Side != nil {
			sides = append(sides, s)
		}
	}
	return sides
}

// Check refuses a Fit, read from a file, that cannot be evaluated.
func (f Fit) Check() error {
	if len(f.Sides()) == 0 {
		return errors.New("the fit has neither reads nor writes")
	}
	for _, s := range f.Sides() {
		if err := errors.Join(s.Setup.check(), s.Transfer.check()); err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
		if len(s.Costs) == 0 || len(s.Models) == 0 {
			return fmt.Errorf("%s: the fit has no costs or no models", s.Name)
		}
		for i, c := range s.Costs {
			if c.K < 1 || c.K > math.MaxInt32 || i > 0 && c.K <= s.Costs[i-1].K || !(s.Time(float64(c.K), 1, PageSize) > 1e-12) {
				return fmt.Errorf("%s: costs must be above zero, at values of k that rise from 1", s.Name)
			}
		}
	}
	return nil
}
