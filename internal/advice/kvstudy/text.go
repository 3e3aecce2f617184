package kvstudy

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Mix prints the curve's GET:PUT ratio, like 90:10.
func (c Curve) Mix() string {
	return units.Number(100*c.GetShare) + ":" + units.Number(100-100*c.GetShare)
}

// Summary gives each machine's first curve in a sentence, at the largest DRAM that
// leaves some of the items to the drive.
func (r Result) Summary() []string {
	var lines []string
	for i, c := range r.Curves {
		if len(c.Points) == 0 || i > 0 && c.Machine == r.Curves[i-1].Machine {
			continue
		}
		p := c.Points[0]
		for _, larger := range c.Points {
			if larger.DRAM < r.Study.Store.bytes() {
				p = larger
			}
		}
		if p.DRAM >= r.Study.Store.bytes() && c.GetShare == 1 {
			lines = append(lines, fmt.Sprintf("On %s every item fits in %s of DRAM, so no GET reaches the drive.", c.Machine, units.DecimalSize(p.DRAM)))
			continue
		}
		lines = append(lines, fmt.Sprintf("%s does %s operations a second at GET:PUT %s, σ = %g and %s of DRAM, limited by %s.",
			c.Machine, units.ShortCount(p.PerSecond), c.Mix(), c.Sigma, units.DecimalSize(p.DRAM), p.Phrase()))
	}
	return lines
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	fmt.Fprintf(w, "%s\n\nOperations a second\tσ\tGET:PUT", strings.Join(r.Summary(), "\n"))
	for _, dram := range r.Study.DRAM {
		fmt.Fprintf(w, "\t%s", units.DecimalSize(dram))
	}
	fmt.Fprintf(w, "\tReads, writes an op at %s\n", units.DecimalSize(r.Study.DRAM[len(r.Study.DRAM)-1]))
	for i, c := range r.Curves {
		if i == 0 || c.Machine != r.Curves[i-1].Machine {
			fmt.Fprintf(w, "%s, %s", c.Machine, units.BlockSize(c.BucketSize))
		}
		fmt.Fprintf(w, "\t%g\t%s", c.Sigma, c.Mix())
		for _, p := range c.Points {
			fmt.Fprintf(w, "\t%s", p.Cell())
		}
		last := c.Points[len(c.Points)-1]
		fmt.Fprintf(w, "\t%.2f, %.2f\n", last.Reads, last.Writes)
	}
	s := r.Study.Store
	fmt.Fprintf(w, "%s\n\nStore\t%s items of %s at load factor %g; %s of PUTs insert; a log of %s\n", throughput.Legend,
		units.ShortCount(s.Items), units.BlockSize(s.ItemSize), s.LoadFactor, units.Percent(s.InsertShare), units.DecimalSize(s.LogSize))
	for _, m := range r.Study.Machines {
		fmt.Fprintf(w, "%s\t%s\n", m.Name, m.Describe())
	}
	result.WriteRemarks(w, r.Warnings, r.Notes)
}
