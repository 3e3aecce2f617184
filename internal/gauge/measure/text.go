package measure

import (
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

var limitPhrases = map[string]string{
	result.LimitDrive:     "the emulated flash",
	result.LimitTarget:    "the target, and not flashgauge",
	result.LimitClient:    "flashgauge itself",
	result.LimitTransport: "the emulator's transport",
	result.LimitLateness:  "the emulator's lateness",
	result.LimitTrace:     "the trace's own times",
}

// WriteRun prints one run for people, with tabs between columns.
func WriteRun(w io.Writer, run result.Run) {
	run.WriteText(w)
	if run.Cuckoo != nil {
		writeCuckoo(w, run.Cuckoo)
	}
	fmt.Fprintf(w, "\nLimit: %s.\n", limitPhrases[run.Limit])
	writeClock(w, run)
}

func writeClock(w io.Writer, run result.Run) {
	if e := run.Emulator; e != nil && e.Slowdown != 1 {
		fmt.Fprintf(w, "The emulator runs with --slowdown %g. Times and rates are scaled back to the drive's own clock.\n", e.Slowdown)
	}
}

// WriteSweep prints runs of one target for people, a line each.
func WriteSweep(w io.Writer, runs []result.Run) {
	fmt.Fprintf(w, "%s\n\nload\tdepth\tIOPS\tbandwidth\tmean\tp99\tlimit\n", runs[0].Target)
	for _, run := range runs {
		fmt.Fprintf(w, "%s\t%d\t%s\t%s/s\t%s\t%s\t%s\n", resultfile.Pattern(run), run.Load.Depth,
			units.Count(int64(math.Round(resultfile.IOPS(run)))), units.Size(int64(run.Read.BytesPerSecond+run.Write.BytesPerSecond)),
			units.Micros(MeanLatency(run)), units.Micros(max(run.Read.Latency.P99, run.Write.Latency.P99)), run.Limit)
	}
	fmt.Fprintln(w)
	writeClock(w, runs[0])
}

func writeCuckoo(w io.Writer, c *result.Cuckoo) {
	n := units.Number
	fmt.Fprintf(w, "\ntable\t%s buckets of %d items of %d bytes, new keys to the %s bucket; log of %s\n",
		units.Count(c.Buckets), c.ItemsPerBucket, c.ItemBytes, c.Placement, units.Size(c.LogBytes))
	fmt.Fprintf(w, "load factor\t%.3f, and %.3f at the end\n", c.LoadFactor, c.FinalLoadFactor)
	fmt.Fprintf(w, "checked\t%s keys: %s lost, %s wrong values\n", units.Count(c.Keys), units.Count(c.LostKeys), units.Count(c.WrongValues))
	fmt.Fprintf(w, "operations\t%s a second, %s blocks moved for each\n", units.ShortCount(c.OpsPerSecond), n(c.IOsPerOp))
	if c.Gets > 0 {
		fmt.Fprintf(w, "GET\t%s, of which the log answered %s; mean %s, p99 %s\n", units.Count(c.Gets), units.Count(c.LogHits),
			units.Micros(c.GetLatency.Mean), units.Micros(c.GetLatency.P99))
		fmt.Fprintf(w, "  reads per lookup\t%.3f (the model of Zhang et al. takes 1.5)\n", c.ReadsPerLookup)
	}
	if c.Puts > 0 {
		fmt.Fprintf(w, "PUT\t%s, with %s inserts, %s moves and %s commits; mean %s, p99 %s\n", units.Count(c.Puts), units.Count(c.Inserts),
			units.Count(c.Moves), units.Count(c.Commits), units.Micros(c.PutLatency.Mean), units.Micros(c.PutLatency.P99))
		fmt.Fprintf(w, "  blocks per PUT\t%s read, %s written (%s of them to the log)\n", n(c.ReadsPerPut), n(c.WritesPerPut), n(c.LogWritesPerPut))
	}
}

var numbers = regexp.MustCompile(`[\d.,]+( ?[nµm]?s\b)?`)

// Warnings gives the runs' warnings. Of those that differ only in their figures
// it keeps the first, under the name of its run.
func Warnings(runs []result.Run) (warnings []string) {
	var seen []string
	for _, run := range runs {
		for _, warning := range run.Warnings {
			form := numbers.ReplaceAllString(warning, "")
			if slices.Contains(seen, form) {
				continue
			}
			seen = append(seen, form)
			if len(runs) > 1 {
				warning = resultfile.Describe(run) + ": " + warning
			}
			warnings = append(warnings, warning)
		}
	}
	return warnings
}
