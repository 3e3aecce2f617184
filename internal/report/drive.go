package report

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/gauge/watch"
	"flashemu/internal/report/chart"
	"flashemu/internal/result"
)

// statSection shows a drive's last state, and how it got there if the file has more.
func statSection(_ []string, stats []result.Stat) (*Section, error) {
	st := stats[len(stats)-1]
	if st.State == "" {
		return nil, errIncomplete
	}
	s := &Section{Title: strings.TrimSpace("Drive " + st.Profile)}
	s.say("It is %s, with %s exported and room for %s. The host has written %s, at a write amplification of %.2f.",
		st.State, units.Size(st.SizeBytes), units.Size(st.CapacityBytes), units.Size(st.HostBytesWritten), st.WriteAmplification)
	s.say("Erase counts run from %d to %d, with a mean of %s. It has retired %s blocks, and reads have needed %s retries.",
		st.EraseCount.Min, st.EraseCount.Max, units.Number(st.EraseCount.Mean), units.Count(st.RetiredBlocks), units.Count(st.ReadRetries))
	s.plotDrive(st)
	if stats[0].HostBytesWritten < st.HostBytesWritten {
		wear := chart.Lines{
			Title: "Wear", X: writtenAxis, Y: chart.Axis{Label: "erase count"},
			Series: []chart.Series{{Name: "most", Style: chart.Line}, {Name: "mean", Style: chart.Line}, {Name: "least", Style: chart.Line}},
		}
		for _, then := range stats {
			for i, count := range []float64{float64(then.EraseCount.Max), then.EraseCount.Mean, float64(then.EraseCount.Min)} {
				wear.Series[i].Add(float64(then.HostBytesWritten), count)
			}
		}
		s.plot(wear)
	}
	s.row("Drive", "State", "Size", "Host writes", "Write amp.", "Mean erases", "Most", "Retired blocks")
	for i, m := range append([]result.Stat{st}, st.Members...) {
		name := m.Profile
		if i > 0 {
			name = fmt.Sprintf("member %d, %s", i-1, name)
		}
		s.row(name, m.State, units.Size(m.SizeBytes), units.Size(m.HostBytesWritten), fmt.Sprintf("%.2f", m.WriteAmplification),
			units.Number(m.EraseCount.Mean), units.Count(m.EraseCount.Max), units.Count(m.RetiredBlocks))
	}
	return s, nil
}

var writtenAxis = chart.Axis{Label: "written by the host", Format: units.DecimalSize}

// plotDrive draws the wear and the writes of a drive that has any.
func (s *Section) plotDrive(st result.Stat) {
	if st.EraseCount.Max > 0 {
		wear := chart.Bars{Title: "Wear", CategoryLabel: "erase count", Value: chart.Axis{Label: "superblocks"}, Series: []chart.BarSeries{{}}}
		for _, bin := range histogram(st) {
			name := strconv.FormatInt(bin.From, 10)
			if bin.To > bin.From {
				name += "–" + strconv.FormatInt(bin.To, 10)
			}
			wear.Categories, wear.Series[0].Values = append(wear.Categories, name), append(wear.Series[0].Values, float64(bin.Superblocks))
		}
		s.plot(wear)
	}
	if by := st.FlashBytesByCause; by != (result.WriteCauses{}) {
		s.plot(chart.Bars{
			Title: "Writes to flash, by cause", Categories: []string{"host", "garbage collection", "wear levelling", "refresh", "metadata"},
			Value: chart.Axis{Format: units.DecimalSize}, Horizontal: true,
			Series: []chart.BarSeries{{Values: []float64{float64(by.Host), float64(by.GC), float64(by.Levelling), float64(by.Refresh), float64(by.Metadata)}}},
		})
	}
}

// histogram gives the stat's own, or else bins its erase counts.
func histogram(st result.Stat) []result.Bin {
	const most = 20
	if len(st.WearHistogram) > 0 || len(st.EraseCounts) == 0 || slices.Min(st.EraseCounts) < 0 {
		return st.WearHistogram
	}
	low, high := slices.Min(st.EraseCounts), slices.Max(st.EraseCounts)
	width := (high-low)/most + 1
	bins := make([]result.Bin, (high-low)/width+1)
	for i := range bins {
		bins[i].From, bins[i].To = low+int64(i)*width, low+int64(i+1)*width-1
	}
	for _, count := range st.EraseCounts {
		bins[(count-low)/width].Superblocks++
	}
	return bins
}

