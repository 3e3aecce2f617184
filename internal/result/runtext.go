package result

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"flashemu/internal/base/units"
)

// WriteText prints r for people, with tabs between columns. It leaves out Drive
// and Warnings, which the command prints and logs.
func (r *Run) WriteText(w io.Writer) {
	if r.Target != "" {
		fmt.Fprintf(w, "target\t%s\n", r.Target)
	}
	fmt.Fprintf(w, "load\t%s\n", r.Load.describe())
	clock := ""
	if r.Kind == KindSim {
		clock = " on the drive's clock"
	}
	fmt.Fprintf(w, "time\t%s%s\n", roundedMicros(r.Seconds*1e6), clock)
	if r.Errors > 0 {
		fmt.Fprintf(w, "failed\t%s requests, left out below\n", units.Count(r.Errors))
	}
	fmt.Fprintln(w, "\n\trequests\tIOPS\tbandwidth\tmean\tp50\tp90\tp99\tp99.9\tmax")
	writeSides(w, "", &r.Read, &r.Write, r.Trim, r.Flush)
	if len(r.Jobs) < 2 {
		return
	}
	for _, job := range r.Jobs {
		writeSides(w, job.Name+": ", &job.Read, &job.Write, job.Trim, job.Flush)
	}
	if r.Load.Job == "" {
		return
	}
	fmt.Fprintln(w, "\njob\tfrom\tfor\tload")
	for _, job := range r.Jobs {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", job.Name, roundedMicros(job.StartSeconds*1e6), roundedMicros(job.Seconds*1e6), job.Load.describe())
	}
}

// writeSides prints a row for each of the reads, writes, trims and flushes that there were.
func writeSides(w io.Writer, prefix string, sides ...*Side) {
	for i, side := range sides {
		if side == nil || side.IOs == 0 {
			continue
		}
		iops := units.Count(int64(math.Round(side.IOPS)))
		if side.IOPS < 100 {
			iops = strconv.FormatFloat(side.IOPS, 'g', 3, 64)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s/s", prefix+[...]string{"read", "write", "trim", "flush"}[i],
			units.Count(side.IOs), iops, units.Size(int64(side.BytesPerSecond)))
		l := side.Latency
		for _, us := range []float64{l.Mean, l.P50, l.P90, l.P99, l.P999, l.Max} {
			fmt.Fprintf(w, "\t%s", roundedMicros(us))
		}
		fmt.Fprintln(w)
	}
}

func (l Load) describe() string {
	var parts []string
	if l.Job != "" {
		if parts = append(parts, "job file "+l.Job); l.RW == "" {
			return parts[0]
		}
	}
	if l.Trace != "" {
		parts = append(parts, strings.TrimSpace(l.TraceFormat+" trace "+l.Trace))
		if l.TraceVolume != "" {
			parts = append(parts, "volume "+l.TraceVolume)
		}
	} else if l.BlockSize == 0 {
		parts = append(parts, l.RW+" of several sizes")
	} else {
		parts = append(parts, l.RW+" of "+units.ExactSize(l.BlockSize))
	}
	if l.RW == "randrw" || l.RW == "rw" {
		parts = append(parts, fmt.Sprintf("%g%% reads", l.ReadMix))
	}
	if l.Depth > 0 {
		parts = append(parts, fmt.Sprintf("depth %d", l.Depth))
	} else if l.Job == "" {
		parts = append(parts, "at its own times")
	}
	if l.NumJobs > 1 {
		parts[len(parts)-1] += fmt.Sprintf(" over %d jobs", l.NumJobs)
	}
	if l.TraceSpeed != 0 {
		parts = append(parts, fmt.Sprintf("%g times as fast", l.TraceSpeed))
	}
	if l.TraceLoops > 1 {
		parts = append(parts, fmt.Sprintf("%d loops", l.TraceLoops))
	}
	if l.Dist != "" {
		parts = append(parts, l.Dist)
	}
	if l.SequentialPercent > 0 {
		parts = append(parts, fmt.Sprintf("%.3g%% sequential", l.SequentialPercent))
	}
	if l.Synced {
		parts = append(parts, "synced")
	}
	if l.Offset > 0 {
		parts = append(parts, fmt.Sprintf("%.3g%% of the drive from %s", 100*l.Footprint, units.Size(l.Offset)))
	} else if l.Footprint > 0 && l.Footprint < 1 {
		parts = append(parts, fmt.Sprintf("first %.3g%% of the drive", 100*l.Footprint))
	}
	return strings.Join(parts, ", ")
}

// roundedMicros prints a time to three digits, in the unit that suits it.
func roundedMicros(us float64) string {
	switch {
	case us < 999.5:
		return fmt.Sprintf("%.3g µs", us)
	case us < 999.5e3:
		return fmt.Sprintf("%.3g ms", us/1e3)
	case us < 999.5e6:
		return fmt.Sprintf("%.3g s", us/1e6)
	}
	return (time.Duration(math.Round(us/1e6)) * time.Second).String()
}
