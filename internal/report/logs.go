package report

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/report/chart"
	"flashemu/internal/result/resultfile"
)

func nanoseconds(v float64) string { return units.Micros(v / 1e3) }

// logAxes describes the metrics of fio's logs.
var logAxes = map[string]chart.Axis{
	"bw":   {Label: "bandwidth", Format: units.Bandwidth},
	"iops": {Label: "IOPS", Format: units.ShortCount},
	"lat":  {Label: "latency", Format: nanoseconds, Log: true},
	"clat": {Label: "completion latency", Format: nanoseconds, Log: true},
	"slat": {Label: "submission latency", Format: nanoseconds, Log: true},
}

// logsSection draws fio's logs against time: a plot for each run, metric and op, with a
// line for each job.
func logsSection(docs []resultfile.Document) (*Section, error) {
	s := &Section{Title: "fio's logs"}
	s.say("A log has no load in it, so each is shown under its file's name.")
	s.row("Log", "Side", "Length", "Mean", "Least", "Most")
	for _, jobs := range resultfile.Partition(docs, func(d resultfile.Document) [3]string {
		return [3]string{filepath.Dir(d.File), d.Log.Name, d.Log.Metric}
	}) {
		first := jobs[0].Log
		y := logAxes[first.Metric]
		if strings.HasSuffix(first.Metric, "lat") {
			s.Notes = append(s.Notes, "Latencies are taken as nanoseconds, as fio 3 writes them; fio 2 wrote microseconds.")
		}
		for op, side := range []string{"read", "write", "trim"} {
			var lines []chart.Series
			for _, doc := range jobs {
				points := doc.Log.Ops[op]
				if len(points) == 0 {
					continue
				}
				line := chart.Series{Name: "job " + cmp.Or(doc.Log.Job, "1"), Style: chart.Line}
				var values []float64
				for _, p := range points {
					line.Add(p.Seconds, p.Value)
					values = append(values, p.Value)
				}
				lines = append(lines, line)
				s.row(filepath.Base(doc.File), side, units.Seconds(points[len(points)-1].Seconds),
					y.Format(doc.Log.Means[op]), y.Format(slices.Min(values)), y.Format(slices.Max(values)))
			}
			for some := range slices.Chunk(lines, chart.MaxSeries) {
				s.plot(chart.Lines{Title: first.Name + ", " + side + "s", X: chart.Axis{Label: "time", Format: plainSeconds}, Y: y, Series: some})
			}
		}
	}
	s.Notes = append(s.Notes, "A long log is drawn as the means of up to 512 intervals, and its least and most are of those.")
	return s, nil
}
