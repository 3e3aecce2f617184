package report

import (
	"fmt"
	"path/filepath"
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
	runs, err := namedRuns(docs)
	if err != nil {
		return nil, err
	}
	v := runsView{&Section{Title: "Measurements"}, slices.ContainsFunc(runs, func(r result.Run) bool { return r.Target != runs[0].Target })}
	if !v.several && runs[0].Target != "" {
		v.Title += " of " + runs[0].Target
	}
	var curves []resultfile.Series
	var loose []result.Run
	all := resultfile.Group(runs)
	for _, series := range all {
		if depths := slices.CompactFunc(slices.Clone(series), sameDepth); len(series) > 1 && len(depths) == len(series) {
			curves = append(curves, series)
		} else {
			loose = append(loose, series...)
		}
	}
	v.describe(all)
	v.plotCurves(curves)
	v.plotSingleRuns(loose)
	v.tabulate(runs)
	if len(runs) == 1 && runs[0].Drive != nil {
		v.plotDrive(*runs[0].Drive)
	}
	return v.Section, nil
}

// namedRuns reads each file's runs. With several files, the file stands for the
// target, as one drive before and after aging has the same name.
func namedRuns(docs []resultfile.Document) (all []result.Run, err error) {
	files := slices.CompactFunc(slices.Clone(docs), func(a, b resultfile.Document) bool { return a.File == b.File })
	short := map[string]bool{}
	for _, f := range files {
		short[filepath.Base(f.File)] = true
	}
	for len(docs) > 0 {
		n := 1
		for n < len(docs) && docs[n].File == docs[0].File {
			n++
		}
		runs, err := resultfile.Runs(docs[:n])
		if err != nil {
			return nil, err
		}
		name := docs[0].File
		if len(short) == len(files) {
			name = strings.TrimSuffix(filepath.Base(name), ".json")
		}
		mixed := slices.ContainsFunc(runs, func(r result.Run) bool { return r.Target != runs[0].Target })
		for i := 0; len(files) > 1 && i < len(runs); i++ {
			if mixed {
				runs[i].Target = name + ", " + runs[i].Target
			} else {
				runs[i].Target = name
			}
		}
		all, docs = append(all, runs...), docs[n:]
	}
	return all, nil
}

func sameDepth(a, b result.Run) bool { return resultfile.Depth(a) == resultfile.Depth(b) }

// latency is that of a run's reads, or of its writes if it has none.
func latency(r result.Run) result.Latency {
	if r.Read.IOPS > 0 {
		return r.Read.Latency
	}
	return r.Write.Latency
}

func bandwidth(r result.Run) float64 { return r.Read.BytesPerSecond + r.Write.BytesPerSecond }

type runsView struct {
	*Section
	// several is set when the runs are of several targets, so names include the
	// target.
	several bool
}

func (v runsView) name(r result.Run, load string) string {
	if v.several {
		return r.Target + ": " + load
	}
	return load
}

func (v runsView) describe(all []resultfile.Series) {
	if len(all) > fewLoads {
		v.say("Of %d loads, these two have the most IOPS and the most bandwidth.", len(all))
		by := func(of func(result.Run) float64) resultfile.Series {
			best := all[0]
			for _, s := range all {
				if of(s.Fastest()) > of(best.Fastest()) {
					best = s
				}
			}
			return best
		}
		all = []resultfile.Series{by(resultfile.IOPS), by(bandwidth)}
	}
	for _, series := range all {
		r := series.Fastest()
		sentence := fmt.Sprintf("%s does %s IOPS (%s), with a mean latency of %s and a p99 of %s.", v.name(r, resultfile.Describe(r)),
			units.ShortCount(resultfile.IOPS(r)), units.Bandwidth(bandwidth(r)), units.Micros(latency(r).Mean), units.Micros(latency(r).P99))
		if peak, err := resultfile.FindPeak(series, resultfile.Filter{}); err == nil && peak.Light {
			sentence += " A deeper queue would likely get more."
		}
		if c := r.Cuckoo; c != nil {
			sentence += fmt.Sprintf(" The table does %s operations a second, with %.2f reads a lookup; it lost %d keys and had %d wrong values.",
				units.ShortCount(c.OpsPerSecond), c.ReadsPerLookup, c.LostKeys, c.WrongValues)
		}
		v.Sentences = append(v.Sentences, sentence)
	}
}

