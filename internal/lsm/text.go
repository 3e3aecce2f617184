package lsm

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/figure"
	"flashemu/internal/units"
)

// Name is "fanout 10" or "single level".
func (l Layout) Name() string {
	if l.Fanout == 0 {
		return "single level"
	}
	return fmt.Sprintf("fanout %d", l.Fanout)
}

func (o Option) flag() string { return fmt.Sprintf("--%s=%d", o.Name, o.Value) }

// Summary names the cheapest layout, and what concurrency does for it.
func (r Result) Summary() []string {
	t := r.Tree
	lines := []string{fmt.Sprintf("For %s writes, %s queries and %s scans the cheapest layout is %s, at %s of drive time an operation.",
		figure.Percent(t.WriteShare), figure.Percent(t.QueryShare()), figure.Percent(t.ScanShare), r.Best.Name(), figure.Micros(r.Best.Mean))}
	if n := len(r.ByThreads); n > 1 {
		first, last := r.ByThreads[0], r.ByThreads[n-1]
		lines = append(lines, fmt.Sprintf("Going from %d to %d threads takes its query from %s to %s, and its compaction from %s to %s a write.",
			first.Threads, last.Threads, figure.Micros(first.Query), figure.Micros(last.Query), figure.Micros(first.Insert), figure.Micros(last.Insert)))
	}
	return lines
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	t := r.Tree
	costs := func(l Layout) string {
		return strings.Join([]string{figure.Micros(l.Query), figure.Micros(l.Scan), figure.Micros(l.Insert), figure.Micros(l.Mean)}, "\t")
	}
	header := fmt.Sprintf("Query\tScan of %s\tCompaction a write\tMean", figure.Block(t.ScanSize))
	fmt.Fprintf(w, "%s\n\nLayout\tSorted runs\tWrite amp.\t%s\n", strings.Join(r.Summary(), "\n"), header)
	for _, l := range r.Layouts {
		mark := ""
		if l.Fanout == r.Best.Fanout {
			mark = "  <- cheapest"
		}
		fmt.Fprintf(w, "  %s\t%s\t%s\t%s%s\n", l.Name(), figure.Number(l.Runs), figure.Number(l.Rewrites), costs(l), mark)
	}
	fmt.Fprintf(w, "\nThreads (%s)\t%s\n", r.Best.Name(), header)
	for _, s := range r.ByThreads {
		fmt.Fprintf(w, "  %d\t%s\n", s.Threads, costs(s.Layout))
	}
	fmt.Fprintf(w, "\nData\t%s of %s entries, in files of %s with blocks of %s; %d files in level 0\n",
		units.Size(t.DataSize), figure.Block(t.EntrySize), figure.Block(t.FileSize), figure.Block(t.BlockSize), t.L0Files)
	fmt.Fprintf(w, "Threads\t%d for reads, %d for levelled compaction, %d for the single level's\n", t.Threads, t.CompactionThreads, t.Subcompactions)
	fmt.Fprintf(w, "\nRocksDB options to try, as db_bench takes them:\n")
	for _, o := range r.Options {
		fmt.Fprintf(w, "  %s\n", o.flag())
	}
	figure.WriteRemarks(w, r.Warnings, r.Notes)
}
