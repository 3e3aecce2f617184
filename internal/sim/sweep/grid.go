// Package sweep runs sim or age over many settings. A Grid is a command and the
// Axes that vary, and each of its Points is one run. A Table has a row for each
// run that has ended, and a Sweep fills in the rest, or a Shard of them.
//
// A run is a process of its own, so a row is exactly what its command prints.
package sweep

import (
	"crypto/sha256"
	"encoding/csv"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Limits of a grid. Every run is checked before the first one starts.
const (
	MaxRuns = 100_000
	maxAxes = 32
)

// An Axis is a setting and the values that it takes.
type Axis struct {
	// Key is a profile's key if InProfile, and else a flag's name.
	Key       string
	InProfile bool
	Values    []string
}

var wholeRange = regexp.MustCompile(`^(\d{1,18})\.\.(\d{1,18})$`)

// ParseAxis reads KEY=VALUE,VALUE... A value with a comma stands in double
// quotes, and 1..3 stands for 1,2,3.
func ParseAxis(text string) (Axis, error) {
	key, list, ok := strings.Cut(text, "=")
	a := Axis{Key: strings.ToLower(strings.TrimLeft(strings.TrimSpace(key), "-"))}
	if !ok || a.Key == "" || strings.ContainsFunc(text, unicode.IsControl) {
		return a, usage.Errorf("--vary %.80q is not KEY=VALUE,VALUE...; write it like iodepth=1,8,32", text)
	}
	reader := csv.NewReader(strings.NewReader(list))
	reader.TrimLeadingSpace = true
	values, err := reader.Read()
	if err != nil {
		return a, usage.Errorf(`--vary %.80s needs values with commas between; put one that has a comma in double quotes, like none,"obp:4,8"`, a.Key)
	}
	for _, value := range values {
		if err := a.add(strings.TrimSpace(value)); err != nil {
			return a, usage.Errorf("--vary %.80s: %w", a.Key, err)
		}
	}
	seen := map[string]bool{}
	for _, value := range a.Values {
		if seen[value] {
			return a, usage.Errorf("--vary %.80s has %.80q twice, which would give the same row; for more samples, vary seed", a.Key, value)
		}
		seen[value] = true
	}
	return a, nil
}

func (a *Axis) add(value string) error {
	ends := wholeRange.FindStringSubmatch(value)
	switch {
	case value == "":
		return fmt.Errorf("a value is empty; remove the spare comma")
	case ends == nil:
		a.Values = append(a.Values, value)
		return nil
	}
	from, _ := strconv.ParseInt(ends[1], 10, 64) // 18 digits fit.
	to, _ := strconv.ParseInt(ends[2], 10, 64)
	if from > to || to-from >= int64(MaxRuns-len(a.Values)) {
		return fmt.Errorf("the range %s must rise, and stay within the limit of %s runs", value, units.Count(MaxRuns))
	}
	for n := from; n <= to; n++ {
		a.Values = append(a.Values, strconv.FormatInt(n, 10))
	}
	return nil
}

// A Grid is every combination of its axes' values. The last axis varies fastest.
type Grid struct {
	// Command is "sim" or "age".
	Command string
	// Fixed has the flags of every run, and Image the image, if there is one.
	Fixed []string
	Image string
	Axes  []Axis
}

// A Point is one run of a grid.
type Point struct {
	// Run counts from 1.
	Run int
	// Values has one for each axis, and Args is what follows the command's name.
	Values, Args []string
	Facts
}

// Facts is what checking a point finds out.
type Facts struct {
	Seed uint64
	// Memory is about the most bytes that the run takes.
	Memory int64
	// Inputs is a fingerprint of what the run reads, and Files names the inputs that
	// could be edited while the sweep goes on.
	Inputs string
	Files  []string
}

// A Plan is a grid whose points have all been checked.
type Plan struct {
	Grid
	Points []Point
	// ID differs between grids whose rows must not mix.
	ID string
	// stamps has the size and mtime of each of the points' Files, as of the check.
	stamps map[string]string
}

func fileStamp(path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return ""
	}
	return fmt.Sprint(info.Size(), info.ModTime().UnixNano())
}