// plotCurves draws the sweeps of depth. Many are split by target and pattern.
func (v runsView) plotCurves(curves []resultfile.Series) {
	var titles []string
	groups := map[string][]resultfile.Series{}
	for _, series := range curves {
		title := ""
		if len(curves) > fewLines {
			title = ", " + v.name(series[0], series[0].Load.RW)
		}
		if groups[title] == nil {
			titles = append(titles, title)
		}
		groups[title] = append(groups[title], series)
	}
	depth := chart.Axis{Label: "queue depth", Log: true, Format: func(d float64) string { return strconv.FormatFloat(d, 'f', -1, 64) }}
	for _, title := range titles {
		group := groups[title]
		plot := func(name string, y chart.Axis, of func(result.Run) float64) {
			c := chart.Lines{Title: name + title, X: depth, Y: y}
			for _, series := range group {
				line := chart.Series{Name: v.name(series[0], resultfile.Pattern(series[0]))}
				for _, r := range series {
					line.Add(float64(resultfile.Depth(r)), of(r))
				}
				c.Series = append(c.Series, line)
			}
			v.plot(c)
		}
		sizes := slices.ContainsFunc(group, func(s resultfile.Series) bool {
			return resultfile.BlockSize(s[0]) != resultfile.BlockSize(group[0][0])
		})
		plot("IOPS", chart.Axis{Label: "IOPS", Log: sizes}, resultfile.IOPS)
		if sizes {
			plot("Bandwidth", chart.Axis{Label: "bandwidth", Format: units.Bandwidth}, bandwidth)
		}
		plot("Tail latency", chart.Axis{Label: "p99", Log: true, Format: units.Micros}, func(r result.Run) float64 { return latency(r).P99 })
	}
}

// plotSingleRuns draws the runs that are part of no sweep of depth.
func (v runsView) plotSingleRuns(runs []result.Run) {
	if len(runs) > fewBars {
		v.Notes = append(v.Notes, fmt.Sprintf("Of the runs that are no sweep of depth, the first %d are plotted.", fewBars))
		runs = runs[:fewBars]
	}
	iops := chart.Bars{Title: "IOPS", Value: chart.Axis{Label: "IOPS"}, Stacked: true, Horizontal: true, Series: []chart.BarSeries{{Name: "read"}, {Name: "write"}}}
	latencies := chart.Bars{Title: "Latency", Categories: []string{"mean", "p50", "p90", "p99", "p99.9", "max"}, Value: chart.Axis{Log: true, Format: units.Micros}}
	course := chart.Lines{Title: "IOPS over time", X: chart.Axis{Label: "time", Format: units.Seconds}, Y: chart.Axis{Label: "IOPS"}}
	for _, r := range runs {
		name := v.name(r, resultfile.Describe(r))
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

func (v runsView) tabulate(runs []result.Run) {
	v.row("Load", "Side", "IOPS", "Bandwidth", "Mean", "p50", "p99", "p99.9", "Max")
	var firsts []result.Run
	warnings := map[string][]string{}
	for _, r := range runs {
		name := v.name(r, resultfile.Describe(r))
		for i, side := range []result.Side{r.Read, r.Write} {
			if l := side.Latency; side.IOPS > 0 {
				v.row(name, [...]string{"read", "write"}[i], units.ShortCount(side.IOPS), units.Bandwidth(side.BytesPerSecond),
					units.Micros(l.Mean), units.Micros(l.P50), units.Micros(l.P99), units.Micros(l.P999), units.Micros(l.Max))
			}
		}
		if _, ok := warnings[r.Target]; !ok {
			firsts = append(firsts, r)
		}
		warnings[r.Target] = append(warnings[r.Target], r.Warnings...)
		if r.Errors > 0 {
			v.Warnings = append(v.Warnings, fmt.Sprintf("%s: %d requests failed", name, r.Errors))
		}
	}
	for _, r := range firsts {
		for _, w := range resultfile.Distinct(warnings[r.Target]) {
			v.Warnings = append(v.Warnings, v.name(r, w))
		}
	}
}
