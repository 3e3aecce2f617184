package report

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/provision"
	"flashemu/internal/base/units"
	"flashemu/internal/report/chart"
)

// breakevenSection sets the intervals of all files side by side.
func breakevenSection(files []string, results []breakeven.Result) (*Section, error) {
	if slices.ContainsFunc(results, func(r breakeven.Result) bool { return r.Seconds <= 0 }) {
		return nil, errIncomplete
	}
	s := &Section{Title: "Break-even"}
	bars := chart.Bars{
		Title: "What the interval is made of", Value: chart.Axis{Label: "break-even interval", Format: plainSeconds}, Stacked: true, Horizontal: true,
		Series: []chart.BarSeries{{Name: "SSD"}, {Name: "host processor"}, {Name: "DRAM bandwidth"}, {Name: "wear"}},
	}
	bar := func(name string, parts ...float64) {
		bars.Categories = append(bars.Categories, name)
		for i, part := range parts {
			bars.Series[i].Values = append(bars.Series[i].Values, part)
		}
	}
	s.row("Case", "Break-even", "Classic rule", "IOPS a drive", "Limit")
	for i, r := range results {
		name := fmt.Sprintf("%s, %s", r.Inputs.Platform.Name, units.BlockSize(r.Inputs.Mix.BlockSize))
		if len(results) > 1 {
			name = strings.TrimSuffix(filepath.Base(files[i]), ".json") + ": " + name
		}
		s.row(name, r.Interval(), units.Seconds(r.ClassicSeconds), units.ShortCount(r.IOPS), r.Limit.Phrase())
		if i < fewBars {
			bar(name, r.Parts.SSD, r.Parts.Host, r.Parts.DRAMBandwidth, r.Parts.Wear)
			s.print(r.Write)
		}
		for _, w := range r.Warnings {
			s.Warnings = append(s.Warnings, name+": "+w)
		}
		s.Notes = append(s.Notes, r.Notes...)
	}
	if r := results[0]; len(results) == 1 {
		s.Sentences = append([]string{r.Line()}, r.Advice()...)
		bar("Gray's classic rule", r.ClassicSeconds, 0, 0, 0)
	} else {
		low, high := r.Seconds, r.Seconds
		for _, r := range results {
			low, high = min(low, r.Seconds), max(high, r.Seconds)
		}
		s.say("A block that stays idle longer than the break-even interval is cheaper on flash than in DRAM. In these %d cases that is from %s to %s.",
			len(results), units.Seconds(low), units.Seconds(high))
	}
	if !slices.ContainsFunc(results, func(r breakeven.Result) bool { return r.Parts.Wear > 0 }) {
		bars.Series = bars.Series[:3]
	}
	s.plot(bars)
	return s, nil
}

func provisionSection(r provision.Result) (*Section, error) {
	if len(r.Curve) == 0 {
		return nil, errIncomplete
	}
	s := &Section{Title: "Provisioning", Sentences: r.Summary(), Warnings: r.Warnings, Notes: r.Notes}
	s.print(r.Write)
	var marks []chart.Mark
	for i, size := range []*provision.Size{r.Least, r.Best, r.Given} {
		if size != nil {
			marks = append(marks, chart.Mark{Name: [...]string{"least", "best", "yours"}[i] + ", " + units.DecimalSize(size.Bytes), X: size.Bytes})
		}
	}
	plot := func(name string, limit float64, of func(provision.Size) float64) {
		needed, most := chart.Series{Name: "needed", Style: chart.Line}, chart.Series{Name: "available", Style: chart.Dashed}
		for _, size := range r.Curve {
			needed.Add(size.Bytes, of(size))
			if limit <= 4*of(r.Curve[0]) { // A limit far above would flatten the curve.
				most.Add(size.Bytes, limit)
			}
		}
		s.plot(chart.Lines{
			Title: fmt.Sprintf("%s traffic, against %s available", name, units.Bandwidth(limit)),
			X:     chart.Axis{Label: "DRAM size", Format: units.DecimalSize}, Y: chart.Axis{Format: units.Bandwidth},
			Series: []chart.Series{needed, most}, Marks: marks,
		})
	}
	plot("SSD", r.SSDBandwidth, func(s provision.Size) float64 { return s.SSDTraffic })
	if r.TB > 0 {
		plot("DRAM", r.Machine.DRAMBandwidth, func(s provision.Size) float64 { return s.DRAMTraffic })
	}
	return s, nil
}
