package lsm

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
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
		units.Percent(t.WriteShare), units.Percent(t.QueryShare()), units.Percent(t.ScanShare), r.Best.Name(), units.Micros(r.Best.Mean))}
	if n := len(r.ByThreads); n > 1 {
		first, last := r.ByThreads[0], r.ByThreads[n-1]
		lines = append(lines, fmt.Sprintf("Going from %d to %d threads takes its query from %s to %s, and its compaction from %s to %s a write.",
			first.Threads, last.Threads, units.Micros(first.Query), units.Micros(last.Query), units.Micros(first.Insert), units.Micros(last.Insert)))
	}
	return lines
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	t := r.Tree
	costs := func(l Layout) string {
		return strings.Join([]string{units.Micros(l.Query), units.Micros(l.Scan), units.Micros(l.Insert), units.Micros(l.Mean)}, "\t")
	}
	header := fmt.Sprintf("Query\tScan of %s\tCompaction a write\tMean", units.BlockSize(t.ScanSize))
	fmt.Fprintf(w, "%s\n\nLayout\tSorted runs\tWrite amp.\t%s\n", strings.Join(r.Summary(), "\n"), header)
	for _, l := range r.Layouts {
		mark := ""
		if l.Fanout == r.Best.Fanout {
			mark = "  <- cheapest"
		}
		fmt.Fprintf(w, "  %s\t%s\t%s\t%s%s\n", l.Name(), units.Number(l.Runs), units.Number(l.Rewrites), costs(l), mark)
	}
	fmt.Fprintf(w, "\nThreads (%s)\t%s\n", r.Best.Name(), header)
	for _, s := range r.ByThreads {
		fmt.Fprintf(w, "  %d\t%s\n", s.Threads, costs(s.Layout))
	}
	fmt.Fprintf(w, "\nData\t%s of %s entries, in files of %s with blocks of %s; %d files in level 0\n",
		units.Size(t.DataSize), units.BlockSize(t.EntrySize), units.BlockSize(t.FileSize), units.BlockSize(t.BlockSize), t.L0Files)
	fmt.Fprintf(w, "Threads\t%d for reads, %d for levelled compaction, %d for the single level's\n", t.Threads, t.CompactionThreads, t.Subcompactions)
	fmt.Fprintf(w, "\nRocksDB options to try, as db_bench takes them:\n")
	for _, o := range r.Options {
		fmt.Fprintf(w, "  %s\n", o.flag())
	}
	result.WriteRemarks(w, r.Warnings, r.Notes)
}
