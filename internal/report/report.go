// Package report turns result files into one HTML page that needs nothing else:
// no script, font or image from elsewhere. A Report is Sections, each a few
// sentences, plots and the figures behind them. Every kind of result has a
// function that makes its section, and all text is escaped.
package report

import (
	"bytes"
	_ "embed" // For the page's template.
	"errors"
	"fmt"
	"html/template"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"

	"flashemu/internal/advice/ann"
	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/kvstudy"
	"flashemu/internal/advice/lsm"
	"flashemu/internal/advice/memlatency"
	"flashemu/internal/advice/mqssd"
	"flashemu/internal/advice/provision"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/gauge/watch"
	"flashemu/internal/report/chart"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/sim/sweep"
)

// What one page holds. Past the last three, a section says what it leaves out.
const (
	MaxSections = 200
	maxPlots    = 24
	maxRows     = 500
	maxRemarks  = 12
)

// A Report is a page.
type Report struct {
	Title    string
	Sections []*Section
	// Warnings and Notes name the files of a folder or archive that are left out.
	Warnings, Notes []string
}

// A Section shows one result, or several of a kind that gain from comparison.
type Section struct {
	Title string
	// Sources names the files that it is from.
	Sources                    []string
	Sentences, Warnings, Notes []string
	Plots                      []template.HTML
	// Table has its header first.
	Table [][]string
	// Printouts are what the commands print without --json.
	Printouts []string
}

// A sectionBuilder makes a section from documents of one kind.
type sectionBuilder func([]resultfile.Document) (*Section, error)

// A scope is which documents share a section.
type scope int

const (
	eachDocument scope = iota
	eachFile
	allFiles
)

type handler struct {
	scope scope
	build sectionBuilder
}

// kindRuns stands for every kind of document that holds runs.
const kindRuns = "measure, sim, sweep, fio"

var handlers = map[string]handler{
	kindRuns:              {allFiles, runsSection},
	resultfile.KindFioLog: {allFiles, logsSection},
	breakeven.Kind:        {allFiles, decoding(breakeven.Version, breakevenSection)},
	result.KindStat:       {eachFile, decoding(result.StatVersion, statSection)},
	sweep.Kind:            {eachFile, sweepSection},
	watch.Kind:            {eachFile, decoding(watch.Version, watchSection)},
	failslow.Kind:         {eachDocument, single(failslow.Version, failslowSection)},
	provision.Kind:        {eachDocument, single(provision.Version, provisionSection)},
	mqssd.Kind:            {eachDocument, single(mqssd.Version, fitSection)},
	lsm.Kind:              {eachDocument, single(lsm.Version, lsmSection)},
	memlatency.Kind:       {eachDocument, single(memlatency.Version, kvSection)},
	kvstudy.Kind:          {eachDocument, single(kvstudy.Version, cuckooSection)},
	ann.Kind:              {eachDocument, single(ann.Version, annSection)},
}

// errIncomplete is a section's refusal of a result that lacks what it shows.
var errIncomplete = errors.New("figures are missing from it")

func decoding[T any](version int, section func(names []string, results []T) (*Section, error)) sectionBuilder {
	return func(docs []resultfile.Document) (*Section, error) {
		names, results := make([]string, len(docs)), make([]T, len(docs))
		for i, doc := range docs {
			if err := doc.Decode(&results[i], version); err != nil {
				return nil, err
			}
			names[i] = doc.File
		}
		s, err := section(names, results)
		if err != nil {
			return nil, usage.Errorf("%s: this %s result cannot be shown: %w", docs[0].Source, docs[0].Kind, err)
		}
		return s, nil
	}
}

func single[T any](version int, section func(T) (*Section, error)) sectionBuilder {
	return decoding(version, func(_ []string, results []T) (*Section, error) { return section(results[0]) })
}

// shown reports whether a report takes a kind from a folder or archive. A sweep's table
// must be named, as its section reads the file.
func shown(kind string) bool {
	_, ok := handlers[kind]
	return resultfile.HoldsRuns(kind) || ok && kind != sweep.Kind
}

// documents gives the results at paths. A sweep's table may be CSV, so it is one
// document with no JSON.
func (r *Report) documents(paths []string, stdin io.Reader) (docs []resultfile.Document, err error) {
	isTable := func(path string) bool { return path != "-" && sweep.IsTable(path) }
	for len(paths) > 0 {
		n := slices.IndexFunc(paths, isTable)
		if n == 0 {
			docs, paths = append(docs, resultfile.Document{File: paths[0], Source: paths[0], Kind: sweep.Kind}), paths[1:]
			continue
		} else if n < 0 {
			n = len(paths)
		}
		files, err := resultfile.Open(paths[:n], stdin, shown)
		if err != nil {
			return nil, err
		}
		docs, paths = append(docs, files.Documents...), paths[n:]
		r.Warnings, r.Notes = append(r.Warnings, files.Warnings...), append(r.Notes, files.Notes...)
	}
	return docs, nil
}

