package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"flashemu/internal/advice/lsm"
	"flashemu/internal/advice/mqssd"
	"flashemu/internal/base/units"
	"flashemu/internal/report/chart"
)

func fitSection(fit mqssd.Fit) (*Section, error) {
	if err := fit.Check(); err != nil {
		return nil, err
	}
	s := &Section{Title: strings.TrimSpace("MQSSD model " + fit.Target), Sentences: fit.Summary(), Warnings: fit.Warnings, Notes: fit.Notes}
	s.print(fit.Print)
	s.row("Model", "R²", "Mean error", "Worst")
	costs := chart.Lines{
		Title: "Costs: dots from each depth, lines fitted", X: chart.Axis{Label: "concurrency k", Log: true, Format: units.Number},
		Y: chart.Axis{Label: "drive time", Log: true, Format: units.Micros},
	}
	for _, side := range fit.Sides() {
		s.plot(throughputPlot(side))
		costs.Series = append(costs.Series, costSeries(side, "setup", side.Setup, func(c mqssd.Cost) float64 { return c.Setup })...)
		costs.Series = append(costs.Series, costSeries(side, "page", side.Transfer, func(c mqssd.Cost) float64 { return c.Transfer })...)
		for _, m := range side.Models {
			s.row(m.Model+", "+side.Name+"s", fmt.Sprintf("%.3f", m.R2), units.Percent(m.MeanError), units.Percent(m.MaxError))
		}
	}
	s.plot(costs)
	return s, nil
}

// throughputPlot sets the model against the random runs, a colour for each depth.
func throughputPlot(side mqssd.NamedSide) chart.Lines {
	c := chart.Lines{
		Title: "Random " + side.Name + "s: dots measured, lines modelled", X: chart.Axis{Label: "request size", Log: true, Format: blockTick},
		Y: chart.Axis{Log: true, Format: units.Bandwidth},
	}
	for i := 0; i < len(side.Costs); i += (len(side.Costs)-1)/fewLines + 1 {
		k := side.Costs[i].K
		measured, model := chart.Series{Name: "k = " + strconv.Itoa(k), Style: chart.Dots}, chart.Series{Style: chart.Line}
		for _, sample := range side.Samples {
			if size := float64(sample.BlockSize); sample.K == k && !sample.Sequential {
				measured.Add(size, sample.Bandwidth())
				model.Add(size, side.Bandwidth(float64(k), size))
			}
		}
		c.Series = append(c.Series, measured, model)
	}
	return c
}

// costSeries gives the dots and the curve of one cost.
func costSeries(side mqssd.NamedSide, name string, fitted mqssd.Rational, of func(mqssd.Cost) float64) []chart.Series {
	const steps = 8 // between two depths
	dots, curve := chart.Series{Name: side.Name + " " + name, Style: chart.Dots}, chart.Series{Style: chart.Line}
	for i, c := range side.Costs {
		dots.Add(float64(c.K), of(c))
		for step := 0; i > 0 && step <= steps; step++ {
			from := float64(side.Costs[i-1].K)
			k := from * math.Pow(float64(c.K)/from, float64(step)/steps)
			curve.Add(k, fitted.At(k))
		}
	}
	return []chart.Series{dots, curve}
}

func lsmSection(r lsm.Result) (*Section, error) {
	if len(r.Layouts) == 0 {
		return nil, errIncomplete
	}
	s := &Section{Title: strings.TrimSpace("LSM layouts " + r.Target), Sentences: r.Summary(), Warnings: r.Warnings, Notes: r.Notes}
	s.row("RocksDB option to try, by db_bench's name", "Value")
	for _, o := range r.Options {
		s.row(o.Name, strconv.FormatInt(o.Value, 10))
	}
	s.print(r.Write)
	y := chart.Axis{Label: "drive time an operation", Log: true, Format: units.Micros}
	bars := chart.Bars{Title: "Costs by layout", CategoryLabel: "fanout", Value: y}
	lines := chart.Lines{Title: "Costs by concurrency, " + r.Best.Name(), X: chart.Axis{Label: "threads", Log: true, Format: units.Number}, Y: y}
	for _, l := range r.Layouts {
		bars.Categories = append(bars.Categories, strings.TrimPrefix(l.Name(), "fanout "))
	}
	for i, name := range []string{"query", "compaction a write", "scan", "mean of the mix"} {
		of := func(l lsm.Layout) float64 { return []float64{l.Query, l.Insert, l.Scan, l.Mean}[i] }
		bar, line := chart.BarSeries{Name: name}, chart.Series{Name: name}
		for _, l := range r.Layouts {
			bar.Values = append(bar.Values, of(l))
		}
		for _, scaled := range r.ByThreads {
			line.Add(float64(scaled.Threads), of(scaled.Layout))
		}
		bars.Series, lines.Series = append(bars.Series, bar), append(lines.Series, line)
	}
	s.plot(bars)
	s.plot(lines)
	return s, nil
}
