package sweep

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf16"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// fake is a sweep whose runs give figures that follow from their arguments.
func fake(output string, axes ...string) *Sweep {
	g := Grid{Command: "sim"}
	for _, text := range axes {
		g.Axes = append(g.Axes, must(ParseAxis(text)))
	}
	return &Sweep{
		Plan:   must(g.Plan(func([]string) (Facts, error) { return Facts{Seed: 1<<64 - 1, Memory: 3}, nil }, func(float64) {})),
		Output: output, Jobs: 4, Memory: 100, Version: "v1.0", Log: zerolog.Nop(), Progress: func(float64) {},
		Run: func(_ context.Context, args []string) ([]byte, []string, error) {
			return fmt.Appendf(nil, `{"read":{"ios":5,"iops":%d.123456789}}`, len(fmt.Sprint(args))), []string{"a, \"b\";\nc"}, nil
		},
	}
}

func text(path string) string { return string(must(os.ReadFile(path))) }

func save(t *testing.T, path, text string) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestParseAxis(t *testing.T) {
	a := must(ParseAxis(`--FTL.x= none, "obp:4,8",cycles=5,9..11,../a`))
	if a.Key != "ftl.x" || !slices.Equal(a.Values, []string{"none", "obp:4,8", "cycles=5", "9", "10", "11", "../a"}) {
		t.Errorf("got %+v", a)
	}
	for _, wrong := range []string{"x", "=1", "x=", "x=1,,2", "x=1..3,2", "x=3..1", "x=1..999999999999", `x="a`, "x=a\nb"} {
		if _, err := ParseAxis(wrong); err == nil {
			t.Errorf("took %q", wrong)
		}
	}
}

func TestResumesFromAnyCut(t *testing.T) {
	for _, name := range []string{"t.csv", "t.jsonl"} {
		s := fake(filepath.Join(t.TempDir(), name), "x=1,é")
		must(s.Do(t.Context()))
		whole := text(s.Output)
		for cut := range len(whole) {
			lines := strings.Count(whole[:cut+1], "\n")
			if name == "t.csv" {
				lines = max(0, lines-1)
			}
			if got, _, err := parse(name, whole[:cut]); err != nil || len(got.rows) != lines {
				t.Fatalf("%s cut to %q: %v, %v", name, whole[:cut], got, err)
			}
			if cut%97 == 0 {
				save(t, s.Output, whole[:cut])
				if ran := must(s.Do(t.Context())).Ran; ran != 2-lines || text(s.Output) != whole {
					t.Fatalf("%s cut at %d: %d runs gave\n%s", name, cut, ran, text(s.Output))
				}
			}
		}
	}
}

