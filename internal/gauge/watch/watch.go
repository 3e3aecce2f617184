// Package watch follows a drive that others are loading, and adds no load. A
// [Source] gives running totals, and two of those make a [Reading].
package watch

import (
	"context"
	"fmt"
	"io"
	"time"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// Kind and Version identify a Reading's JSON.
const (
	Kind    = "watch"
	Version = 1
)

// A Reading is what a drive did in one interval, on the drive's clock.
type Reading struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Target  string `json:"target"`
	// Elapsed is the wall time since watching began.
	Elapsed float64 `json:"elapsed_seconds"`
	Seconds float64 `json:"seconds"`
	Read    Flow    `json:"read"`
	Write   Flow    `json:"write"`
	Flush   Flow    `json:"flush"`
	// InFlight is the mean number of requests under way.
	InFlight float64 `json:"in_flight"`
	Slowdown float64 `json:"slowdown"`

	// BreakEven is the interval at the drive's peak, and is there only if the
	// peak is known. PeakShare is there if the requests were of about its size.
	BreakEven float64 `json:"break_even_seconds,omitempty"`
	PeakShare float64 `json:"share_of_peak,omitempty"`
	// AtMost is the break-even interval for this reading's mean request size, taking
	// the observed IOPS as the peak. The real peak may be far higher, so this is an
	// upper bound.
	AtMost float64 `json:"break_even_at_most_seconds,omitempty"`
}

