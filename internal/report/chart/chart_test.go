package chart

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// texts parses svg as strict XML and gives its labels.
func texts(t rapid.TB, svg []byte) []string {
	var found []string
	for d := xml.NewDecoder(bytes.NewReader(svg)); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return found
		}
		if err != nil {
			t.Fatalf("not XML: %v", err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			if name := token.Name.Local; !slices.Contains([]string{"svg", "g", "path", "text"}, name) {
				t.Fatalf("unexpected element <%s>", name)
			}
		case xml.CharData:
			if s := strings.TrimSpace(string(token)); s != "" {
				found = append(found, s)
			}
		}
	}
}

func TestLabelsAreEscaped(t *testing.T) {
	const name = `"><script>a&b</script>`
	for _, c := range []interface{ SVG() ([]byte, error) }{
		Lines{Title: name, X: Axis{Label: name}, Series: []Series{{Name: name, Points: []Point{{1, 2}}}}, Marks: []Mark{{name, 1}}},
		Bars{Title: name, Categories: []string{name}, Value: Axis{Label: name}, Series: []BarSeries{{name, []float64{1}}}},
	} {
		svg, err := c.SVG()
		if err != nil {
			t.Fatal(err)
		}
		if got := slices.DeleteFunc(texts(t, svg), func(s string) bool { return s != name }); len(got) != 4 {
			t.Errorf("%T shows the name %d times, want 4", c, len(got))
		}
	}
}

func TestTicks(t *testing.T) {
	for _, c := range []struct{ got, want []float64 }{
		{linearTicks(0, 430), []float64{0, 100, 200, 300, 400, 500}},
		{logTicks([]float64{1, 4, 16}, 1, 16), []float64{1, 2, 4, 8, 16}},
		{logTicks([]float64{54, 900}, 54, 900), []float64{50, 100, 200, 500, 1000}},
		{logTicks([]float64{3, 70000}, 3, 70000), []float64{1, 10, 100, 1000, 10000, 100000}},
	} {
		if !slices.Equal(c.got, c.want) {
			t.Errorf("ticks %v, want %v", c.got, c.want)
		}
	}
}

func TestAnyValuesDraw(t *testing.T) {
	value := rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{0, 1, 1 + 1e-15, math.NaN(), math.Inf(1)}))
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(value, 0, 4).Draw(t, "values")
		axis, name, flag := Axis{Log: rapid.Bool().Draw(t, "log")}, rapid.String().Draw(t, "name"), rapid.Bool().Draw(t, "flag")
		s := Series{Name: name}
		for i, v := range values {
			s.Add(v, values[len(values)-1-i])
		}
		for _, c := range []interface{ SVG() ([]byte, error) }{
			Lines{X: axis, Y: axis, Series: []Series{s}},
			Bars{Categories: []string{name, "b"}, Value: axis, Series: []BarSeries{{name, values}, {"", values}}, Stacked: flag, Horizontal: !flag},
		} {
			svg, err := c.SVG()
			if err != nil && !errors.Is(err, ErrEmpty) {
				t.Fatal(err)
			}
			if texts(t, svg); bytes.Contains(svg, []byte("NaN")) && !strings.Contains(name, "NaN") {
				t.Fatalf("%T has a NaN coordinate", c)
			}
		}
	})
}
