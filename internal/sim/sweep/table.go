package sweep

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"flashemu/internal/base/usage"
)

// Kind is the kind of each line of a JSON Lines table.
const Kind = "sweep-row"

// FormatVersion is the version of the table's format.
const FormatVersion = 1

// A table's columns are, in order: leading, the axes, seed, the figures and
// trailing. The check column is the row's checksum, which detects a torn or altered
// row.
var (
	leading  = []string{"format_version", "run"}
	trailing = []string{"warnings", "command", "version", "grid", "runs", "check"}
)

// A Table is the rows of one grid, made by one version.
type Table struct {
	Columns []string
	// Grid is the plan's ID, and Runs the number of its points.
	Grid, Version string
	Runs          int

	rows map[int]Row
}

// A Row has a cell for each column.
type Row []string

func (r Row) run() int {
	n, _ := strconv.Atoi(r[1]) // A wrong one is 0, which no grid has.
	return n
}

// newTable gives the plan's table, with no rows yet.
func newTable(plan *Plan, version string) *Table {
	t := &Table{Columns: slices.Clone(leading), Grid: plan.ID, Version: clean(version), Runs: len(plan.Points)}
	for _, a := range plan.Axes {
		if a.Key != "seed" {
			t.Columns = append(t.Columns, a.Key)
		}
	}
	blank, _ := figuresOf(plan.Command, []byte("{}"))
	t.Columns = slices.Concat(t.Columns, []string{"seed"}, blank.columns, trailing)
	return t
}

func (t *Table) newRow(plan *Plan, p Point, f figures, warnings []string) Row {
	row := Row{strconv.Itoa(FormatVersion), strconv.Itoa(p.Run)}
	for i, a := range plan.Axes {
		if a.Key != "seed" {
			row = append(row, p.Values[i])
		}
	}
	row = append(append(row, strconv.FormatUint(p.Seed, 10)), f.cells...)
	row = append(row, strings.Join(warnings, " | "), plan.CommandLine(p), t.Version, t.Grid, strconv.Itoa(t.Runs), "")
	for i := range row {
		row[i] = clean(row[i])
	}
	row[len(row)-1] = t.checksum(row)
	return row
}

// clean makes text one line of UTF-8, so that a row is a line in either format.
func clean(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text))
}

func (t *Table) checksum(row Row) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", t.Columns, row[:len(row)-1]))
	return fmt.Sprintf("c%x", sum[:4])
}

// Rows gives the rows in the order of their runs.
func (t *Table) Rows() []Row {
	rows := make([]Row, 0, len(t.rows))
	for _, run := range slices.Sorted(maps.Keys(t.rows)) {
		rows = append(rows, t.rows[run])
	}
	return rows
}

// Axes names the columns of the settings that vary, but for seed.
func (t *Table) Axes() []string { return t.Columns[len(leading):slices.Index(t.Columns, "seed")] }

// Cell gives a row's cell in the named column, or "" if there is no such column.
func (t *Table) Cell(row Row, column string) string {
	if i := slices.Index(t.Columns, column); i >= 0 {
		return row[i]
	}
	return ""
}

// put adds a row. A run may come twice, as from shards that overlap, if it has
// the same result.
func (t *Table) put(row Row) error {
	if earlier, ok := t.rows[row.run()]; ok && !slices.Equal(earlier, row) {
		return fmt.Errorf("run %d is there twice, with different results; delete one of the rows", row.run())
	}
	if t.rows == nil {
		t.rows = map[int]Row{}
	}
	t.rows[row.run()] = row
	return nil
}

// checkSameSweep refuses other unless it has the same grid and version. A table that
// has no grid yet adopts other's.
func (t *Table) checkSameSweep(other *Table) error {
	switch {
	case t.Grid == "":
		t.Columns, t.Grid, t.Version, t.Runs = other.Columns, other.Grid, other.Version, other.Runs
	case other.Version != t.Version:
		return fmt.Errorf("has rows from flashemu %s, not %s, and versions may differ in their results", other.Version, t.Version)
	case other.Grid != t.Grid || other.Runs != t.Runs || !slices.Equal(other.Columns, t.Columns):
		return fmt.Errorf("has rows of another grid (%s of %d runs, not %s of %d): a flag, a value, their order or an input file differs",
			other.Grid, other.Runs, t.Grid, t.Runs)
	}
	return nil
}

func (t *Table) merge(other *Table) error {
	if len(other.rows) == 0 {
		return nil
	}
	if err := t.checkSameSweep(other); err != nil {
		return err
	}
	for _, row := range other.Rows() {
		if err := t.put(row); err != nil {
			return fmt.Errorf("does not agree: %w", err)
		}
	}
	return nil
}

// A format is how a table is written.
type format struct {
	header func(columns []string) []byte
	line   func(columns []string, row Row) []byte
}

var (
	csvFormat  = format{csvLine, func(_ []string, row Row) []byte { return csvLine(row) }}
	jsonFormat = format{func([]string) []byte { return nil }, jsonLine}
)

func formatOf(path string) (format, error) {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".csv":
		return csvFormat, nil
	case ".jsonl", ".ndjson":
		return jsonFormat, nil
	}
	return format{}, usage.Errorf("-o needs the table's file, ending in .csv or .jsonl; %q does not", path)
}

func (f format) encode(t *Table) []byte {
	text := f.header(t.Columns)
	for _, row := range t.Rows() {
		text = append(text, f.line(t.Columns, row)...)
	}
	return text
}

// A spreadsheet takes a cell that starts like this for a formula, unless an
// apostrophe comes first. One that has its own gets another, to be read back.
var formulaStart = regexp.MustCompile(`^['=+\-@]`)

// csvLine also quotes semicolons, at which spreadsheets in many languages split.
func csvLine(cells []string) (line []byte) {
	for _, cell := range cells {
		if formulaStart.MatchString(cell) {
			cell = "'" + cell
		}
		if strings.ContainsAny(cell, `,;"`) {
			cell = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
		}
		line = append(append(line, cell...), ',')
	}
	return append(bytes.TrimSuffix(line, []byte(",")), '\n')
}

const jsonStart = `{"kind":"` + Kind + `"`

var plainNumber = regexp.MustCompile(`^(0|[1-9]\d*)(\.\d+)?$`)

func jsonLine(columns []string, row Row) []byte {
	line := []byte(jsonStart)
	for i, cell := range row {
		name, _ := json.Marshal(columns[i]) // A string always has JSON.
		value, _ := json.Marshal(cell)
		if cell == "" {
			value = []byte("null")
		} else if plainNumber.MatchString(cell) && columns[i] != "version" {
			value = []byte(cell)
		}
		line = fmt.Appendf(line, ",%s:%s", name, value)
	}
	return append(line, "}\n"...)
}
