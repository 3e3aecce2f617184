// Package sim runs a load on a device in virtual time. [Run] gives a synthetic load
// or a trace to a host, in two phases: the warm-up and the counted requests. It
// gives each job of a job file to a worker, which behaves as one of fio's does.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

// Hooks let the caller watch a run. Each may be nil.
type Hooks struct {
	// Begin and End enclose the counted requests. None is in flight during
	// either, unless a job's ramp_time has just ended. The device's background
	// work may be.
	Begin, End func()
	// Progress is told now and then the share that is done, or 0 if that is not known.
	Progress func(done float64)
	// Log takes each counted request that succeeds.
	Log *trace.LatencyLog
	// Unsteady says that the device changes over the run, so that the start and the end
	// must count in full. The run's time is then the plain one, and not its pace's.
	Unsteady bool
}

// Run gives spec's load to dev, whose queue is q. It leaves the result's Target
// and Drive to the caller, and what dev still has to do in the background on q.
func Run(ctx context.Context, q *device.Queue, dev device.Device, spec *load.Spec, hooks Hooks) (result.Run, error) {
	for _, hook := range []*func(){&hooks.Begin, &hooks.End} {
		if *hook == nil {
			*hook = func() {}
		}
	}
	if hooks.Progress == nil {
		hooks.Progress = func(float64) {}
	}
	if spec.Job != "" {
		return runJobs(ctx, q, dev, spec, hooks)
	}
	sources, err := spec.OpenEach(dev.Size())
	if err != nil {
		return result.Run{}, err
	}
	defer sources[0].Close() // The others hold nothing.
	if spec.Trace == "" && spec.Limit() == 0 && spec.Runtime == 0 {
		return result.Run{}, usage.Errorf("the load has no end; give --ios or --runtime")
	}
	h := newHost(q, dev, sources, spec)
	progress := func() { hooks.Progress(h.progress(spec)) }
	if err := h.phase(ctx, spec.Warmup, 0, progress); err != nil {
		return result.Run{}, err
	}
	warmed := h.done

	if h.counting, h.log = true, hooks.Log; spec.Trace == "" {
		h.pace = newPace(spec.Depth*len(sources), spec.Runtime)
	}
	hooks.Begin()
	if err := h.phase(ctx, cmp.Or(spec.Limit(), math.MaxInt64), spec.Runtime, progress); err != nil {
		return result.Run{}, err
	}
	if h.done == warmed {
		return result.Run{}, usage.Errorf("--warmup %d leaves nothing to count: the trace has %d requests", spec.Warmup, warmed)
	}
	hooks.End()
	if hooks.Unsteady {
		h.pace = nil
	}
	run := h.result(spec, h.done-warmed)
	if replay, ok := sources[0].(*load.Replay); ok {
		h.describeReplay(&run, replay, spec, h.done-warmed)
	}
	return run, nil
}

func (h *host) progress(spec *load.Spec) (done float64) {
	if limit := spec.Limit(); limit > 0 {
		done = float64(h.done) / float64(limit+spec.Warmup)
	}
	if h.counting && spec.Runtime > 0 {
		done = max(done, float64(h.q.Now().Sub(h.began))/float64(spec.Runtime))
	}
	return done
}

func (h *host) result(spec *load.Spec, counted int64) result.Run {
	var warnings []string
	elapsed := h.q.Now().Sub(h.began)
	if h.pace != nil {
		if steady, ok := h.pace.elapsed(counted); ok {
			elapsed = steady
		} else if h.pace.depth > 1 && elapsed > 0 {
			warnings = append(warnings, fmt.Sprintf("%s requests are too few to keep a queue of %d busy, so IOPS reads low; raise %s",
				units.Count(counted), h.pace.depth, lengthName(spec)))
		}
	}
	var total tally
	for i := range h.lanes {
		total.merge(&h.lanes[i].tally)
	}
	run := total.run(elapsed, warnings)
	run.Load = spec.Result(h.dev.Size())
	if len(h.lanes) > 1 {
		each := run.Load
		each.Depth, each.NumJobs = spec.Depth, 0
		for i := range h.lanes {
			run.Jobs = append(run.Jobs, h.lanes[i].tally.job(fmt.Sprint("job", i), each, elapsed))
		}
	}
	return run
}

func (h *host) describeReplay(run *result.Run, replay *load.Replay, spec *load.Spec, counted int64) {
	warn := func(format string, args ...any) { run.Warnings = append(run.Warnings, fmt.Sprintf(format, args...)) }
	run.Load.TraceFormat, run.Load.TraceVolume = replay.Format(), strings.Join(spec.TraceVolumes, " ")
	if h.held > 0 {
		warn("the drive fell behind the trace: %s requests waited in the host, and their latency includes that wait", units.Count(h.held))
	}
	if h.timed && !h.open {
		if run.Load.Depth = h.depth; replay.Waited() {
			warn("the trace has waits and no times, so it ran at depth 1 between them; --iodepth sets another depth, and ignores them")
		} else {
			warn("the trace has no times, so it ran at depth 1 with no waits; --iodepth sets another depth")
		}
	}
	if !replay.Waited() && (spec.TraceSpeed != 0 || spec.TraceTimeUnit != "") {
		warn("no time passes in the trace, so --trace-speed and --trace-time-unit change nothing")
	}
	run.Warnings = append(run.Warnings, replay.Warnings()...)
	switch {
	case h.timedOut:
	case counted < spec.Limit():
		warn("the trace ended after %s of the %s requests to count", units.Count(counted), units.Count(spec.Limit()))
	case spec.Limit() == 0 && run.Seconds < spec.Runtime.Seconds():
		warn("the trace ended after %s of the --runtime; --trace-loops repeats it", units.Seconds(run.Seconds))
	}
}

const (
	// checkEvery is the number of events between looks at the context.
	checkEvery = 1 << 14
	// maxStill is how many looks in a row may find the clock where it was. A drive
	// has far fewer events than that at one time.
	maxStill = 256
)

var errIdle = errors.New("the drive went idle with requests in flight; this is a bug in its model")

// A watchdog ends a run that was interrupted, or that would never end.
type watchdog struct {
	// needsTime says that only the clock can end the run.
	needsTime bool
	last      device.Time
	still     int
}

func (w *watchdog) check(ctx context.Context, now device.Time) error {
	if w.still++; now != w.last {
		w.last, w.still = now, 0
	}
	if w.needsTime && w.still > maxStill {
		return usage.Errorf("the requests take no time on the drive's clock, as trims and reads of unwritten blocks may, so the runtime would never pass; " +
			"end the load by --ios, or give the job a rate or no time_based")
	}
	return ctx.Err()
}
