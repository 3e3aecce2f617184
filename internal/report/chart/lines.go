package chart

import (
	"fmt"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Lines is a chart of Y against X.
type Lines struct {
	Title  string
	X, Y   Axis
	Series []Series
	Marks  []Mark
}

// A Style is how a series is drawn.
type Style int

// The styles. Dots suit what was measured, and a plain line what was computed.
const (
	LineAndDots Style = iota
	Line
	Dashed
	Dots
)

// A Series is one curve. One without a Name stays out of the legend and has the
// colour of the series before it, which pairs a model with its data.
type Series struct {
	Name   string
	Style  Style
	Points []Point
}

// A Point is one value of a Series.
type Point struct{ X, Y float64 }

// Add appends a point.
func (s *Series) Add(x, y float64) { s.Points = append(s.Points, Point{x, y}) }

// A Mark is a named vertical line.
type Mark struct {
	Name string
	X    float64
}

// SVG draws the chart, or gives ErrEmpty.
func (l Lines) SVG() ([]byte, error) {
	p := newPlot(l.Title)
	p.Add(grid(true, true))
	var xs, ys []float64
	named := 0
	for _, s := range l.Series {
		var points plotter.XYs
		for _, point := range s.Points {
			if l.X.shows(point.X) && l.Y.shows(point.Y) {
				points, xs, ys = append(points, plotter.XY(point)), append(xs, point.X), append(ys, point.Y)
			}
		}
		if s.Name != "" {
			named++
		}
		if len(points) > 0 {
			s.addTo(p, points, max(named-1, 0))
		}
	}
	if named > MaxSeries {
		return nil, fmt.Errorf("the chart %q has %d series, and there is room for %d", l.Title, named, MaxSeries)
	}
	if len(xs) == 0 {
		return nil, ErrEmpty
	}
	for i, m := range l.Marks {
		if l.X.shows(m.X) {
			p.Add(rule{m, i})
			xs = append(xs, m.X)
		}
	}
	l.X.fit(&p.X, xs)
	l.Y.fit(&p.Y, ys)
	return render(p, height)
}

func (s Series) addTo(p *plot.Plot, points plotter.XYs, index int) {
	var thumbnails []plot.Thumbnailer
	colour, repeated := palette[index%len(palette)], index >= len(palette)
	if s.Style != Dots {
		line := &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: colour, Width: 1.5}}
		if s.Style == Dashed || repeated {
			line.Dashes = []vg.Length{5, 3}
		}
		p.Add(line)
		thumbnails = append(thumbnails, line)
	}
	if s.Style == Dots || s.Style == LineAndDots || len(points) == 1 {
		dots := &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: colour, Radius: 2.4, Shape: draw.CircleGlyph{}}}
		if repeated {
			dots.Shape = draw.BoxGlyph{}
		}
		p.Add(dots)
		thumbnails = append(thumbnails, dots)
	}
	if s.Name != "" {
		p.Legend.Add(label(s.Name, longestName), thumbnails...)
	}
}

func grid(vertical, horizontal bool) *plotter.Grid {
	g := &plotter.Grid{}
	if vertical {
		g.Vertical = draw.LineStyle{Color: gridColor, Width: 0.5}
	}
	if horizontal {
		g.Horizontal = draw.LineStyle{Color: gridColor, Width: 0.5}
	}
	return g
}

// A rule draws a Mark. Each has its own row, so that near ones stay readable.
type rule struct {
	Mark
	row int
}

func (r rule) Plot(c draw.Canvas, p *plot.Plot) {
	toX, _ := p.Transforms(&c)
	x, style, name := toX(r.X), smallText(markColor), label(r.Name, longestName)
	c.StrokeLine2(draw.LineStyle{Color: markColor, Width: 0.7, Dashes: []vg.Length{2, 2}}, x, c.Min.Y, x, c.Max.Y)
	at := vg.Point{X: x + 3, Y: c.Min.Y + 12*vg.Length(r.row+1)}
	if at.X+style.Width(name) > c.Max.X {
		at.X = x - 3 - style.Width(name)
	}
	c.FillText(style, at, name)
}
