package load

import (
	"fmt"
	"math"
	"strings"

	"flashemu/internal/base/units"
)

// DistKind names a distribution.
type DistKind uint8

// The distributions of random requests.
const (
	Uniform DistKind = iota
	Zipf
	HotCold
)

// A Dist says how random requests spread over the footprint. The zero value is
// uniform.
type Dist struct {
	Kind DistKind
	// Theta is Zipf's exponent: the block of rank k is drawn in proportion to k^-Theta.
	Theta float64
	// HotCold sends the fraction Requests of requests to the first fraction
	// Space of the footprint, and the others to the rest.
	Requests, Space float64
}

// ParseDist reads uniform, zipf:THETA or hotcold:R/H, with R and H both
// fractions or both percentages.
func ParseDist(text string) (Dist, error) {
	name, args, hasArgs := strings.Cut(strings.ToLower(strings.TrimSpace(text)), ":")
	switch {
	case (name == "uniform" || name == "random") && !hasArgs: // fio calls it random.
		return Dist{}, nil
	case name == "zipf":
		theta, err := units.ParseFraction(args)
		if err != nil {
			return Dist{}, fmt.Errorf("%q needs an exponent; write it like zipf:0.99", text)
		}
		d := Dist{Kind: Zipf, Theta: theta}
		return d, d.check()
	case name == "hotcold":
		first, second, _ := strings.Cut(args, "/")
		r, errR := units.ParseFraction(first)
		h, errH := units.ParseFraction(second)
		if errR != nil || errH != nil {
			return Dist{}, fmt.Errorf("%q needs two shares; write it like hotcold:0.8/0.2 or hotcold:80/20", text)
		}
		if r >= 1 && h >= 1 && r+h > 2 && !strings.Contains(args, "%") {
			r, h = r/100, h/100
		}
		d := Dist{Kind: HotCold, Requests: r, Space: h}
		return d, d.check()
	}
	return Dist{}, fmt.Errorf("%q is not one of uniform, zipf:THETA, hotcold:R/H", text)
}

func (d Dist) check() error {
	switch {
	case d.Kind == Zipf && (!(d.Theta > 0) || math.IsInf(d.Theta, 0)):
		return fmt.Errorf("%v is out of range; THETA must be above 0", d)
	case d.Kind == HotCold && !(d.Requests > 0 && d.Requests < 1 && d.Space > 0 && d.Space < 1):
		return fmt.Errorf("%v is out of range; R and H both lie between 0 and 1, like 0.8/0.2, or between 1 and 100, like 80/20", d)
	}
	return nil
}

// String gives the form that ParseDist reads.
func (d Dist) String() string {
	switch d.Kind {
	case Zipf:
		return "zipf:" + formatNumber(d.Theta)
	case HotCold:
		return "hotcold:" + formatNumber(d.Requests) + "/" + formatNumber(d.Space)
	}
	return "uniform"
}