func TestResavedTables(t *testing.T) {
	s := fake(filepath.Join(t.TempDir(), "t.csv"), "x=0.5,=1+1,30%")
	must(s.Do(t.Context()))
	whole := text(s.Output)
	lines := slices.Collect(strings.Lines(whole))
	table, _, _ := parse("t", whole)
	resave := func(comma string, change func(string) string) (text string) {
		for _, row := range append([]Row{table.Columns}, table.Rows()...) {
			for _, cell := range row {
				text += `"` + strings.ReplaceAll(change(cell), `"`, `""`) + `"` + comma
			}
			text += "\r\n"
		}
		return text + comma + comma + "\r\n"
	}
	respelt := func(to string) func(string) string {
		return func(cell string) string { return regexp.MustCompile(`^(\d+)\.(\d+)$`).ReplaceAllString(cell, to) }
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(resave("\t", strings.Clone))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, c := range map[string]struct{ text, refusal string }{
		"German":       {"\ufeffsep=;\r\n" + resave(";", respelt("$1,${2}0")), ""},
		"Unicode text": {string(wide), ""},
		"sorted":       {strings.ToUpper(lines[0]) + lines[3] + lines[1] + strings.TrimSpace(lines[2]), ""},
		"cat":          {whole + whole, ""},
		"rounded":      {resave(",", respelt("$1")), "t.csv:2: this row is not as the sweep wrote it"},
		"last row":     {strings.TrimSpace(strings.Replace(whole, ",30%,", ",0.3,", 1)), "t.csv:4: this row is not as"},
		"new column":   {strings.ReplaceAll(whole, "\n", ",note\n"), "columns have been added"},
		"later":        {strings.Replace(whole, "\n1,", "\n2,", 1), "format version 2"},
		"foreign":      {"my notes", "not a sweep's table"},
	} {
		save(t, s.Output, c.text)
		summary, err := s.Do(t.Context())
		if c.refusal == "" && (err != nil || summary.Ran > 0 || text(s.Output) != whole) {
			t.Errorf("%s: %+v, %v", name, summary, err)
		}
		if c.refusal != "" && (!strings.Contains(fmt.Sprint(err), c.refusal) || text(s.Output) != c.text) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAnotherVersionIsRefused(t *testing.T) {
	s := fake(filepath.Join(t.TempDir(), "t.jsonl"), "x=1,2")
	must(s.Do(t.Context()))
	s.Version = "v2"
	if _, err := s.Do(t.Context()); !strings.Contains(fmt.Sprint(err), "from flashemu v1.0, not v2") {
		t.Error(err)
	}
}

func TestTextStaysText(t *testing.T) {
	formula := regexp.MustCompile(`^"?[=+\-@\t\r]`)
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.StringOf(rapid.RuneFrom([]rune("=+-@'\",; \t\r\n\\01.eé"))).Draw(t, "value")
		if cell := csvLine([]string{clean(value)}); formula.Match(cell) {
			t.Fatalf("%s is a formula", cell)
		}
		plan := &Plan{Grid: Grid{Command: "age", Axes: []Axis{{Key: "name"}}}, ID: "g", Points: []Point{{Run: 1, Values: []string{value}}}}
		table := newTable(plan, "v")
		row := table.newRow(plan, plan.Points[0], must(figuresOf("age", []byte("{}"))), nil)
		table.rows = map[int]Row{1: row}
		for _, f := range []format{csvFormat, jsonFormat} {
			if back, _, err := parse("t", string(f.encode(table))); err != nil || !slices.Equal(back.rows[1], row) {
				t.Fatalf("%s came back as %v, %v", f.encode(table), back, err)
			}
		}
	})
}

func TestJobsAndMemoryBoundTheRuns(t *testing.T) {
	for memory, want := range map[int64]int{100: 4, 7: 2, 1: 1} {
		synctest.Test(t, func(t *testing.T) {
			s := fake(filepath.Join(t.TempDir(), "t.csv"), "x=1..8")
			var mu sync.Mutex
			now, most, run := 0, 0, s.Run
			count := func(n int) { mu.Lock(); now += n; most = max(most, now); mu.Unlock() }
			s.Memory, s.Run = memory, func(ctx context.Context, args []string) ([]byte, []string, error) {
				count(1)
				defer count(-1)
				time.Sleep(time.Second)
				return run(ctx, args)
			}
			if rows := must(s.Do(t.Context())).Rows; rows != 8 || most != want {
				t.Errorf("in %d bytes: %d rows, %d at once", memory, rows, most)
			}
		})
	}
}

func TestFailedRunsAreTriedAgainAndTheTableIsLocked(t *testing.T) {
	s := fake(filepath.Join(t.TempDir(), "t.csv"), "x=1..3")
	rival := *s
	s.Run = func(ctx context.Context, args []string) ([]byte, []string, error) {
		if _, err := rival.Do(ctx); !strings.Contains(fmt.Sprint(err), "another sweep") {
			t.Errorf("a second sweep on the table: %v", err)
		}
		if slices.Contains(args, "--x=2") {
			return nil, nil, errors.New("no luck")
		}
		return rival.Run(ctx, args)
	}
	if summary, err := s.Do(t.Context()); summary.Rows != 2 || !strings.Contains(fmt.Sprint(err), "1 of 3 runs failed") {
		t.Errorf("%+v, %v", summary, err)
	}
	if summary := must(rival.Do(t.Context())); summary.Ran != 1 || summary.Rows != 3 {
		t.Errorf("%+v", summary)
	}
}

func TestARunWhoseInputChangedGetsNoRow(t *testing.T) {
	s, input := fake(filepath.Join(t.TempDir(), "t.csv"), "x=1"), filepath.Join(t.TempDir(), "drive.toml")
	save(t, input, "as checked")
	s.Plan = must(s.Plan.Plan(func([]string) (Facts, error) { return Facts{Files: []string{input}}, nil }, s.Progress))
	save(t, input, "edited")
	if summary, err := s.Do(t.Context()); err == nil || summary.Rows != 0 {
		t.Errorf("%+v, %v", summary, err)
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"t.csv", "t.jsonl"} {
		s := fake(filepath.Join(f.TempDir(), name), "x=1,2")
		must(s.Do(f.Context()))
		f.Add(text(s.Output))
	}
	f.Add(`x=1..3,"a,b"`)
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := ParseAxis(text); err == nil && len(a.Values) == 0 {
			t.Error("an axis with no values")
		}
		table, _, err := parse("t", text)
		if err != nil || len(table.rows) == 0 {
			return
		}
		if back, _, err := parse("t", string(csvFormat.encode(table))); err != nil || len(back.rows) != len(table.rows) {
			t.Errorf("it cannot be read again: %v", err)
		}
	})
}
