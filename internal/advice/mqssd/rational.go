package mqssd

import (
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// A Rational is a ratio of polynomials in k, lowest power first (eqs. 5 and 6).
// Fitted coefficients are never negative, so for k > 0 it has no pole and no
// negative cost. A free fit of so few points often has both.
type Rational struct {
	Numerator   []float64 `json:"numerator"`
	Denominator []float64 `json:"denominator"`
}

// At evaluates the function.
func (r Rational) At(k float64) float64 { return horner(r.Numerator, k) / horner(r.Denominator, k) }

func horner(coefficients []float64, k float64) (sum float64) {
	for _, c := range slices.Backward(coefficients) {
		sum = sum*k + c
	}
	return sum
}

func (r Rational) check() error {
	const mostTerms, largest = 8, 1e100
	for _, coefficients := range [][]float64{r.Numerator, r.Denominator} {
		if len(coefficients) == 0 || len(coefficients) > mostTerms || slices.Min(coefficients) < 0 || slices.Max(coefficients) > largest {
			return errors.New("a cost function needs 1 to 8 coefficients above and below, none negative or huge")
		}
	}
	if r.Denominator[0] != 1 {
		return errors.New("a cost function's denominator must start with 1")
	}
	return nil
}

// FitRational fits ys at two or more rising ks with polynomials of at most the given
// degree. Each error counts relative to its entry of scales.
func FitRational(ks, ys, scales []float64, degree int) Rational {
	if slices.Max(ys) == 0 {
		return Rational{[]float64{0}, []float64{1}}
	}
	degree = min(degree, len(ks)-1)
	// The unknowns are the coefficients' logarithms, which keeps them positive.
	build := func(x []float64) Rational {
		c := make([]float64, len(x))
		for i, v := range x {
			c[i] = math.Exp(v)
		}
		return Rational{c[: degree+1 : degree+1], append([]float64{1}, c[degree+1:]...)}
	}
	residuals := func(x []float64) []float64 {
		r, out := build(x), make([]float64, len(ks))
		for i, k := range ks {
			out[i] = (r.At(k) - ys[i]) / scales[i]
		}
		return out
	}
	// The error has local minima, so start with the bend at several depths.
	var best []float64
	least := math.Inf(1)
	for bend := ks[0] / 16; bend <= ks[len(ks)-1]; bend *= 4 {
		x := make([]float64, 2*degree+1)
		for i := 0; i <= degree; i++ {
			power, blend := -float64(i)*math.Log(bend), float64(i)/float64(degree)
			x[i] = power + (1-blend)*math.Log(scales[0]) + blend*math.Log(scales[len(ks)-1])
			if i > 0 {
				x[degree+i] = power
			}
		}
		if x, cost := levenbergMarquardt(residuals, x); best == nil || cost < least {
			best, least = x, cost
		}
	}
	return build(best)
}

// levenbergMarquardt minimises the sum of squared residuals, starting at x. It gives
// the point reached and the sum there.
func levenbergMarquardt(residuals func([]float64) []float64, x []float64) ([]float64, float64) {
	const (
		steps   = 300
		nudge   = 1e-6
		longest = 2   // of one step, in e-folds
		extreme = 100 // e-folds from 1, so that no coefficient overflows
	)
	r := residuals(x)
	cost, damping := floats.Dot(r, r), 1e-2
	jacobian := mat.NewDense(len(r), len(x), nil)
	for step := 0; step < steps && damping < 1e8 && cost > 1e-16; step++ {
		for j := range x {
			moved := slices.Clone(x)
			moved[j] += nudge
			column := residuals(moved)
			floats.Sub(column, r)
			floats.Scale(1/nudge, column)
			jacobian.SetCol(j, column)
		}
		var normal mat.Dense
		var gradient, delta mat.VecDense
		normal.Mul(jacobian.T(), jacobian)
		gradient.MulVec(jacobian.T(), mat.NewVecDense(len(r), r))
		for j := range x {
			normal.Set(j, j, normal.At(j, j)+damping)
		}
		if delta.SolveVec(&normal, &gradient) != nil {
			damping *= 10
			continue
		}
		next := slices.Clone(x)
		for j := range next {
			next[j] = min(max(next[j]-min(max(delta.AtVec(j), -longest), longest), -extreme), extreme)
		}
		if tried := residuals(next); floats.Dot(tried, tried) < cost {
			x, r, cost, damping = next, tried, floats.Dot(tried, tried), max(damping/5, 1e-12)
		} else {
			damping *= 4
		}
	}
	return x, cost
}
