package measure

import (
	"context"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
)

const (
	// busyLimit is the share of time spent working, not waiting, above which the
	// client is the bottleneck.
	busyLimit = 0.9
	// overheadLimit is the share of latency that may lie outside an emulator's
	// model. In a closed loop, IOPS is then low by at most as much.
	overheadLimit = 0.1
	// countTolerance is how far an emulator's count of requests or bytes may be from
	// the client's. udev and file systems add a few.
	countTolerance = 0.02
	unwrittenShare = 0.05

	fillAdvice = "fill the target first with flashgauge measure --write --fill"
)

// An observer measures the counted part of a run. It holds the client's tally, and
// the emulator's counters from before it.
type observer struct {
	target *target.Target
	tally  *tally
	before *result.Stat
}

func newObserver(ctx context.Context, t *target.Target) (*observer, error) {
	w := &observer{target: t, tally: newTally(t.Slowdown())}
	if t.Emulator != nil && t.Emulator.Control != "" {
		before, err := t.Emulator.Stat(ctx)
		if err != nil {
			return nil, err
		}
		w.before = &before
	}
	return w, nil
}

func (w *observer) end(ctx context.Context, l result.Load) result.Run {
	run := w.tally.run()
	run.Target, run.Load = w.target.Name, l
	run.Warnings = slices.Concat(w.target.Warnings, run.Warnings)
	if e := w.target.Emulator; e != nil {
		run.Emulator = &result.Emulator{Timing: e.Timing, Slowdown: e.Slowdown}
	}
	if w.before != nil {
		if after, err := w.target.Emulator.Stat(context.WithoutCancel(ctx)); err == nil {
			addEmulatorCounters(&run, *w.before, after)
		}
	}
	findBottleneck(&run, w.tally.busy())
	return run
}

func warn(run *result.Run, format string, args ...any) {
	run.Warnings = append(run.Warnings, fmt.Sprintf(format, args...))
}

func ratio[A, B int64 | float64](a A, b B) float64 {
	if b <= 0 {
		return 0
	}
	return float64(a) / float64(b)
}

// addEmulatorCounters adds what the emulator's counters say of the run.
func addEmulatorCounters(run *result.Run, before, after result.Stat) {
	a, b := after.Serving, before.Serving
	ios := a.Read.IOs + a.Write.IOs - b.Read.IOs - b.Write.IOs
	bytes := a.Read.Bytes + a.Write.Bytes - b.Read.Bytes - b.Write.Bytes
	inside := &result.Inside{
		LatenessUS:         1e6 * ratio(a.LateSeconds-b.LateSeconds, a.Replies-b.Replies) / run.Emulator.Slowdown,
		RetriesPerRead:     ratio(after.ReadRetries-before.ReadRetries, after.FlashReads-before.FlashReads),
		WriteAmplification: ratio(after.FlashBytesWritten-before.FlashBytesWritten, after.HostBytesWritten-before.HostBytesWritten),
		MeanEraseCount:     after.EraseCount.Mean,
	}
	run.Emulator.Inside = inside
	if math.Abs(ratio(ios, run.Read.IOs+run.Write.IOs)-1) <= countTolerance {
		inside.ModelledUS = 1e6 * ratio(a.Read.Seconds+a.Write.Seconds-b.Read.Seconds-b.Write.Seconds, ios)
	}
	switch share := ratio(bytes, run.Read.Bytes+run.Write.Bytes); {
	case run.Load.Trace != "" || run.Read.IOs+run.Write.IOs == 0: // A trace's bytes count before alignment.
	case share > 1+2*countTolerance:
		warn(run, "the drive moved %s more bytes than this load, so something else was using it", units.Percent(share-1))
	case share < 1-2*countTolerance:
		warn(run, "only %s of this load's bytes reached the emulator", units.Percent(share))
	}
	if share := ratio(after.UnwrittenBytesRead-before.UnwrittenBytesRead, after.HostBytesRead-before.HostBytesRead); share > unwrittenShare {
		warn(run, "%.0f%% of the reads were of blocks never written, which touch no flash, so the read figures mean little; "+
			"serve with --precondition fill, or %s", 100*share, fillAdvice)
	}
}

// MeanLatency is that of a run's reads and writes together, in microseconds.
func MeanLatency(run result.Run) float64 {
	return ratio(float64(run.Read.IOs)*run.Read.Latency.Mean+float64(run.Write.IOs)*run.Write.Latency.Mean, run.Read.IOs+run.Write.IOs)
}

// findBottleneck names what limited run, and warns if that is not the drive.
func findBottleneck(run *result.Run, busy float64) {
	e := run.Emulator
	timed := run.Load.Depth == 0
	run.Limit = result.LimitTarget
	if busy > busyLimit && !timed {
		run.Limit = result.LimitClient
	}
	switch {
	case e != nil && e.Timing == "off":
		warn(run, "the emulator runs with --timing off, so this measures its transport and not flash")
		if run.Limit == result.LimitTarget {
			run.Limit = result.LimitTransport
		}
	case e != nil && e.Inside != nil && e.Inside.ModelledUS > 0:
		compareWithModel(run)
	case e != nil && e.Inside != nil:
		if share := ratio(e.Inside.LatenessUS, MeanLatency(*run)); share > overheadLimit {
			run.Limit = result.LimitLateness
			warn(run, "the emulator's replies were late by %s of the latency; serve with a greater --slowdown", units.Percent(min(share, 1)))
		}
	case e != nil:
		warn(run, "the emulator's control socket is out of reach, so its transport cannot be told from its flash; give --control")
	}
	switch {
	case run.Limit == result.LimitClient:
		warn(run, "flashgauge was busy %.0f%% of the time on its one thread, so the target may do more", 100*busy)
	case timed:
		run.Limit = result.LimitTrace
	}
}

// compareWithModel names the bottleneck by comparing the measured latency with the
// emulator's modelled latency.
func compareWithModel(run *result.Run) {
	inside, measured := run.Emulator.Inside, MeanLatency(*run)
	outside := measured - inside.ModelledUS
	if -outside > overheadLimit*inside.ModelledUS {
		warn(run, "the flash took %s, but replies came early and the mean latency is %s, so the drive looks faster than it is; "+
			"serve with --compensate off, a shorter one, or a greater --slowdown", units.Micros(inside.ModelledUS), units.Micros(measured))
	}
	if outside <= overheadLimit*measured {
		run.Limit = result.LimitDrive
		return
	}
	cause := "the transport"
	switch {
	case run.Limit == result.LimitClient:
		cause = "flashgauge"
	case inside.LatenessUS > outside/2:
		run.Limit, cause = result.LimitLateness, "the emulator's lateness"
	default:
		run.Limit = result.LimitTransport
	}
	// Suggest a slowdown. Queueing in front of the emulator inflates outside, and
	// vanishes once the model is the bottleneck, so the factor is capped.
	factor := min(outside/inside.ModelledUS/(overheadLimit/2), 20)
	warn(run, "the flash took %s of a mean latency of %s, and the rest is mostly %s; for the drive alone, serve with --slowdown %.0f or use flashemu sim",
		units.Micros(inside.ModelledUS), units.Micros(measured), cause, math.Ceil(factor*run.Emulator.Slowdown))
}
