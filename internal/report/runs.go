package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/report/chart"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// How many loads get a sentence, how many curves share a plot, and how many
// runs get a bar.
const (
	fewLoads = 6
	fewLines = 8
	fewBars  = 24
)

func blockTick(v float64) string { return units.BlockSize(int64(v)) }

// runsSection sets the runs of all files side by side.
func runsSection(docs []resultfile.Document) (*Section, error) {
	files := &resultfile.Files{Documents: docs}
	runs, err := files.Runs()
	if err != nil {
		return nil, err
	}
	v := runsView{&Section{Title: "Measurements", Warnings: files.Warnings}, sortIntoCurves(runs)}
	if !slices.ContainsFunc(runs, func(r result.Run) bool { return r.Target != runs[0].Target }) && runs[0].Target != "" {
		v.Title += " of " + runs[0].Target
	}
	v.describe()
	v.plotCurves()
	v.plotSingleRuns()
	v.tabulate()
	if len(runs) == 1 && runs[0].Drive != nil {
		v.plotDrive(*runs[0].Drive)
	}
	return v.Section, nil
}

// latency is that of a run's reads, or of its writes if it has none.
func latency(r result.Run) result.Latency {
	if r.Read.IOPS > 0 {
		return r.Read.Latency
	}
	return r.Write.Latency
}

func bandwidth(r result.Run) float64 { return r.Read.BytesPerSecond + r.Write.BytesPerSecond }

// micros prints a latency, or a dash for one that was not recorded.
func micros(us float64) string {
	if us == 0 {
		return "–"
	}
	return units.Micros(us)
}

type runsView struct {
	*Section
	curves []*curve
}

func (v runsView) describe() {
	all := v.curves
	if len(all) > fewLoads {
		by := func(of func(result.Run) float64) *curve {
			return slices.MaxFunc(all, func(a, b *curve) int { return cmp.Compare(of(a.runs.Fastest()), of(b.runs.Fastest())) })
		}
		all = slices.Compact([]*curve{by(resultfile.IOPS), by(bandwidth)})
		v.say("Of %d loads, %s the most IOPS and the most bandwidth.", len(v.curves), [...]string{1: "this one has", 2: "these two have"}[len(all)])
	}
	for _, c := range all {
		r := c.runs.Fastest()
		sentence := fmt.Sprintf("%s does %s IOPS (%s)", c.describe(r), units.ShortCount(resultfile.IOPS(r)), units.Bandwidth(bandwidth(r)))
		var latencies []string
		if mean := latency(r).Mean; mean > 0 {
			latencies = append(latencies, "a mean latency of "+units.Micros(mean))
		}
		if p99 := latency(r).P99; p99 > 0 {
			latencies = append(latencies, "a p99 of "+units.Micros(p99))
		}
		if len(latencies) > 0 {
			sentence += ", with " + units.List(latencies)
		}
		sentence += "."
		if peak, err := resultfile.FindPeak(c.runs, resultfile.Filter{}); r.Limit == result.LimitClient {
			sentence += " The measuring client set that rate, not the drive."
		} else if err == nil && peak.Light && !r.Origin.Partial {
			sentence += " A deeper queue would likely get more."
		}
		if c := r.Cuckoo; c != nil {
			sentence += fmt.Sprintf(" The table does %s operations a second, with %.2f reads a lookup; it lost %d keys and had %d wrong values.",
				units.ShortCount(c.OpsPerSecond), c.ReadsPerLookup, c.LostKeys, c.WrongValues)
		}
		v.Sentences = append(v.Sentences, sentence)
	}
}

// plotCurves draws the sweeps of depth. Many are split by folder, target and pattern.
func (v runsView) plotCurves() {
	curves := slices.DeleteFunc(slices.Clone(v.curves), func(c *curve) bool { return len(c.runs) == 1 })
	groups := [][]*curve{curves}
	if len(curves) > fewLines {
		groups = resultfile.Partition(curves, func(c *curve) [3]string { return [3]string{c.folder, c.runs[0].Target, c.runs[0].Load.RW} })
	}
	for _, group := range groups {
		for some := range slices.Chunk(group, chart.MaxSeries) {
			v.plotTogether(some, len(some) < len(curves))
		}
	}
}

