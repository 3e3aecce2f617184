package sweep

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// maxTable leaves 5 KiB for each row of the largest grid.
const maxTable = 512 * units.MiB

var (
	// tableStart matches either format, and gives a CSV file's separator.
	tableStart = regexp.MustCompile(`(?i)^\s*(?:sep=.\s+)?(?:\{\s*"kind"\s*:\s*"` + Kind + `"|"?format_version"? *([,;\t|]))`)
	decimal    = regexp.MustCompile(`^\d+[.,]\d+$|^\d+([.,]\d+)?[eE][+-]?\d{1,2}$`)

	errAltered = errors.New("this row is not as the sweep wrote it, as when a spreadsheet rounds numbers or rewrites settings; " +
		"restore the file, or delete the rows that changed and sweep again")
)

// IsTable reports whether the file at path starts like a table. It leaves a pipe unread.
func IsTable(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(textfile.Decode(f), 256))
	return tableStart.Match(head)
}

// Read gives the table in a file of either format. torn says that the last line
// was cut short, and is left out.
func Read(path string) (t *Table, torn bool, err error) {
	text, err := textfile.Read(path, maxTable)
	if err == nil {
		t, torn, err = parse(path, string(text))
	}
	return t, torn, usage.Wrap(err)
}

func parse(name, text string) (t *Table, torn bool, err error) {
	t = new(Table)
	start := tableStart.FindStringSubmatch(text)
	switch {
	case strings.TrimSpace(text) == "":
		return t, false, nil
	case strings.HasPrefix(jsonStart, text) || strings.HasPrefix(leading[0], text):
		return t, true, nil
	case start == nil:
		return nil, false, fmt.Errorf("%s is not a sweep's table, which starts with the column %s; if it was one, restore its first line and its order of columns", name, leading[0])
	}
	split := splitJSON
	if start[1] != "" {
		split = (&csvSplitter{comma: rune(start[1][0])}).split
	}
	number := 0
	for line := range strings.Lines(text) {
		if number++; strings.Trim(line, " ,;|\t\n\"") == "" || strings.HasPrefix(strings.ToLower(line), "sep=") {
			continue
		}
		columns, row, err := split(line)
		if err == nil && row != nil {
			err = t.accept(columns, row)
		}
		// A last line is torn only if its checksum is incomplete, not if it just lacks
		// the newline.
		if err != nil && !strings.HasSuffix(line, "\n") && (row == nil || len(row) < len(columns) || len(row[len(row)-1]) < len("c01234567")) {
			return t, true, nil
		} else if err != nil {
			return nil, false, fmt.Errorf("%s:%d: %w", name, number, err)
		}
	}
	return t, false, nil
}

// accept adds a row that has been read, if it is as it was written.
func (t *Table) accept(columns []string, row Row) error {
	if n, err := strconv.Atoi(row[0]); err == nil && n > FormatVersion {
		return fmt.Errorf("the table has format version %d, and this build reads version %d; use a later flashemu", n, FormatVersion)
	}
	end := len(columns) - len(trailing)
	if end < len(leading) || !slices.Equal(columns[:len(leading)], leading) || !slices.Equal(columns[end:], trailing) || !slices.Contains(columns, "seed") {
		return errors.New("columns have been added, removed or moved since the sweep wrote them; restore them, and work on a copy")
	}
	one := Table{Columns: columns}
	if len(row) != len(columns) {
		return fmt.Errorf("the row has %d cells for %d columns; delete it and sweep again", len(row), len(columns))
	}
	if one.checksum(row) != row[len(row)-1] {
		if normalizeNumbers(row); one.checksum(row) != row[len(row)-1] {
			return errAltered
		}
	}
	one.Grid, one.Version = one.Cell(row, "grid"), one.Cell(row, "version")
	one.Runs, _ = strconv.Atoi(one.Cell(row, "runs"))
	if row.run() < 1 || row.run() > one.Runs || one.Runs > MaxRuns || one.Grid == "" {
		return errAltered
	}
	if err := t.checkSameSweep(&one); err != nil {
		return fmt.Errorf("from here on the table %w", err)
	}
	return t.put(row)
}

// normalizeNumbers rewrites a spreadsheet's numbers, like 1,50 and 1.5E+03, as a
// sweep writes them. The row's checksum then tells whether that was the right
// reading.
func normalizeNumbers(row Row) {
	for i, cell := range row {
		if decimal.MatchString(cell) {
			v, _ := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64) // A wrong one fails the check.
			row[i] = strconv.FormatFloat(v, 'f', -1, 64)
		}
	}
}

type csvSplitter struct {
	comma  rune
	header []string
}

// split gives no row for a header, which comes again where tables were joined with cat.
func (s *csvSplitter) split(line string) (columns []string, row Row, err error) {
	reader := csv.NewReader(strings.NewReader(line))
	reader.Comma, reader.TrimLeadingSpace = s.comma, s.comma != '\t'
	if row, err = reader.Read(); err != nil {
		return nil, nil, errors.New("this line has a stray quote; delete it and sweep again")
	}
	for i, cell := range row {
		row[i] = strings.TrimSpace(cell)
		if bare, marked := strings.CutPrefix(row[i], "'"); marked && formulaStart.MatchString(bare) {
			row[i] = bare
		}
	}
	for len(row) > 1 && row[len(row)-1] == "" {
		row = row[:len(row)-1]
	}
	if !strings.EqualFold(row[0], leading[0]) {
		return s.header, row, nil
	}
	s.header = nil
	for _, name := range row {
		s.header = append(s.header, strings.ToLower(name))
	}
	return nil, nil, nil
}

func splitJSON(line string) (columns []string, row Row, err error) {
	broken := errors.New("this line is not a row, which is one JSON object of plain values; delete it and sweep again")
	decoder := json.NewDecoder(strings.NewReader(line))
	decoder.UseNumber()
	if open, _ := decoder.Token(); open != json.Delim('{') || !json.Valid([]byte(line)) {
		return nil, nil, broken
	}
	for decoder.More() {
		key, _ := decoder.Token() // The line is valid.
		value, _ := decoder.Token()
		if _, nested := value.(json.Delim); nested {
			return nil, nil, broken
		}
		if value == nil {
			value = ""
		}
		if key != "kind" {
			columns, row = append(columns, fmt.Sprint(key)), append(row, fmt.Sprint(value))
		}
	}
	if row == nil {
		return nil, nil, broken
	}
	return columns, row, nil
}
