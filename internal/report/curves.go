package report

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// A curve is runs that differ only in their depth, by rising depth. It may be one run.
type curve struct {
	runs resultfile.Series
	// source is the file that the runs are from, or stands for their files, and folder
	// holds those.
	source, folder string
	label          label
}

// A label has what tells a curve from the others. The first two parts are of the drive,
// and the rest of the load.
type label [5]string

const (
	labelSource = iota
	labelTarget
	labelPattern
	labelJobs
	labelEngine
)

func (l label) String() string {
	join := func(parts []string, between string) string {
		return strings.Join(slices.DeleteFunc(slices.Clone(parts), func(part string) bool { return part == "" }), between)
	}
	return join([]string{join(l[:labelPattern], ", "), join(l[labelPattern:], ", ")}, ": ")
}

func (c *curve) name() string { return c.label.String() }

// describe names one of the curve's runs.
func (c *curve) describe(r result.Run) string {
	l := c.label
	how := label{labelJobs: l[labelJobs], labelEngine: l[labelEngine]}.String()
	l[labelPattern], l[labelJobs], l[labelEngine] = resultfile.Describe(r), "", ""
	if how != "" {
		return l.String() + " (" + how + ")"
	}
	return l.String()
}

// sortIntoCurves finds the sweeps of depth among runs. A sweep may be in one file, or
// have a file for each run. It raises either the depth of a number of jobs, or else the
// number of jobs.
func sortIntoCurves(runs []result.Run) (curves []*curve) {
	type load struct{ target, pattern, engine string }
	for _, alike := range resultfile.Partition(runs, func(r result.Run) load { return load{r.Target, resultfile.Pattern(r), r.Origin.Engine} }) {
		var single []result.Run
		byJobs := resultfile.Partition(alike, func(r result.Run) int { return r.Origin.Jobs })
		slices.SortStableFunc(byJobs, func(a, b []result.Run) int { return cmp.Compare(a[0].Origin.Jobs, b[0].Origin.Jobs) })
		for _, same := range byJobs {
			found, rest := findSweeps(same)
			curves, single = append(curves, found...), append(single, rest...)
		}
		found, rest := findSweeps(single)
		curves = append(curves, found...)
		for _, r := range rest {
			curves = append(curves, newCurve([]result.Run{r}, r.Origin.File))
		}
	}
	// Files come by name, where 16k is before 4k.
	first := map[string]int{}
	for i, c := range slices.Backward(curves) {
		first[c.family()] = i
	}
	slices.SortStableFunc(curves, func(a, b *curve) int {
		return cmp.Or(cmp.Compare(first[a.family()], first[b.family()]), cmp.Compare(resultfile.BlockSize(a.runs[0]), resultfile.BlockSize(b.runs[0])),
			cmp.Compare(a.runs[0].Origin.Jobs, b.runs[0].Origin.Jobs), cmp.Compare(a.numbered(), b.numbered()))
	})
	setLabels(curves)
	return curves
}

// family is the same for curves that differ in little but their request size.
func (c *curve) family() string {
	return fmt.Sprint(c.folder, "\x00", c.runs[0].Target, "\x00", c.runs[0].Load.RW)
}

// numbered is a key that sorts sources by the numbers in their names.
func (c *curve) numbered() (key string) {
	for _, n := range digits.FindAllString(filepath.Base(c.source), -1) {
		key += fmt.Sprintf("%020s", n)
	}
	return key
}

func newCurve(runs []result.Run, source string) *curve {
	slices.SortStableFunc(runs, func(a, b result.Run) int { return cmp.Compare(resultfile.Depth(a), resultfile.Depth(b)) })
	c := &curve{runs: runs, source: source, folder: filepath.Dir(runs[0].Origin.File)}
	if slices.ContainsFunc(runs, func(r result.Run) bool { return filepath.Dir(r.Origin.File) != c.folder }) {
		c.folder = ""
	}
	return c
}

func depths(runs []result.Run) int { return len(resultfile.Partition(runs, resultfile.Depth)) }

// findSweeps gives the sweeps among runs of one load, and the runs that are in none.
func findSweeps(runs []result.Run) (curves []*curve, rest []result.Run) {
	// take makes a curve of the runs from each source that has several depths.
	take := func(source func(result.Run) string) {
		rest = nil
		for _, part := range resultfile.Partition(runs, source) {
			if depths(part) > 1 {
				curves = append(curves, newCurve(part, source(part[0])))
			} else {
				rest = append(rest, part...)
			}
		}
		runs = rest
	}
	take(func(r result.Run) string { return r.Origin.File })
	// Where depths repeat there are several sweeps, which the files' names tell apart.
	// Otherwise those only name the one.
	folder := func(r result.Run) string { return filepath.Dir(r.Origin.File) }
	for _, source := range []func(result.Run) string{nameShapes(runs), folder, func(result.Run) string { return "" }} {
		if depths(runs) < len(runs) || len(resultfile.Partition(runs, source)) == 1 {
			take(source)
		}
	}
	return curves, rest
}

var digits = regexp.MustCompile(`\d+`)