// Build reads the results at paths, where "-" is stdin. Sections follow the files' order,
// but for that of fio's logs, which is last.
func Build(title string, paths []string, stdin io.Reader) (Report, error) {
	type key struct {
		kind, file string
		doc        int
	}
	r := Report{Title: title}
	docs, err := r.documents(paths, stdin)
	if err != nil {
		return Report{}, err
	}
	var order []key
	groups := map[key][]resultfile.Document{}
	for d, doc := range docs {
		k := key{doc.Kind, doc.File, d}
		if resultfile.HoldsRuns(doc.Kind) {
			k.kind = kindRuns
		}
		h, ok := handlers[k.kind]
		switch {
		case !ok:
			return Report{}, usage.Errorf("%s: a report cannot show JSON of kind %q; it takes %s",
				doc.Source, doc.Kind, units.List(slices.Sorted(maps.Keys(handlers))))
		case h.scope == eachFile:
			k.doc = 0
		case h.scope == allFiles:
			k.file, k.doc = "", 0
		}
		if groups[k] == nil {
			order = append(order, k)
		}
		groups[k] = append(groups[k], doc)
	}
	if i := slices.Index(order, key{kind: resultfile.KindFioLog}); i >= 0 { // They are the detail behind the results.
		order = append(slices.Delete(order, i, i+1), key{kind: resultfile.KindFioLog})
	}
	if len(order) > MaxSections {
		return Report{}, usage.Errorf("the files make %d sections, more than the limit of %d; make several reports", len(order), MaxSections)
	}
	for _, k := range order {
		s, err := handlers[k.kind].build(groups[k])
		if err != nil {
			return Report{}, err
		}
		s.Sources, s.Warnings, s.Notes = sources(groups[k]), dedupeRemarks(s.Warnings), dedupeRemarks(s.Notes)
		r.Sections = append(r.Sections, s)
	}
	return r, nil
}

// sources names the documents' files, or the folders of many.
func sources(docs []resultfile.Document) (names []string) {
	for _, inFolder := range resultfile.Partition(docs, func(d resultfile.Document) string { return filepath.Dir(d.File) }) {
		files := resultfile.Partition(inFolder, func(d resultfile.Document) string { return d.File })
		if len(files) > fewLoads {
			names = append(names, fmt.Sprintf("%d files in %s/", len(files), filepath.Dir(inFolder[0].File)))
			continue
		}
		for _, file := range files {
			names = append(names, file[0].File)
		}
	}
	return names
}

// dedupeRemarks drops repeated remarks, and counts those past the limit.
func dedupeRemarks(remarks []string) (kept []string) {
	seen := map[string]bool{}
	for _, remark := range remarks {
		if !seen[remark] && len(kept) < maxRemarks {
			kept = append(kept, remark)
		}
		seen[remark] = true
	}
	if more := len(seen) - len(kept); more > 0 {
		kept = append(kept, fmt.Sprintf("%d more are in the files.", more))
	}
	return kept
}

// plot adds a chart, unless it is empty. One that cannot be drawn leaves a note.
func (s *Section) plot(c interface{ SVG() ([]byte, error) }) {
	if len(s.Plots) == maxPlots {
		s.Notes = append(s.Notes, fmt.Sprintf("Only the first %d plots are shown.", maxPlots))
		return
	}
	switch svg, err := c.SVG(); {
	case err == nil:
		s.Plots = append(s.Plots, template.HTML(svg)) // Package chart escapes all text.
	case !errors.Is(err, chart.ErrEmpty):
		s.Notes = append(s.Notes, fmt.Sprintf("Left out: %v.", err))
	}
}

func (s *Section) row(cells ...string) {
	if len(s.Table) <= maxRows {
		s.Table = append(s.Table, cells)
	} else if note := fmt.Sprintf("Only the first %d rows are shown.", maxRows); !slices.Contains(s.Notes, note) {
		s.Notes = append(s.Notes, note)
	}
}

func (s *Section) say(format string, args ...any) {
	s.Sentences = append(s.Sentences, fmt.Sprintf(format, args...))
}

// print adds a command's own printout.
func (s *Section) print(write func(io.Writer)) {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	write(columns)
	_ = columns.Flush() // A Builder takes everything.
	s.Printouts = append(s.Printouts, text.String())
}

//go:embed page.html
var pageSource string

// HTML gives the page.
func (r Report) HTML() ([]byte, error) {
	page, err := template.New("page").Funcs(template.FuncMap{"list": resultfile.Few, "few": dedupeRemarks}).Parse(pageSource)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = page.Execute(&out, r)
	return out.Bytes(), err
}
