package chart

import (
	"math"
	"slices"

	"gonum.org/v1/plot"

	"flashemu/internal/base/units"
)

// An Axis is a scale and its labels. A linear one includes zero.
type Axis struct {
	Label string
	Log   bool
	// Format prints a tick's value; units.ShortCount is the default.
	Format func(float64) string
}

// Magnitudes outside these would overflow the arithmetic of ticks.
const smallest, largest = 1e-30, 1e30

// mostTicks is how many labels fit along an axis.
const mostTicks = 9

func (a Axis) shows(v float64) bool {
	return math.Abs(v) <= largest && (!a.Log || v >= smallest)
}

func (a Axis) format(v float64) string {
	if a.Format == nil {
		return units.ShortCount(v)
	}
	return a.Format(v)
}

// fit sets up axis to span values, of which there is at least one.
func (a Axis) fit(axis *plot.Axis, values []float64) {
	low, high := slices.Min(values), slices.Max(values)
	var at []float64
	if a.Log {
		axis.Scale = plot.LogScale{}
		at = logTicks(values, low, high)
	} else {
		at = linearTicks(min(low, 0), max(high, 0))
	}
	axis.Label.Text = label(a.Label, 80)
	axis.Min, axis.Max = min(low, at[0]), max(high, at[len(at)-1])
	ticks := make(plot.ConstantTicks, len(at))
	for i, v := range at {
		ticks[i] = plot.Tick{Value: v, Label: a.format(v)}
	}
	axis.Tick.Marker = ticks
}

func linearTicks(low, high float64) []float64 {
	if high-low < smallest {
		high = low + 1
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/(mostTicks-2))))
	for _, factor := range []float64{1, 2, 5, 10} {
		if (high-low)/(step*factor) <= mostTicks-2 || factor == 10 {
			step *= factor
			break
		}
	}
	var at []float64
	for i := math.Floor(low/step + 1e-9); i <= math.Ceil(high/step-1e-9); i++ {
		at = append(at, i*step)
	}
	return at
}

// logTicks marks powers of two if the values are such, as depths and sizes
// are, and otherwise 1, 2 and 5, or decades alone where those would crowd.
func logTicks(values []float64, low, high float64) []float64 {
	if low == high {
		return []float64{low / 2, low, low * 2}
	}
	if !slices.ContainsFunc(values, func(v float64) bool { fraction, _ := math.Frexp(v); return fraction != 0.5 }) {
		return powers(2, low, high)
	}
	var at []float64
	for decade := math.Floor(math.Log10(low)); decade <= math.Ceil(math.Log10(high)); decade++ {
		at = append(at, math.Pow(10, decade), 2*math.Pow(10, decade), 5*math.Pow(10, decade))
	}
	for len(at) > 2 && at[1] <= low {
		at = at[1:]
	}
	for len(at) > 2 && at[len(at)-2] >= high {
		at = at[:len(at)-1]
	}
	if len(at) > mostTicks {
		return powers(10, low, high)
	}
	return at
}

func powers(base, low, high float64) []float64 {
	first, last := math.Floor(math.Log(low)/math.Log(base)+1e-9), math.Ceil(math.Log(high)/math.Log(base)-1e-9)
	var at []float64
	for power := first; power <= last; power += max(math.Ceil((last-first)/(mostTicks+1)), 1) {
		at = append(at, math.Pow(base, power))
	}
	return at
}