// A Flow is the reads, the writes or the flushes of a Reading.
type Flow struct {
	IOs            int64   `json:"ios"`
	Bytes          int64   `json:"bytes"`
	IOPS           float64 `json:"iops"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	// Counted is there if IOs is an estimate. It is the kernel's count, which takes
	// some flushes for writes.
	Counted int64 `json:"ios_with_flushes,omitempty"`
	Latency struct {
		Mean float64 `json:"mean"`
		// Coarse says that the counter's steps leave Mean uncertain by over 10%.
		Coarse bool `json:"coarse,omitempty"`
	} `json:"latency_us"`
}

// Costs turn IOPS into a break-even interval.
type Costs struct {
	// Inputs has the prices. Peak is the result for the drive's peak, or nil.
	Inputs breakeven.Inputs
	Peak   *breakeven.Result
}

// Follow calls show with a Reading every interval, until ctx ends or it has
// shown count of them. A count of 0 is no limit.
func Follow(ctx context.Context, s *Source, costs Costs, interval time.Duration, count int64, show func(Reading) error) error {
	first, err := s.sample(ctx)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for last, shown := first, int64(0); count == 0 || shown < count; shown++ {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		next, err := s.sample(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil:
			return err
		case next.seconds <= last.seconds || next.read.IOs < last.read.IOs || next.write.IOs < last.write.IOs:
			return fmt.Errorf("the counters of %s ran backwards, so it is another drive now; watch it again", s.Name)
		}
		r := s.between(last, next)
		r.Elapsed, last = next.seconds-first.seconds, next
		costs.price(&r)
		if err := show(r); err != nil {
			return err
		}
	}
	return nil
}

func (s *Source) between(from, to totals) Reading {
	r := Reading{Kind: Kind, Version: Version, Target: s.Name, Seconds: (to.seconds - from.seconds) / s.Slowdown, Slowdown: s.Slowdown}
	flow := func(t result.Totals) Flow {
		f := Flow{IOs: t.IOs, Bytes: t.Bytes, IOPS: float64(t.IOs) / r.Seconds, BytesPerSecond: float64(t.Bytes) / r.Seconds}
		if t.IOs > 0 {
			f.Latency.Mean, f.Latency.Coarse = 1e6*t.Seconds/float64(t.IOs), t.Seconds < 10*s.step
		}
		return f
	}
	reads, counted := since(from.read, to.read), since(from.write, to.write)
	writes, flushes := counted, result.Totals{IOs: to.flushes.ios - from.flushes.ios}
	if s.block > 0 {
		writes, flushes = separateFlushes(counted, from.flushes, to.flushes, s.block)
	}
	r.Read, r.Write, r.Flush, r.InFlight = flow(reads), flow(writes), flow(flushes), (reads.Seconds+counted.Seconds)/r.Seconds
	if s.block > 0 && flushes.IOs > 0 {
		r.Write.Counted = counted.IOs
	}
	return r
}

func since(from, to result.Totals) result.Totals {
	return result.Totals{IOs: to.IOs - from.IOs, Bytes: to.Bytes - from.Bytes, Seconds: to.Seconds - from.Seconds}
}

func (c Costs) price(r *Reading) {
	iops, ios := r.Read.IOPS+r.Write.IOPS, r.Read.IOs+r.Write.IOs
	known := c.Peak != nil && !c.Peak.Inputs.Drive.Light
	if known {
		r.BreakEven = c.Peak.Seconds
	}
	if ios == 0 {
		return
	}
	in := c.Inputs.WithIOPS(iops)
	in.Mix.BlockSize = (r.Read.Bytes + r.Write.Bytes) / ios
	if bound, err := breakeven.Compute(in); err == nil { // Flushes alone have no size.
		r.AtMost = bound.Seconds
	}
	if known {
		if size := c.Peak.Inputs.Mix.BlockSize; in.Mix.BlockSize <= 2*size && 2*in.Mix.BlockSize >= size {
			r.PeakShare = iops / c.Peak.Inputs.Drive.PeakIOPS
		}
	}
}

// Lines come one by one, so their columns have fixed widths.
const row = "%7s  %9s %11s %9s  %10s %11s %9s  %9s  %9s  %s\n"

// WriteHeader says what is watched, and names the columns of Reading.WriteLine.
func WriteHeader(w io.Writer, s *Source, c Costs) {
	fmt.Fprintf(w, "Watching %s.\n", s.Description)
	if s.Slowdown != 1 {
		fmt.Fprintf(w, "The emulator runs with --slowdown %g. Times and rates are scaled back to the drive's own clock.\n", s.Slowdown)
	}
	if c.Peak == nil {
		fmt.Fprintln(w, "A load's IOPS is not the drive's peak, so break-even is only an upper bound; --measured or --iops gives the peak.")
	} else {
		fmt.Fprintf(w, "Peak: %s.\n", c.Peak.Inputs.Drive.Describe())
	}
	fmt.Fprintf(w, "Prices: %s.\n\n", c.Inputs.Prices())
	fmt.Fprintf(w, row, "time", "read IOPS", "bandwidth", "latency", "write IOPS", "bandwidth", "latency", "flushes/s", "in flight", "break-even")
}

// WriteLine prints r for people.
func (r Reading) WriteLine(w io.Writer, c Costs) {
	cells := []any{units.Number(r.Elapsed) + " s"}
	if r.Elapsed >= 100 {
		cells[0] = fmt.Sprintf("%.0f s", r.Elapsed)
	}
	for _, f := range []Flow{r.Read, r.Write} {
		latency := units.Micros(f.Latency.Mean)
		switch {
		case f.IOs == 0 || f.Latency.Coarse && f.Latency.Mean == 0:
			latency = "-"
		case f.Latency.Coarse:
			latency = "~" + latency
		}
		iops := units.ShortCount(f.IOPS)
		if 20*r.Flush.IOs > f.Counted && f.Counted > 0 { // Fewer flushes cannot change the figure much.
			iops = "~" + iops
		}
		cells = append(cells, iops, units.Size(int64(f.BytesPerSecond))+"/s", latency)
	}
	interval := "-"
	switch {
	case c.Peak != nil && r.PeakShare > 0:
		interval = fmt.Sprintf("%s (load is %s of peak)", c.Peak.Interval(), units.Percent(r.PeakShare))
	case c.Peak != nil:
		interval = c.Peak.Interval()
	case r.AtMost > 0:
		interval = fmt.Sprintf("at most %s for %s", units.Seconds(r.AtMost), units.Size((r.Read.Bytes+r.Write.Bytes)/(r.Read.IOs+r.Write.IOs)))
	}
	fmt.Fprintf(w, row, append(cells, units.ShortCount(r.Flush.IOPS), fmt.Sprintf("%.2f", r.InFlight), interval)...)
}