// Plan lists the grid's points, and gives each one's arguments to check. progress
// is told the share done.
func (g Grid) Plan(check func(args []string) (Facts, error), progress func(done float64)) (*Plan, error) {
	runs, err := g.size()
	if err != nil {
		return nil, err
	}
	plan, sum := &Plan{Grid: g, stamps: map[string]string{}}, sha256.New()
	for i := range runs {
		p := g.point(i)
		if p.Facts, err = check(p.Args); err != nil {
			return nil, fmt.Errorf("%s: %w", g.Describe(p), err)
		}
		fmt.Fprintf(sum, "%q %q %q\n", g.Command, p.Args, p.Inputs)
		for _, path := range p.Files {
			if _, seen := plan.stamps[path]; !seen {
				plan.stamps[path] = fileStamp(path)
			}
		}
		plan.Points = append(plan.Points, p)
		progress(float64(p.Run) / float64(runs))
	}
	// The letter keeps a spreadsheet from reading it as a number.
	plan.ID = fmt.Sprintf("g%x", sum.Sum(nil)[:6])
	return plan, nil
}

func (g Grid) size() (int, error) {
	if len(g.Axes) == 0 || len(g.Axes) > maxAxes {
		return 0, usage.Errorf("give 1 to %d settings to vary, like --vary iodepth=1,8,32", maxAxes)
	}
	runs := 1.0
	for i, a := range g.Axes {
		if slices.ContainsFunc(g.Axes[:i], func(b Axis) bool { return b.Key == a.Key }) {
			return 0, usage.Errorf("--vary %s is given twice; list all its values at once", a.Key)
		}
		runs *= float64(len(a.Values))
	}
	if runs > MaxRuns {
		return 0, usage.Errorf("the grid has %.0f runs, more than the limit of %s; split it into several sweeps", runs, units.Count(MaxRuns))
	}
	return int(runs), nil
}

func (g Grid) point(index int) Point {
	p := Point{Run: index + 1, Values: make([]string, len(g.Axes)), Args: slices.Clone(g.Fixed)}
	for i, a := range slices.Backward(g.Axes) {
		p.Values[i], index = a.Values[index%len(a.Values)], index/len(a.Values)
	}
	for i, a := range g.Axes {
		flag := "--"
		if a.InProfile {
			flag = "--set="
		}
		p.Args = append(p.Args, flag+a.Key+"="+p.Values[i])
	}
	if strings.HasPrefix(g.Image, "-") {
		p.Args = append(p.Args, "./"+g.Image)
	} else if g.Image != "" {
		p.Args = append(p.Args, g.Image)
	}
	return p
}

// Describe names a point in a message.
func (g Grid) Describe(p Point) string {
	var pairs []string
	for i, a := range g.Axes {
		pairs = append(pairs, a.Key+"="+p.Values[i])
	}
	return fmt.Sprintf("run %d (%s)", p.Run, strings.Join(pairs, " "))
}

// CommandLine gives what a shell takes to make the run again.
func (g Grid) CommandLine(p Point) string {
	words := []string{"flashemu", g.Command}
	for _, arg := range p.Args {
		words = append(words, cmdline.Quote(arg))
	}
	return strings.Join(words, " ")
}

// A Shard is run Index and every Count-th one after it. The zero value is all runs.
type Shard struct{ Index, Count int }

// ParseShard reads I/N, where I counts from 1.
func ParseShard(text string) (Shard, error) {
	index, count, _ := strings.Cut(text, "/")
	i, badIndex := strconv.Atoi(strings.TrimSpace(index))
	n, badCount := strconv.Atoi(strings.TrimSpace(count))
	if badIndex != nil || badCount != nil || i < 1 || i > n {
		return Shard{}, fmt.Errorf("write I/N with I from 1 to N, like 3/8; under Slurm, use --array=1-N")
	}
	return Shard{i, n}, nil
}

func (s Shard) String() string { return fmt.Sprint(s.Index, "/", s.Count) }

// Of gives the shard's points.
func (s Shard) Of(points []Point) (own []Point) {
	for _, p := range points {
		if s.Count == 0 || (p.Run-1)%s.Count == s.Index-1 {
			own = append(own, p)
		}
	}
	return own
}
