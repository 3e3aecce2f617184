package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/report/chart"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/sim/sweep"
)

// A metric is a column of a sweep's table that gets a plot, unless it is all zero.
type metric struct {
	column, title string
	format        func(float64) string
}

var (
	amplification = metric{"write_amplification", "Write amplification", units.Number}
	simMetrics    = []metric{
		{"read_iops", "Read IOPS", units.ShortCount}, {"read_latency_us_p99", "Read p99", units.Micros},
		{"write_iops", "Write IOPS", units.ShortCount}, {"write_latency_us_p99", "Write p99", units.Micros}, amplification,
		{"memory_hit_rate", "Hit rate", units.Percent},
	}
	ageMetrics = []metric{{"host_bytes_written", "Bytes written", units.DecimalSize}, amplification, {"erase_count_max", "Most erases", units.ShortCount}}
)

func sweepSection(docs []resultfile.Document) (*Section, error) {
	if docs[0].JSON != nil {
		if err := docs[0].Decode(new(any), sweep.FormatVersion); err != nil {
			return nil, err
		}
		return nil, usage.Errorf("%s: give a sweep's table by its file's name, and apart from other results", docs[0].Source)
	}
	t, _, err := sweep.Read(docs[0].File)
	if err != nil {
		return nil, err
	}
	v := sweepView{Section: new(Section), table: t, rows: t.Rows()}
	if len(v.rows) == 0 {
		return nil, usage.Errorf("%s has no rows yet", docs[0].File)
	}
	if v.axes = t.Axes(); len(v.axes) == 0 {
		v.axes = []string{"seed"}
	}
	axes := v.axes
	if len(v.groupBy(v.rows, axes...)) < len(v.rows) {
		axes = append(slices.Clip(axes), "seed")
		v.Notes = append(v.Notes, "Runs that differ only in their seed are plotted as their mean.")
	}
	v.Title = "Sweep of " + units.List(v.axes)
	v.say("%d runs over %s, by flashemu %s. The first is: %s", len(v.rows), units.List(axes), t.Version, t.Cell(v.rows[0], "command"))
	if len(v.rows) < t.Runs {
		v.Warnings = append(v.Warnings, fmt.Sprintf("the table has only %d of the grid's %d runs", len(v.rows), t.Runs))
	}
	metrics := ageMetrics
	if slices.Contains(t.Columns, "read_iops") {
		metrics = simMetrics
	}
	metrics = slices.DeleteFunc(slices.Clone(metrics), func(m metric) bool {
		return !slices.ContainsFunc(v.rows, func(r sweep.Row) bool { value, _ := v.figure(r, m); return value > 0 })
	})
	for _, m := range metrics {
		v.plotMetric(m)
	}
	v.tabulate(axes, metrics)
	return v.Section, nil
}

type sweepView struct {
	*Section
	table *sweep.Table
	rows  []sweep.Row
	// axes tell the plotted points apart.
	axes []string
}

func (v sweepView) figure(r sweep.Row, m metric) (float64, bool) {
	value, err := strconv.ParseFloat(v.table.Cell(r, m.column), 64)
	return value, err == nil
}

func (v sweepView) name(r sweep.Row, axes []string) string {
	var pairs []string
	for _, axis := range axes {
		pairs = append(pairs, axis+"="+v.table.Cell(r, axis))
	}
	return strings.Join(pairs, " ")
}

// groupBy gathers the rows that agree in the axes, in the order of their runs.
func (v sweepView) groupBy(rows []sweep.Row, axes ...string) (groups [][]sweep.Row) {
	place := map[string]int{}
	for _, r := range rows {
		name := v.name(r, axes)
		if _, ok := place[name]; !ok {
			place[name], groups = len(groups), append(groups, nil)
		}
		groups[place[name]] = append(groups[place[name]], r)
	}
	return groups
}

func (v sweepView) values(axis string) (values []string) {
	for _, group := range v.groupBy(v.rows, axis) {
		values = append(values, v.table.Cell(group[0], axis))
	}
	return values
}

