// Package measure runs loads on a target by the wall clock. [Run] gives one
// load's result.Run, on the drive's clock and with what limited it. A [Plan] is
// a series of runs, and [Cuckoo] is a key-value store used as a load.
package measure

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

const (
	// TimedDepth is the most requests in flight of a trace replayed at its timestamps.
	TimedDepth = 1024
	// A run needs settleRounds times its queue depth in requests to reach a steady
	// state. Below minRounds times, it gets a warning.
	settleRounds, minRounds = 25, 8
	// maxStretch is the most by which Span.Stretch multiplies the runtime.
	maxStretch = 10
)

// ErrInterrupted comes with the result of a run that was cut short.
var ErrInterrupted = errors.New("interrupted")

// A Span bounds the counted part of a run, in wall time.
type Span struct {
	// Runtime is 0 for a load that has an end of its own.
	Runtime time.Duration
	// Stretch lets a run go on, to at most ten times Runtime, until it has
	// enough requests for its depth.
	Stretch bool
	// Pausing, if not nil, is told of each long wait for a trace's next request, as it begins.
	Pausing func(wait time.Duration)
}

// Run gives spec's load to t. When ctx ends, it returns what it has counted
// along with ErrInterrupted.
func Run(ctx context.Context, t *target.Target, spec *load.Spec, span Span) (result.Run, error) {
	source, err := spec.Open(t.Size())
	if err != nil {
		return result.Run{}, err
	}
	defer source.Close()
	h := newHost(t, source, spec, t.Slowdown())
	if err := h.phase(ctx, spec.Warmup, Span{Pausing: span.Pausing}); err != nil {
		return result.Run{}, fmt.Errorf("%s: %w", t.Name, err)
	}
	h.probe.reset(spec)
	w, err := newObserver(ctx, t)
	if err != nil {
		return result.Run{}, err
	}
	h.startCounting(w.tally, spec)
	count := spec.Limit()
	if count == 0 {
		count = math.MaxInt64
	}
	err = h.phase(ctx, count, span)
	switch {
	case err != nil && !errors.Is(err, ErrInterrupted), err != nil && h.tally.requests == 0:
		return result.Run{}, fmt.Errorf("%s: %w", t.Name, err)
	case h.tally.requests == 0:
		return result.Run{}, usage.Errorf("--warmup %d leaves nothing of the trace to count", spec.Warmup)
	}
	run := w.end(ctx, spec.Result(t.Size()))
	if run.Read.IOs > 0 && (run.Emulator == nil || run.Emulator.Inside == nil) {
		run.Warnings = append(run.Warnings, unwrittenWarnings(t, spec.FootprintBytes(t.Size()), h.probe)...)
	}
	run.Warnings = append(append(run.Warnings, h.warnings(run)...), source.Warnings()...)
	if err != nil {
		run.Warnings = append(run.Warnings, "the run was interrupted")
	}
	return run, err
}

// unwrittenWarnings looks for signs, from outside the drive, that reads touched no medium.
func unwrittenWarnings(t *target.Target, footprint int64, p zeroProbe) []string {
	if share := float64(t.Holes(footprint)) / float64(footprint); share > unwrittenShare {
		return []string{fmt.Sprintf("%.0f%% of the file is holes, whose reads touch no drive, so the read figures mean little; %s", 100*share, fillAdvice)}
	}
	if p.zeros*2 > p.looked {
		return []string{fmt.Sprintf("%d of %d blocks looked at were all zeros; if they were never written, their reads touch no flash "+
			"and the read figures mean little; %s", p.zeros, p.looked, fillAdvice)}
	}
	return nil
}

func (h *host) warnings(run result.Run) (warnings []string) {
	requests := h.tally.requests
	if !h.timed && h.depth > 1 && requests < int64(h.depth)*minRounds {
		warnings = append(warnings, fmt.Sprintf("%s requests are too few for a queue of %d to settle, so the figures are rough; raise --runtime or --ios",
			units.Count(requests), h.depth))
	}
	if h.timed && h.depth == 1 {
		warnings = append(warnings, "the trace has no times, so it ran at depth 1 between its waits, if it has any; --iodepth sets another depth")
	} else if h.timed && h.sentLate*100 > requests {
		warnings = append(warnings, fmt.Sprintf("%s requests left over %v after the trace's time, so the load was not the trace's; latency counts from when they left",
			units.Count(h.sentLate), lateLimit))
	}
	if run.Trim != nil && h.trimBlocks {
		warnings = append(warnings, "a trim holds up all other requests to a device or file, as Linux has no asynchronous form of it")
	}
	return warnings
}
