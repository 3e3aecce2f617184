// Package chart draws Lines and Bars as SVG that can stand in a file or inside
// a web page. An Axis may be logarithmic. All text is escaped, so it may be a
// user's, and values that an axis cannot show are left out.
package chart

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"image/color"
	"regexp"
	"strings"
	"unicode"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// ErrEmpty is the error of a chart with no value to show.
var ErrEmpty = errors.New("the chart has nothing to show")

const (
	width  vg.Length = 640
	height vg.Length = 270
	// longestName bounds a legend entry or a category, in characters.
	longestName = 56
	// MaxSeries is how many series the legend has room for; more are an error.
	MaxSeries = 16
)

// palette is Okabe and Ito's, which stays distinct for colour-blind readers.
var palette = []color.Color{
	color.RGBA{0, 114, 178, 255}, color.RGBA{213, 94, 0, 255}, color.RGBA{0, 158, 115, 255}, color.RGBA{204, 121, 167, 255},
	color.RGBA{230, 159, 0, 255}, color.RGBA{86, 180, 233, 255}, color.RGBA{60, 60, 60, 255}, color.RGBA{170, 160, 30, 255},
}

var (
	gridColor = color.Gray{228}
	markColor = color.Gray{90}
)

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

func newPlot(title string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.Title.TextStyle.Font, p.Title.Padding = label(title, 100), sans(12), 8
	for _, a := range []*plot.Axis{&p.X, &p.Y} {
		a.Label.TextStyle.Font, a.Tick.Label.Font, a.Label.Padding, a.Tick.Length = sans(10), sans(9), 4, 4
	}
	p.Legend.TextStyle.Font, p.Legend.Padding = sans(9), 4
	p.Legend.Top, p.Legend.Left = true, true
	return p
}

// label makes s one line that XML allows, and cuts out the middle of a long one.
func label(s string, longest int) string {
	runes := []rune(strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return ' '
		}
		return r
	}, s))
	if len(runes) <= longest {
		return string(runes)
	}
	return string(runes[:longest/2-1]) + "…" + string(runes[len(runes)-longest/2:])
}

var (
	svgOpening = regexp.MustCompile(`(?s)^.*?<svg[^>]*>`)
	// This matches attributes only: quotes in a label's text are escaped.
	fontFamily = regexp.MustCompile(`style="font-family:[^;]*;`)
)

// A measuringCanvas notes the width that the layout gave each text. The viewer
// may lack the font, and a wider one would run out of the picture.
type measuringCanvas struct {
	*vgsvg.Canvas
	widths []vg.Length
}

func (c *measuringCanvas) FillString(face font.Face, at vg.Point, s string) {
	c.widths = append(c.widths, face.Width(s))
	c.Canvas.FillString(face, at, s)
}

// render draws p with its legend beside it, where it hides no data.
func render(p *plot.Plot, height vg.Length) ([]byte, error) {
	canvas := &measuringCanvas{Canvas: vgsvg.New(width, height)}
	page := draw.New(canvas)
	page.FillPolygon(color.White, []vg.Point{{}, {X: width}, {X: width, Y: height}, {Y: height}})
	legend := p.Legend
	p.Legend = plot.NewLegend()
	room := legend.Rectangle(page).Size().X + 16
	p.Draw(draw.Crop(page, 4, -room, 4, -4))
	legend.Draw(draw.Crop(page, width-room+12, 0, 0, -26))
	var out bytes.Buffer
	if _, err := canvas.WriteTo(&out); err != nil {
		return nil, fmt.Errorf("drawing %q: %w", p.Title.Text, err)
	}
	svg := fontFamily.ReplaceAllFunc(out.Bytes(), func([]byte) []byte {
		laidOut := canvas.widths[0]
		canvas.widths = canvas.widths[1:]
		return fmt.Appendf(nil, `textLength="%.1f" lengthAdjust="spacingAndGlyphs" style="font-family:Liberation Sans,Arial,Helvetica,sans-serif;`, laidOut)
	})
	opening := fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" role="img" aria-label="%s">`,
		float64(width), float64(height), html.EscapeString(p.Title.Text))
	return svgOpening.ReplaceAllLiteral(svg, []byte(opening)), nil
}

func smallText(c color.Color) text.Style {
	return text.Style{Color: c, Font: sans(9), Handler: plot.DefaultTextHandler}
}