func (v sweepView) mean(rows []sweep.Row, m metric) (float64, bool) {
	var sum, n float64
	for _, r := range rows {
		if value, ok := v.figure(r, m); ok {
			sum, n = sum+value, n+1
		}
	}
	return sum / max(n, 1), n > 0
}

// A scale reads the values of a setting as numbers, and prints them.
type scale struct {
	parse  func(string) (float64, error)
	format func(float64) string
}

var settingScales = []scale{
	{units.ParseFraction, func(x float64) string { return strconv.FormatFloat(x, 'g', 6, 64) }},
	{func(s string) (float64, error) { d, err := units.ParseDuration(s); return d.Seconds(), err }, units.Seconds},
	{func(s string) (float64, error) { n, err := units.ParseSize(s); return float64(n), err }, blockTick},
}

// xAxis picks the setting with the most values, of those that are numbers.
func (v sweepView) xAxis() (x chart.Axis, positions map[string]float64) {
	for _, axis := range v.axes {
		scales := settingScales[:2]
		// Only in a size does 4k mean 4,096.
		if axis == "bs" || axis == "footprint" || strings.HasSuffix(axis, "size") {
			scales = settingScales[2:]
		}
		values := v.values(axis)
		for _, s := range scales {
			at := map[string]float64{}
			var all []float64
			for _, text := range values {
				if n, err := s.parse(text); err == nil {
					at[text], all = n, append(all, n)
				}
			}
			if axis != "seed" && len(at) == len(values) && len(at) > max(1, len(positions)) {
				least := slices.Min(all)
				x, positions = chart.Axis{Label: axis, Format: s.format, Log: least > 0 && slices.Max(all) >= 16*least}, at
			}
		}
	}
	return x, positions
}

func (v sweepView) plotMetric(m metric) {
	x, positions := v.xAxis()
	if positions == nil {
		v.plotBars(m)
		return
	}
	others := slices.DeleteFunc(slices.Clone(v.axes), func(axis string) bool { return axis == x.Label })
	for curves := range slices.Chunk(v.groupBy(v.rows, others...), fewLines) {
		c := chart.Lines{Title: m.title, X: x, Y: chart.Axis{Format: m.format}}
		for _, curve := range curves {
			line := chart.Series{Name: v.name(curve[0], others)}
			for _, seeds := range v.groupBy(curve, x.Label) {
				if y, ok := v.mean(seeds, m); ok {
					line.Add(positions[v.table.Cell(seeds[0], x.Label)], y)
				}
			}
			slices.SortFunc(line.Points, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
			c.Series = append(c.Series, line)
		}
		v.plot(c)
	}
}

func (v sweepView) plotBars(m metric) {
	for groups := range slices.Chunk(v.groupBy(v.rows, v.axes...), fewBars) {
		c := chart.Bars{Title: m.title, Value: chart.Axis{Format: m.format}, Horizontal: true, Series: make([]chart.BarSeries, 1)}
		for _, seeds := range groups {
			if y, ok := v.mean(seeds, m); ok {
				c.Categories, c.Series[0].Values = append(c.Categories, v.name(seeds[0], v.axes)), append(c.Series[0].Values, y)
			}
		}
		v.plot(c)
	}
}

func (v sweepView) tabulate(axes []string, metrics []metric) {
	header := []string{"Settings"}
	for _, m := range metrics {
		header = append(header, m.title)
	}
	v.row(append(header, "State")...)
	for _, r := range v.rows {
		cells := []string{v.name(r, axes)}
		for _, m := range metrics {
			text := ""
			if value, ok := v.figure(r, m); ok {
				text = m.format(value)
			}
			cells = append(cells, text)
		}
		v.row(append(cells, v.table.Cell(r, "state"))...)
		if warning := v.table.Cell(r, "warnings"); warning != "" {
			v.Warnings = append(v.Warnings, cells[0]+": "+warning)
		}
	}
}