// plotTogether draws curves in shared plots. If there are others, the titles say what
// these have in common.
func (v runsView) plotTogether(curves []*curve, others bool) {
	names, title := make([]string, len(curves)), ""
	for i, c := range curves {
		names[i] = c.name()
	}
	if others {
		names, title = tellApart(curves)
	}
	depth := func(r result.Run) float64 { return float64(resultfile.Depth(r)) }
	depthAxis := chart.Axis{Label: "queue depth", Log: true, Format: func(d float64) string { return strconv.FormatFloat(d, 'f', -1, 64) }}
	if slices.ContainsFunc(curves, func(c *curve) bool { return c.runs[0].Origin.Jobs > 1 }) {
		depthAxis.Label += ", of all jobs together"
	}
	// Further figures are dashed, in the colour of the first.
	plot := func(name string, xAxis, yAxis chart.Axis, x func(result.Run) float64, ys ...func(result.Run) float64) {
		lines := chart.Lines{Title: strings.TrimSuffix(name+", "+title, ", "), X: xAxis, Y: yAxis}
		for i, c := range curves {
			line := chart.Series{Name: names[i]}
			for _, y := range ys {
				for _, r := range c.runs {
					line.Add(x(r), y(r))
				}
				lines.Series, line = append(lines.Series, line), chart.Series{Style: chart.Dashed}
			}
		}
		v.plot(lines)
	}
	sizes := slices.ContainsFunc(curves, func(c *curve) bool {
		return resultfile.BlockSize(c.runs[0]) != resultfile.BlockSize(curves[0].runs[0])
	})
	mean, p99 := func(r result.Run) float64 { return latency(r).Mean }, func(r result.Run) float64 { return latency(r).P99 }
	least, most := math.Inf(1), 0.0
	for _, c := range curves {
		peak := resultfile.IOPS(c.runs.Fastest())
		least, most = min(least, peak), max(most, peak)
	}
	iopsAxis := chart.Axis{Label: "IOPS", Log: sizes || most > 20*least} // A slow curve must not lie on the axis.
	plot("IOPS", depthAxis, iopsAxis, depth, resultfile.IOPS)
	if sizes {
		plot("Bandwidth", depthAxis, chart.Axis{Label: "bandwidth", Format: units.Bandwidth}, depth, bandwidth)
	}
	name, latencyAxis := "Latency against IOPS", chart.Axis{Label: "mean", Log: true, Format: units.Micros}
	figures := []func(result.Run) float64{mean}
	if len(curves) <= fewLines/2 && slices.ContainsFunc(curves[0].runs, func(r result.Run) bool { return p99(r) > 0 }) {
		name, latencyAxis.Label, figures = name+" (p99 dashed)", "latency", append(figures, p99)
	}
	plot(name, iopsAxis, latencyAxis, resultfile.IOPS, figures...)
	plot("Tail latency", depthAxis, chart.Axis{Label: "p99", Log: true, Format: units.Micros}, depth, p99)
}

// plotSingleRuns draws the runs that are part of no sweep of depth.
func (v runsView) plotSingleRuns() {
	runs := slices.DeleteFunc(slices.Clone(v.curves), func(c *curve) bool { return len(c.runs) > 1 })
	if len(runs) > fewBars {
		v.Notes = append(v.Notes, fmt.Sprintf("Of the runs that are no sweep of depth, the first %d are plotted.", fewBars))
		runs = runs[:fewBars]
	}
	iops := chart.Bars{Title: "IOPS", Value: chart.Axis{Label: "IOPS"}, Stacked: true, Horizontal: true, Series: []chart.BarSeries{{Name: "read"}, {Name: "write"}}}
	latencies := chart.Bars{Title: "Latency", Categories: []string{"mean", "p50", "p90", "p99", "p99.9", "max"}, Value: chart.Axis{Log: true, Format: units.Micros}}
	course := chart.Lines{Title: "IOPS over time", X: chart.Axis{Label: "time", Format: units.Seconds}, Y: chart.Axis{Label: "IOPS"}}
	for _, c := range runs {
		r := c.runs[0]
		name := c.describe(r)
		iops.Categories = append(iops.Categories, name)
		for i, side := range []result.Side{r.Read, r.Write} {
			iops.Series[i].Values = append(iops.Series[i].Values, side.IOPS)
			if l, label := side.Latency, name; side.IOPS > 0 {
				if r.Read.IOPS > 0 && r.Write.IOPS > 0 {
					label += ", " + iops.Series[i].Name + "s"
				}
				latencies.Series = append(latencies.Series, chart.BarSeries{Name: label, Values: []float64{l.Mean, l.P50, l.P90, l.P99, l.P999, l.Max}})
			}
		}
		line, elapsed := chart.Series{Name: name, Style: chart.Line}, 0.0
		for _, sample := range r.Samples {
			elapsed += sample.Seconds
			line.Add(elapsed, float64(sample.IOs)/sample.Seconds)
		}
		if len(line.Points) > 1 && len(runs) <= fewLines {
			course.Series = append(course.Series, line)
		}
	}
	if len(runs) > 1 {
		v.plot(iops)
	}
	if len(latencies.Series) <= fewLines {
		v.plot(latencies)
	}
	v.plot(course)
}

func (v runsView) tabulate() {
	v.row("Load", "Side", "IOPS", "Bandwidth", "Mean", "p50", "p99", "p99.9", "Max", "Limit")
	// A warning is given once, with the runs that it is about.
	type warned struct {
		text string
		runs []string
	}
	var warnings []*warned
	index, total := map[string]*warned{}, 0
	for _, c := range v.curves {
		for _, r := range c.runs {
			name := c.describe(r)
			for i, side := range []result.Side{r.Read, r.Write} {
				if l := side.Latency; side.IOPS > 0 {
					v.row(name, [...]string{"read", "write"}[i], units.ShortCount(side.IOPS), units.Bandwidth(side.BytesPerSecond),
						micros(l.Mean), micros(l.P50), micros(l.P99), micros(l.P999), micros(l.Max), r.Limit)
				}
			}
			for _, text := range r.Warnings {
				shape := resultfile.Shape(text)
				if index[shape] == nil {
					index[shape] = &warned{text: text}
					warnings = append(warnings, index[shape])
				}
				index[shape].runs = append(index[shape].runs, name)
			}
			if total++; r.Errors > 0 {
				v.Warnings = append(v.Warnings, fmt.Sprintf("%s: %d requests failed", name, r.Errors))
			}
		}
	}
	for _, w := range warnings {
		switch n := len(w.runs); {
		case n == total && len(v.curves) == 1:
			v.Warnings = append(v.Warnings, w.text)
		case n == 1:
			v.Warnings = append(v.Warnings, w.runs[0]+": "+w.text)
		default:
			v.Warnings = append(v.Warnings, fmt.Sprintf("%s, and likewise %d more: %s", w.runs[0], n-1, w.text))
		}
	}
}
