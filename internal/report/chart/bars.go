package chart

import (
	"fmt"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Bars is a chart of amounts by category. Its bars start at zero, or on a
// logarithmic axis at the lowest tick; amounts below zero are left out.
type Bars struct {
	Title      string
	Categories []string
	// CategoryLabel says what the categories are.
	CategoryLabel string
	Value         Axis
	Series        []BarSeries
	// Stacked puts the series on top of one another, and not side by side.
	Stacked bool
	// Horizontal lists the categories downwards, which suits long names.
	Horizontal bool
}

// A BarSeries has one value for each category.
type BarSeries struct {
	Name   string
	Values []float64
}

// A bar is a box: from and to across the categories, low and high in value.
type bar struct{ from, to, low, high float64 }

// barSet draws one series.
type barSet struct {
	bars       []bar
	colour     color.Color
	horizontal bool
}

// SVG draws the chart, or gives ErrEmpty.
func (b Bars) SVG() ([]byte, error) {
	if len(b.Series) > len(palette) {
		return nil, fmt.Errorf("the chart %q has %d series, and there is room for %d", b.Title, len(b.Series), len(palette))
	}
	p := newPlot(b.Title)
	p.Add(grid(b.Horizontal, !b.Horizontal))
	var values []float64
	for i, bars := range b.layOut() {
		set := barSet{bars, palette[i], b.Horizontal}
		p.Add(set)
		if name := b.Series[i].Name; name != "" {
			p.Legend.Add(label(name, longestName), set)
		}
		for _, bar := range bars {
			values = append(values, bar.high, 0.9*bar.high) // The shortest bar must reach past the lowest tick.
		}
	}
	if len(values) == 0 {
		return nil, ErrEmpty
	}
	across, along, tall, every := &p.X, &p.Y, height, (len(b.Categories)+mostTicks)/(mostTicks+1)
	if b.Horizontal {
		rows := len(b.Categories)
		if !b.Stacked {
			rows = rows * (len(b.Series) + 1) / 2
		}
		across, along, tall, every = &p.Y, &p.X, 70+24*vg.Length(max(rows, len(b.Series)*2/3)), 1
	}
	b.Value.fit(along, values)
	var ticks plot.ConstantTicks
	for i := 0; i < len(b.Categories); i += every {
		ticks = append(ticks, plot.Tick{Value: b.position(i), Label: label(b.Categories[i], longestName)})
	}
	across.Label.Text, across.Tick.Marker = label(b.CategoryLabel, 80), ticks
	across.Min, across.Max = -0.5, float64(len(b.Categories))-0.5
	return render(p, tall)
}

func (b Bars) position(category int) float64 {
	if b.Horizontal {
		return float64(len(b.Categories) - 1 - category)
	}
	return float64(category)
}

func (b Bars) layOut() [][]bar {
	const filled = 0.8 // of a category's room
	sets := make([][]bar, len(b.Series))
	tops := make([]float64, len(b.Categories))
	for i, s := range b.Series {
		slot, slots := i, len(b.Series)
		if b.Stacked {
			slot, slots = 0, 1
		} else if b.Horizontal {
			slot = slots - 1 - i
		}
		for c, v := range s.Values[:min(len(s.Values), len(tops))] {
			if v < 0 || !b.Value.shows(0.9*v) {
				continue
			}
			from := b.position(c) + filled*(float64(slot)/float64(slots)-0.5)
			sets[i] = append(sets[i], bar{from, from + filled/float64(slots), tops[c], tops[c] + v})
			if b.Stacked {
				tops[c] += v
			}
		}
	}
	return sets
}

func (s barSet) Plot(c draw.Canvas, p *plot.Plot) {
	toX, toY := p.Transforms(&c)
	for _, b := range s.bars {
		if s.horizontal {
			fill(&c, s.colour, toX(max(b.low, p.X.Min)), toY(b.from), toX(b.high), toY(b.to))
		} else {
			fill(&c, s.colour, toX(b.from), toY(max(b.low, p.Y.Min)), toX(b.to), toY(b.high))
		}
	}
}

func (s barSet) Thumbnail(c *draw.Canvas) { fill(c, s.colour, c.Min.X, c.Min.Y, c.Max.X, c.Max.Y) }

func fill(c *draw.Canvas, colour color.Color, x0, y0, x1, y1 vg.Length) {
	c.FillPolygon(colour, []vg.Point{{X: x0, Y: y0}, {X: x1, Y: y0}, {X: x1, Y: y1}, {X: x0, Y: y1}})
}
