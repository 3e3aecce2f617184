package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A report takes a study's output, and holds its options. It keeps the first
// error of writing, which fails the study when that returns.
type report struct {
	quick bool // shrink the work to about a second of CPU
	seed  uint64

	name, dir string
	out       io.Writer
	err       error
}

func (r *report) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// text prints a paragraph.
func (r *report) text(format string, args ...any) {
	_, err := fmt.Fprintf(r.out, format+"\n\n", args...)
	r.fail(err)
}

func (r *report) heading(title string) { r.text("## %s", title) }

func (r *report) table(header []string, rows [][]string) {
	lines := make([]string, 0, len(rows)+2)
	for _, row := range append([][]string{header, slices.Repeat([]string{"---"}, len(header))}, rows...) {
		lines = append(lines, "| "+strings.Join(row, " | ")+" |")
	}
	r.text("%s", strings.Join(lines, "\n"))
}

// plot writes a chart to STUDY-name.svg, and prints a link to it.
func (r *report) plot(name string, chart interface{ SVG() ([]byte, error) }) {
	path := filepath.Join(r.dir, r.name+"-"+name+".svg")
	svg, err := chart.SVG()
	if err == nil {
		err = os.MkdirAll(r.dir, 0o777)
	}
	if err == nil {
		err = os.WriteFile(path, svg, 0o666)
	}
	if err != nil {
		r.fail(fmt.Errorf("plot %s: %w", path, err))
		return
	}
	r.text("![%s](%s)", name, path)
}
