package mqssd

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Summary says in a sentence for each side how well the model fits, and what
// concurrency gains.
func (f Fit) Summary() []string {
	var lines []string
	for _, s := range f.Sides() {
		low, high := s.Range()
		page := func(k int) string { return units.Micros(s.Time(float64(k), 1, PageSize)) }
		lines = append(lines, fmt.Sprintf("MQSSD fits the %ss with R² %.3f and a mean error of %s; a random page costs %s at k = %d and %s at %d.",
			s.Name, s.Own().R2, units.Percent(s.Own().MeanError), page(low), low, page(high), high))
	}
	return lines
}

// Print prints the fit for people, with tabs between columns.
func (f Fit) Print(w io.Writer) {
	fmt.Fprintln(w, strings.Join(f.Summary(), "\n"))
	for _, s := range f.Sides() {
		_, high := s.Range()
		setup, transfer := "t(k)", "α(k)"
		if s.Name == "write" {
			setup, transfer = "s(k)", "β(k)"
		}
		fmt.Fprintf(w, "\nCosts of %ss\n  k\tSetup %s\tfitted\tPage %s\tfitted\tR²\tWorst error\n", s.Name, setup, transfer)
		for _, c := range s.Costs {
			k := float64(c.K)
			fmt.Fprintf(w, "  %d\t%s\t%s\t%s\t%s\t%.3f\t%.1f%%\n", c.K,
				units.Micros(c.Setup), units.Micros(s.Setup.At(k)), units.Micros(c.Transfer), units.Micros(s.Transfer.At(k)), c.R2, 100*c.MaxError)
		}
		fmt.Fprintf(w, "\n  %s = %s µs\n  %s = %s µs\n", setup, s.Setup.formula(high), transfer, s.Transfer.formula(high))
		fmt.Fprintf(w, "\n  Model\tR²\tMean error\tWorst\tParameters\n")
		for _, m := range s.Models {
			fmt.Fprintf(w, "  %s\t%.3f\t%s\t%s\t%s\n", m.Model, m.R2, units.Percent(m.MeanError), units.Percent(m.MaxError), m.Parameters)
		}
	}
	result.WriteRemarks(w, f.Warnings, f.Notes)
}

// formula prints the function with its denominator scaled to 1 at k = 1, and
// without the terms that are negligible everywhere up to high.
func (r Rational) formula(high int) string {
	scale := horner(r.Denominator, 1)
	polynomial := func(coefficients []float64) string {
		var terms []string
		for i, c := range coefficients {
			for k := 1.0; k < 2*float64(high); k *= 2 {
				if c*math.Pow(k, float64(i)) > 1e-4*horner(coefficients, k) {
					terms = append(terms, units.Number(c/scale)+[]string{"", " k", " k²", " k³", " k⁴", " k⁵", " k⁶", " k⁷"}[i])
					break
				}
			}
		}
		return "(" + cmp.Or(strings.Join(terms, " + "), "0") + ")"
	}
	return polynomial(r.Numerator) + " / " + polynomial(r.Denominator)
}