// nameShapes gives a function that puts a * for the depth in a run's file name. Where
// several of the name's numbers could be the depth, it takes that which most names share.
func nameShapes(runs []result.Run) func(result.Run) string {
	candidates := func(r result.Run) (shapes []string) {
		name, depth := r.Origin.File, resultfile.Depth(r)
		for _, at := range digits.FindAllStringIndex(name, -1) {
			if n, _ := strconv.Atoi(name[at[0]:at[1]]); n == depth || n*r.Origin.Jobs == depth || n == r.Origin.Jobs {
				shapes = append(shapes, name[:at[0]]+"*"+name[at[1]:])
			}
		}
		return shapes
	}
	count := map[string]int{}
	for _, r := range runs {
		for _, shape := range candidates(r) {
			count[shape]++
		}
	}
	return func(r result.Run) string {
		return slices.MaxFunc(append(candidates(r), r.Origin.File), func(a, b string) int { return cmp.Compare(count[a], count[b]) })
	}
}

// setLabels gives each curve its pattern, and whatever else differs between the curves.
func setLabels(curves []*curve) {
	short := shortNames(curves)
	for _, c := range curves {
		r := c.runs[0]
		c.label = label{labelTarget: r.Target, labelPattern: resultfile.Pattern(r), labelEngine: r.Origin.Engine}
		switch n := r.Origin.Jobs; {
		case n != c.runs[len(c.runs)-1].Origin.Jobs:
			c.label[labelJobs] = fmt.Sprintf("%d to %d jobs", n, c.runs[len(c.runs)-1].Origin.Jobs)
		case n == 1:
			c.label[labelJobs] = "1 job"
		case n > 1:
			c.label[labelJobs] = fmt.Sprintf("%d jobs", n)
		}
	}
	// A file that holds a whole sweep or a lone run was named by its user, for the drive
	// and its state. The files of one sweep need naming only if nothing else tells it apart.
	alike := map[label]int{}
	for _, c := range curves {
		alike[c.label]++
	}
	for _, c := range curves {
		if oneFile := c.source == c.runs[0].Origin.File; oneFile || alike[c.label] > 1 {
			c.label[labelSource] = short[c.source]
		}
	}
	// The file stands for its target, if it has only one.
	for _, fromFile := range resultfile.Partition(curves, func(c *curve) string { return c.label[labelSource] }) {
		if fromFile[0].label[labelSource] != "" {
			dropShared(fromFile, labelTarget)
		}
	}
	for _, part := range []int{labelTarget, labelJobs, labelEngine} {
		dropShared(curves, part)
	}
	// Jobs that are alike in all that is known of them still have their names.
	for _, same := range resultfile.Partition(curves, func(c *curve) string { return c.describe(c.runs[0]) }) {
		for i := 0; len(same) > 1 && i < len(same); i++ {
			l := &same[i].label
			l[labelTarget] = strings.Trim(l[labelTarget]+", "+same[i].runs[0].Origin.Job, ", ")
		}
	}
}

// dropShared takes a part out of the labels if all that have it agree on it.
func dropShared(curves []*curve, part int) {
	known := slices.DeleteFunc(slices.Clone(curves), func(c *curve) bool { return c.label[part] == "" })
	if len(resultfile.Partition(known, func(c *curve) string { return c.label[part] })) == 1 {
		for _, c := range curves {
			c.label[part] = ""
		}
	}
}

var extensions = regexp.MustCompile(`(\.(json|txt|out|log|csv|gz|bz2|zst))+$`)

// shortNames gives each source the last parts of its path that tell it from the others.
func shortNames(curves []*curve) map[string]string {
	for keep := 1; ; keep++ {
		short, used, longest := map[string]string{}, map[string]bool{}, 0
		for _, c := range curves {
			parts := strings.Split(extensions.ReplaceAllString(c.source, ""), "/")
			short[c.source], longest = strings.Join(parts[max(len(parts)-keep, 0):], "/"), max(longest, len(parts))
			used[short[c.source]] = true
		}
		if len(used) == len(short) {
			return short
		} else if keep >= longest { // They differ only in their extensions.
			for source := range short {
				short[source] = source
			}
			return short
		}
	}
}

// tellApart gives names for curves of one folder and target that share a plot, and what
// they have in common.
func tellApart(curves []*curve) (names []string, common string) {
	shared := label{labelTarget: curves[0].runs[0].Target}
	if folder := curves[0].folder; folder != "" && folder != "." {
		shared[labelSource] = filepath.Base(folder)
	}
	own := make([]label, len(curves))
	for part := labelPattern; part < len(shared); part++ {
		if len(resultfile.Partition(curves, func(c *curve) string { return c.label[part] })) == 1 {
			shared[part] = curves[0].label[part]
			continue
		}
		for i, c := range curves {
			own[i][part] = c.label[part]
		}
	}
	alike := len(resultfile.Partition(own, label.String)) < len(own)
	for i, c := range curves {
		if alike {
			own[i][labelSource] = c.label[labelSource]
		}
		names = append(names, cmp.Or(own[i].String(), c.label[labelPattern]))
	}
	return names, shared.String()
}
