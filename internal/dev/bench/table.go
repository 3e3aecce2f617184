package main

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A target is the range in which a figure must lie. The zero value is none.
type target struct {
	text string
	met  func(float64) bool
}

func atLeast(x float64) target {
	return target{fmt.Sprint("≥ ", x), func(v float64) bool { return v >= x }}
}

func atMost(x float64) target {
	return target{fmt.Sprint("≤ ", x), func(v float64) bool { return v <= x }}
}

func below(x float64) target {
	return target{fmt.Sprint("< ", x), func(v float64) bool { return v < x }}
}

func between(low, high float64) target {
	return target{fmt.Sprint(low, " to ", high), func(v float64) bool { return v >= low && v <= high }}
}

// A row is one figure of ours, alone or beside a rival's.
type row struct {
	measure, unit string
	ours, theirs  float64
	rival         string
	target        target
}

// compare adds a row whose target is for ours ÷ theirs.
func (b *bench) compare(measure, unit string, ours float64, rival string, theirs float64, t target) {
	b.rows = append(b.rows, row{measure, unit, ours, theirs, rival, t})
}

// check adds a row whose target is for the figure itself.
func (b *bench) check(measure, unit string, ours float64, t target) {
	b.rows = append(b.rows, row{measure: measure, unit: unit, ours: ours, target: t})
}

func (r row) judged() float64 {
	if r.rival == "" {
		return r.ours
	}
	return r.ours / r.theirs
}

// missed holds too for a ratio to nothing.
func (r row) missed() bool {
	return r.target.met != nil && (math.IsInf(r.judged(), 0) || !r.target.met(r.judged()))
}

func (r row) cells() []string {
	var theirs, ratio, goal, verdict string
	suffix := " " + r.unit
	if r.rival != "" {
		theirs = fmt.Sprintf("%s (%s)", amount(r.theirs, r.unit), r.rival)
		ratio, suffix = amount(r.judged(), "")+"×", "×"
	}
	if r.target.met != nil {
		goal, verdict = strings.TrimSpace(r.target.text+suffix), "met"
	}
	if r.missed() {
		verdict = "**missed**"
	}
	return []string{r.measure, amount(r.ours, r.unit), theirs, ratio, goal, verdict}
}

// amount keeps three digits, or all before the point.
func amount(v float64, unit string) string {
	text := strconv.FormatFloat(v, 'g', 3, 64)
	if v >= 100 && !math.IsInf(v, 0) {
		text = humanize.Commaf(math.Round(v))
	}
	return strings.TrimSpace(text + " " + unit)
}

func printTable(w io.Writer, title string, rows []row) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(w, "\n### %s\n\n| Measure | Ours | Theirs | Ratio | Target | Result |\n|---|--:|--:|--:|---|---|\n", title)
	for _, r := range rows {
		fmt.Fprintf(w, "| %s |\n", strings.Join(r.cells(), " | "))
	}
}
