package memlatency

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Summary says what the slower memory loses, and whether it pays.
func (r Result) Summary() []string {
	s := r.System
	upTo := func(latency float64) string {
		if latency >= maxLatency {
			return "at any latency"
		}
		return "up to a latency of " + units.Seconds(latency)
	}
	loss := fmt.Sprintf("The loss stays within %s %s.", units.Percent(s.MaxLoss), upTo(r.Bearable))
	if r.Bearable == 0 {
		loss = fmt.Sprintf("The loss is over %s even at DRAM's latency.", units.Percent(s.MaxLoss))
	}
	pays := "1 or more " + upTo(r.Worthwhile)
	if r.Worthwhile == 0 {
		pays = "below 1 even at DRAM's latency"
	}
	limit := map[string]string{string(LimitCores): "the processor", string(LimitSSDIOPS): "the SSD's IOPS", string(LimitSSDBandwidth): "the SSD's bandwidth"}
	return []string{
		fmt.Sprintf("On memory of %s the store does %s operations a second, %.1f%% fewer than on DRAM, limited by %s.",
			units.Seconds(r.Latency), units.ShortCount(r.Ops), 100*r.Loss, limit[string(r.Limit)]),
		loss,
		fmt.Sprintf("Its cost-performance ratio is %.2f, and %s.", r.CostPerformance, pays),
	}
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	fmt.Fprintf(w, "%s\n\n", strings.Join(r.Summary(), "\n"))
	fmt.Fprintln(w, "Latency\tOps/s\tLoss\tLimit\tCost-perf.\t| Loss by eq. 1\teq. 2\teq. 3\teq. 5\teq. 7\teq. 13")
	for _, p := range r.Curve {
		loss := func(relative float64) string { return fmt.Sprintf("%.1f%%", 100*(1-relative)) }
		m := p.Relative
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%.2f\t| %s\t%s\t%s\t%s\t%s\t%s\n", units.Seconds(p.Latency), units.ShortCount(p.Ops), loss(1-p.Loss), p.Limit,
			p.CostPerformance, loss(m.Single), loss(m.Multi), loss(m.MemoryOnly), loss(m.Masking), loss(m.Best), loss(m.Probabilistic))
	}
	s, c := r.System, r.System.Core
	fmt.Fprintf(w, "\nWithout I/O\teq. 1 one thread, eq. 2 many, eq. 3 with the prefetch limit: no loss up to %s\n", units.Seconds(r.MemoryOnlyLimit))
	fmt.Fprintf(w, "With I/O\teq. 5 masking only, eq. 13 random interleaving, eq. 7 the best case: no loss up to L* = %s\n", units.Seconds(r.BestLimit))
	fmt.Fprintf(w, "An I/O\t%s, %s before and %s after; %s accesses of %s each\n",
		units.BlockSize(s.IOSize), units.Seconds(c.PreIO), units.Seconds(c.PostIO), units.Number(c.Accesses), units.Seconds(c.Compute))
	fmt.Fprintf(w, "Cores\t%d, prefetch depth %d\n", s.Cores, c.Prefetch)
	fmt.Fprintf(w, "SSDs\t%d of %s IOPS and %s (%s)\n", s.SSDs, units.ShortCount(s.SSDIOPS), units.Bandwidth(s.SSDBandwidth), s.SSDSource)
	fmt.Fprintf(w, "Prices\tthe DRAM replaced is %s of the server; a GB of the new memory costs %s of DRAM's\n",
		units.Percent(s.DRAMShare), units.Percent(s.BitCost))
	result.WriteRemarks(w, r.Warnings, r.Notes)
}
