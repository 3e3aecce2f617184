package provision

import (
	"fmt"
	"io"
	"math"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Summary gives the verdict, the sizes and what to upgrade.
func (r Result) Summary() []string {
	lines := []string{r.verdict()}
	if r.Best != nil && r.Best.Bytes == 0 {
		lines = append(lines, "The drives can carry the whole load, and no block is touched often enough to be worth caching.")
	} else if r.Least != nil && r.Best != nil {
		why := "caches what is touched within the break-even interval of " + units.Seconds(r.BreakEvenSeconds) + r.BreakEven.Inputs.AtWhoseCosts()
		if r.Best.Bytes == r.Least.Bytes {
			why = "is the same, as more would cost more than the requests that it saves" + r.BreakEven.Inputs.AtWhoseCosts()
		}
		lines = append(lines, fmt.Sprintf("The least DRAM is %s. The best, %s, %s.", units.DecimalSize(r.Least.Bytes), units.DecimalSize(r.Best.Bytes), why))
	}
	var ways []string
	for _, u := range r.Upgrades {
		ways = append(ways, u.String())
	}
	if len(ways) > 0 {
		lines = append(lines, "To make it viable, "+strings.Join(ways, "; or ")+".")
	}
	return lines
}

func (r Result) verdict() string {
	dram := units.DecimalSize(r.Machine.DRAM)
	switch {
	case r.Least == nil:
		return fmt.Sprintf("Not viable with any DRAM size: the workload's %s is more than the DRAM's bandwidth.", units.Bandwidth(r.Workload.Throughput))
	case r.Given == nil && r.Least.Bytes == 0:
		return "Viable with any amount of DRAM."
	case r.Given == nil:
		return "Viable with enough DRAM; give --dram for T_C and a verdict on yours."
	case r.Optimal:
		return fmt.Sprintf("Viable with %s of DRAM, which reaches the economic optimum.", dram)
	case r.Viable:
		return fmt.Sprintf("Viable with %s of DRAM, but more would be cheaper than the requests that it saves.", dram)
	}
	var short []string
	if r.Given.DRAMTraffic > r.Machine.DRAMBandwidth {
		short = append(short, "the DRAM's bandwidth")
	}
	if r.Given.SSDTraffic > r.SSDBandwidth {
		short = append(short, r.BreakEven.Limit.Phrase())
	}
	return fmt.Sprintf("Not viable with %s of DRAM: its misses run into %s.", dram, units.List(short))
}

func (i Interval) describe(zero, infinite string) string {
	switch {
	case i == 0:
		return "0 s (" + zero + ")"
	case math.IsInf(float64(i), 1):
		return infinite
	}
	return units.Seconds(float64(i))
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	fmt.Fprintf(w, "%s\n\nThreshold\tInterval\tSet by\n", strings.Join(r.Summary(), "\n"))
	fmt.Fprintf(w, "  T_B\t%s\tDRAM bandwidth of %s\n", r.TB.describe("needs no cache", "none is enough"), units.Bandwidth(r.Machine.DRAMBandwidth))
	fmt.Fprintf(w, "  T_S\t%s\tSSD bandwidth of %s, limited by %s\n", r.TS.describe("needs no cache", "none is enough"),
		units.Bandwidth(r.SSDBandwidth), r.BreakEven.Limit.Phrase())
	if r.TC != nil {
		fmt.Fprintf(w, "  T_C\t%s\tDRAM size of %s\n", r.TC.describe("holds no block", "all data fits"), units.DecimalSize(r.Machine.DRAM))
	}
	fmt.Fprintf(w, "  break-even\t%s\tprices\n", r.BreakEven.Interval())
	if r.Least != nil || r.Given != nil {
		fmt.Fprintln(w, "\nDRAM\tIn use\tThreshold\tHit rate\tSSD traffic\tDRAM traffic")
	}
	for i, s := range []*Size{r.Least, r.Best, r.Given} {
		if s != nil {
			fmt.Fprintf(w, "  %s\t%s\t%s\t%.1f%%\t%s\t%s\n", [...]string{"least", "best", "yours"}[i], units.DecimalSize(s.Bytes),
				units.Seconds(float64(s.Threshold)), 100*s.HitRate, units.Bandwidth(s.SSDTraffic), units.Bandwidth(s.DRAMTraffic))
		}
	}
	in := r.BreakEven.Inputs
	fmt.Fprintf(w, "\nWorkload\t%s: %s in blocks of %s, at %s\n", r.Workload.Name,
		units.DecimalSize(r.Workload.Bytes), units.BlockSize(in.Mix.BlockSize), units.Bandwidth(r.Workload.Throughput))
	fmt.Fprintf(w, "Drives\t%d of %s\n", in.Limits.SSDs, in.Drive.Describe())
	fmt.Fprintf(w, "Host\t%s, %s IOPS\nPrices\t%s\n", in.Platform.Name, units.ShortCount(in.Limits.HostIOPS), in.Prices())
	result.WriteRemarks(w, r.Warnings, r.Notes)
}
