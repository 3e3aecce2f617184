package report

import (
	"fmt"
	"slices"

	"flashemu/internal/advice/ann"
	"flashemu/internal/advice/kvstudy"
	"flashemu/internal/advice/memlatency"
	"flashemu/internal/base/units"
	"flashemu/internal/report/chart"
)

func kvSection(r memlatency.Result) (*Section, error) {
	if len(r.Curve) == 0 {
		return nil, errIncomplete
	}
	s := &Section{Title: "Key-value store on slower memory", Sentences: r.Summary(), Warnings: r.Warnings, Notes: r.Notes}
	s.print(r.Write)
	x := chart.Axis{Label: "memory latency", Format: units.Seconds}
	speed := chart.Lines{Title: "Throughput, relative to DRAM", X: x, Y: chart.Axis{Format: units.Percent}, Series: []chart.Series{
		{Name: "this store (eq. 14)"}, {Name: "best case (eq. 7)", Style: chart.Dashed}, {Name: "masking only (eq. 5)", Style: chart.Dashed},
		{Name: "no I/O (eq. 3)", Style: chart.Dashed}, {Name: "one thread (eq. 1)", Style: chart.Dashed},
	}}
	worth := chart.Lines{Title: "Throughput for the price, relative to DRAM", X: x, Y: chart.Axis{Format: units.Number}, Series: []chart.Series{
		{Name: "slower memory"}, {Name: "DRAM", Style: chart.Dashed},
	}}
	for _, p := range r.Curve {
		for i, v := range []float64{1 - p.Loss, p.Relative.Best, p.Relative.Masking, p.Relative.MemoryOnly, p.Relative.Single} {
			speed.Series[i].Add(p.Latency, v)
		}
		worth.Series[0].Add(p.Latency, p.CostPerformance)
		worth.Series[1].Add(p.Latency, 1)
	}
	mark := func(name string, latency float64) []chart.Mark {
		if latency == 0 || latency > r.Curve[len(r.Curve)-1].Latency {
			return nil
		}
		return []chart.Mark{{Name: name + units.Seconds(latency), X: latency}}
	}
	speed.Marks, worth.Marks = mark("loses "+units.Percent(r.System.MaxLoss)+" at ", r.Bearable), mark("even at ", r.Worthwhile)
	s.plot(speed)
	s.plot(worth)
	return s, nil
}

// panels gathers curves against DRAM size into a plot for each title.
type panels []chart.Lines

func (p *panels) add(title, unit string, line chart.Series) {
	i := slices.IndexFunc(*p, func(c chart.Lines) bool { return c.Title == title })
	if i < 0 && len(*p) > maxPlots {
		return
	}
	if i < 0 {
		i = len(*p)
		*p = append(*p, chart.Lines{Title: title, X: chart.Axis{Label: "DRAM size", Format: units.DecimalSize}, Y: chart.Axis{Label: unit}})
	}
	(*p)[i].Series = append((*p)[i].Series, line)
}

func cuckooSection(r kvstudy.Result) (*Section, error) {
	if len(r.Curves) == 0 || len(r.Study.DRAM) == 0 || slices.ContainsFunc(r.Curves, func(c kvstudy.Curve) bool { return len(c.Points) == 0 }) {
		return nil, errIncomplete
	}
	s := &Section{Title: "Cuckoo hash table on flash", Sentences: r.Summary(), Warnings: r.Warnings, Notes: r.Notes}
	s.print(r.Write)
	var plots panels
	for _, c := range r.Curves {
		line, title := chart.Series{Name: fmt.Sprintf("%s, σ = %g", c.Machine, c.Sigma)}, "GET:PUT "+c.Mix()
		if len(r.Study.Machines) == 1 {
			line.Name, title = fmt.Sprintf("GET:PUT %s, σ = %g", c.Mix(), c.Sigma), c.Machine
		}
		for _, p := range c.Points {
			line.Add(p.DRAM, p.PerSecond)
		}
		plots.add(title, "operations a second", line)
	}
	s.plotPanels(plots)
	return s, nil
}

func annSection(r ann.Result) (*Section, error) {
	if len(r.Curves) == 0 {
		return nil, errIncomplete
	}
	s := &Section{Title: "Nearest-neighbour search on flash", Sentences: r.Summary(), Warnings: r.Warnings, Notes: r.Notes}
	s.print(r.Write)
	var plots panels
	for _, c := range r.Curves {
		line, title := chart.Series{Name: c.Machine}, fmt.Sprintf("%s vectors, %s promoted", units.BlockSize(c.FullSize), units.Percent(c.Share))
		if len(r.Study.Machines) == 1 {
			line.Name, title = title, line.Name
		}
		for _, p := range c.Points {
			line.Add(p.DRAM, p.PerSecond)
		}
		plots.add(title, "queries a second", line)
	}
	s.plotPanels(plots)
	return s, nil
}

// plotPanels dashes a curve that lies on an earlier one, as happens whenever the
// drive is the limit on two hosts, so that both show.
func (s *Section) plotPanels(plots panels) {
	for _, c := range plots {
		for i := range c.Series[:min(len(c.Series), chart.MaxSeries)] {
			if slices.ContainsFunc(c.Series[:i], func(earlier chart.Series) bool { return slices.Equal(earlier.Points, c.Series[i].Points) }) {
				c.Series[i].Style = chart.Dashed
			}
		}
		s.plot(c)
	}
}
