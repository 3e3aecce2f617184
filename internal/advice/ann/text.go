package ann

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Summary gives the fastest case, and the gains of small requests.
func (r Result) Summary() []string {
	var lines []string
	var best Point
	for _, c := range r.Curves {
		for _, p := range c.Points {
			if p.PerSecond > best.PerSecond {
				best, lines = p, []string{fmt.Sprintf("The fastest case is %s with %s vectors and %s of DRAM: %s queries a second, limited by %s.",
					c.Machine, units.BlockSize(c.FullSize), units.DecimalSize(p.DRAM), units.ShortCount(p.PerSecond), p.Phrase())}
			}
		}
	}
	for _, g := range r.Gains {
		lines = append(lines, fmt.Sprintf("%s does %.1f to %.1f× the queries of %s.", g.Machine, g.Least, g.Most, g.Over))
	}
	return lines
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	fmt.Fprintf(w, "%s\n\nQueries a second\tFull vector\tPromoted", strings.Join(r.Summary(), "\n"))
	for _, dram := range r.Study.DRAM {
		fmt.Fprintf(w, "\t%s", units.DecimalSize(dram))
	}
	for i, c := range r.Curves {
		fmt.Fprintln(w)
		if i == 0 || c.Machine != r.Curves[i-1].Machine {
			fmt.Fprint(w, c.Machine)
		}
		fmt.Fprintf(w, "\t%s\t%s", units.BlockSize(c.FullSize), units.Percent(c.Share))
		for _, p := range c.Points {
			fmt.Fprintf(w, "\t%s", p.Cell())
		}
	}
	fmt.Fprint(w, "\nVisits served by DRAM\t\t")
	for _, p := range r.Curves[0].Points {
		fmt.Fprintf(w, "\t%s", units.Percent(p.HitRate))
	}
	ix := r.Study.Index
	fmt.Fprintf(w, "\n%s\n\nIndex\t%s vectors reduced to %s; %s visits a query\n", throughput.Legend,
		units.ShortCount(ix.Vectors), units.BlockSize(ix.NodeSize), units.ShortCount(ix.Visits))
	fmt.Fprintf(w, "Layers\teach has %g× fewer nodes and %g× fewer visits than the one below\n", ix.LayerShrink, ix.VisitShrink)
	for _, m := range r.Study.Machines {
		fmt.Fprintf(w, "%s\t%s\n", m.Name, m.Describe())
	}
	result.WriteRemarks(w, r.Warnings, r.Notes)
}