func watchSection(_ []string, readings []watch.Reading) (*Section, error) {
	s := &Section{Title: "Activity of " + readings[0].Target}
	sides := func(title string, y chart.Axis) chart.Lines {
		return chart.Lines{
			Title: title, X: chart.Axis{Label: "time", Format: units.Seconds}, Y: y,
			Series: []chart.Series{{Name: "read", Style: chart.Line}, {Name: "write", Style: chart.Line}},
		}
	}
	iops, latency := sides("IOPS", chart.Axis{Label: "IOPS"}), sides("Mean latency", chart.Axis{Log: true, Format: units.Micros})
	var requests int64
	var busiest float64
	for _, r := range readings {
		for i, flow := range []watch.Flow{r.Read, r.Write} {
			iops.Series[i].Add(r.Elapsed, flow.IOPS)
			latency.Series[i].Add(r.Elapsed, flow.Latency.Mean)
			requests += flow.IOs
		}
		busiest = max(busiest, r.Read.IOPS+r.Write.IOPS)
	}
	s.say("In %s the drive served %s requests, and %s IOPS at its busiest. That is what was asked of it, and may be far below its peak.",
		units.Seconds(readings[len(readings)-1].Elapsed), units.Count(requests), units.ShortCount(busiest))
	s.plot(iops)
	s.plot(latency)
	return s, nil
}

func failslowSection(r failslow.Result) (*Section, error) {
	if len(r.Comparisons) == 0 && (r.Aging == nil || len(r.Aging.Steps) == 0) {
		return nil, errIncomplete
	}
	s := &Section{Title: "Fail-slow", Sentences: r.Sentences(), Warnings: r.Warnings}
	s.print(r.Write)
	speed := chart.Bars{Title: "Speed against the reference", Value: chart.Axis{Format: units.Percent}, Horizontal: true, Stacked: true}
	var shown []failslow.Comparison
	for i, c := range r.Comparisons[:min(len(r.Comparisons), 2*fewBars)] {
		if i == 0 { // Gives the scale, so that a lone slow drive's bar looks short.
			shown, speed.Categories = []failslow.Comparison{{Speed: failslow.Ratio{Value: 1}, Verdict: failslow.OK}}, []string{"the reference"}
		}
		shown, speed.Categories = append(shown, c), append(speed.Categories, c.Name+": "+c.Load)
	}
	// A series for each verdict gives it a colour.
	for _, verdict := range []string{failslow.OK, failslow.Slow, failslow.Unsure} {
		series := chart.BarSeries{Name: verdict, Values: make([]float64, len(shown))}
		for i, c := range shown {
			if c.Verdict == verdict {
				series.Values[i] = c.Speed.Value
			}
		}
		speed.Series = append(speed.Series, series)
	}
	s.plot(speed)
	if r.Aging != nil {
		s.plotAging(r.Aging.Steps)
	}
	return s, nil
}

func (s *Section) plotAging(steps []failslow.Step) {
	for _, p := range []struct {
		title  string
		format func(float64) string
		of     func(failslow.Step) float64
	}{
		{"IOPS", units.ShortCount, func(s failslow.Step) float64 { return s.IOPS }},
		{"p99 latency", units.Micros, func(s failslow.Step) float64 { return s.P99US }},
		{"Retries a read", units.Number, func(s failslow.Step) float64 { return s.RetriesPerRead }},
		{"Break-even", plainSeconds, func(s failslow.Step) float64 { return s.BreakEven }},
	} {
		var line chart.Series
		for _, step := range steps {
			line.Add(float64(step.HostBytesWritten), p.of(step))
		}
		c := chart.Lines{Title: p.title + " with age", X: writtenAxis, Y: chart.Axis{Format: p.format}, Series: []chart.Series{line}}
		if i := slices.IndexFunc(steps, func(s failslow.Step) bool { return s.Verdict == failslow.Slow }); i >= 0 {
			c.Marks = []chart.Mark{{Name: "first slow", X: float64(steps[i].HostBytesWritten)}}
		}
		s.plot(c)
	}
}

// plainSeconds keeps an axis in one unit, where ticks of 8.33 min would puzzle.
func plainSeconds(v float64) string { return units.Number(v) + " s" }
