// Package sim runs a load on a device in virtual time. [Run] does so in two
// phases, the warm-up and the counted requests, and calls its [Hooks] between.
package sim

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// Hooks let the caller watch a run. Each may be nil.
type Hooks struct {
	// Begin and End enclose exactly the counted requests: none is in flight
	// during either. The device's background work may be.
	Begin, End func()
	// Progress is told now and then how many requests are done, warm-up included.
	Progress func(done int64)
}

// Run gives spec's load to dev, whose queue is q. It leaves the result's Target
// and Drive to the caller, and what dev still has to do in the background on q.
func Run(ctx context.Context, q *device.Queue, dev device.Device, spec *load.Spec, hooks Hooks) (result.Run, error) {
	source, err := spec.Open(dev.Size())
	if err != nil {
		return result.Run{}, err
	}
	defer source.Close()
	if spec.Trace == "" && spec.Limit() == 0 {
		return result.Run{}, usage.Errorf("the load has no end; give --ios")
	}
	h := newHost(q, dev, source, spec)
	replay, _ := source.(*load.Replay)
	untimed := h.timed && !replay.Timed()
	if untimed {
		h.timed, h.depth = false, 1 // As fio replays it.
	}
	if err := h.phase(ctx, spec.Warmup, hooks.Progress); err != nil {
		return result.Run{}, err
	}
	warmed := h.done

	h.tally = newTally(spec)
	if hooks.Begin != nil {
		hooks.Begin()
	}
	counted := spec.Limit()
	if counted == 0 {
		counted = math.MaxInt64
	}
	if err := h.phase(ctx, counted, hooks.Progress); err != nil {
		return result.Run{}, err
	}
	if h.done == warmed {
		return result.Run{}, usage.Errorf("--warmup %d leaves nothing to count: the trace has %d requests", spec.Warmup, warmed)
	}
	if hooks.End != nil {
		hooks.End()
	}
	run := h.tally.result(q.Now().Sub(h.began))
	run.Load = spec.Result(dev.Size())
	if replay != nil {
		run.Load.TraceFormat, run.Load.TraceVolume = replay.Format(), strings.Join(spec.TraceVolumes, " ")
	}
	if untimed {
		run.Load.Depth = h.depth
		run.Warnings = append(run.Warnings, "the trace has no times, so it ran at depth 1 with no waits; --iodepth sets another depth")
	}
	run.Warnings = append(run.Warnings, source.Warnings()...)
	if n := h.done - warmed; n < spec.Limit() {
		run.Warnings = append(run.Warnings, fmt.Sprintf("the trace ended after %s of the %s requests to count",
			units.Count(n), units.Count(spec.Limit())))
	}
	return run, nil
}

// tally counts the requests of the counted phase.
type tally struct {
	sides      [device.Trim + 1]*result.Recorder
	errors     int64
	firstError error
	// held counts requests of a timed trace that had to wait in the host.
	held int64
	// pace is there for a synthetic load.
	pace *pace
}

func newTally(spec *load.Spec) *tally {
	t := &tally{}
	for op := range t.sides {
		t.sides[op] = result.NewRecorder()
	}
	if spec.Trace == "" {
		t.pace = &pace{depth: int64(spec.Depth), requests: spec.IOs}
	}
	return t
}

func (t *tally) record(c *command, now, began device.Time) {
	if t.pace != nil {
		t.pace.complete(now.Sub(began))
	}
	if c.failure == nil {
		t.sides[c.op].Record(c.bytes, now.Sub(c.start))
	} else if t.errors++; t.errors == 1 {
		t.firstError = c.failure
	}
}

func (t *tally) result(elapsed time.Duration) result.Run {
	run := result.Run{Kind: result.KindSim, Version: result.RunVersion, Errors: t.errors}
	warn := func(format string, args ...any) { run.Warnings = append(run.Warnings, fmt.Sprintf(format, args...)) }
	if t.pace != nil {
		if steady, ok := t.pace.elapsed(); ok {
			elapsed = steady
		} else if t.pace.depth > 1 && elapsed > 0 {
			warn("%s requests are too few to keep a queue of %d busy, so IOPS reads low; raise --ios",
				units.Count(t.pace.requests), t.pace.depth)
		}
	}
	run.Seconds = elapsed.Seconds()
	run.Read, run.Write = t.sides[device.Read].Side(elapsed), t.sides[device.Write].Side(elapsed)
	if side := t.sides[device.Trim].Side(elapsed); side.IOs > 0 {
		run.Trim = &side
	}
	if side := t.sides[device.Flush].Side(elapsed); side.IOs > 0 {
		run.Flush = &side
	}
	if t.errors > 0 {
		warn("%s requests failed and are left out of the figures; the first: %v", units.Count(t.errors), t.firstError)
	}
	if t.held > 0 {
		warn("the drive fell behind the trace: %s requests waited in the host, and their latency includes that wait",
			units.Count(t.held))
	}
	if elapsed == 0 {
		warn("the requests took no time on the drive's clock, so they have no rate and IOPS is given as 0")
	}
	return run
}

// pace finds how long the requests of a closed loop take with its queue full.
//
// The plain time from first to last request includes the drain, in which the
// queue runs empty and one straggler can be most of a short run. Little's law
// errs the other way, past what a saturated drive can do. So pace takes the
// slope of completions against time while the queue is full. Either end of the
// slope is the mean of depth completions, because requests that start together
// may end together. At depth 1 this is the plain time.
type pace struct {
	depth, requests int64
	done            int64
	// head and tail are sums of times. The start counts as completion 0.
	head, tail float64
}

// span is the number of completions from head to tail. The last one that finds
// the queue full is number requests-depth+1.
func (p *pace) span() int64 { return p.requests - 2*p.depth + 2 }

func (p *pace) complete(at time.Duration) {
	p.done++
	if p.done < p.depth {
		p.head += float64(at)
	} else if p.done >= p.span() && p.done < p.span()+p.depth {
		p.tail += float64(at)
	}
}

// elapsed reports false when the run is too short to have a slope.
func (p *pace) elapsed() (time.Duration, bool) {
	if p.span() < p.depth {
		return 0, false
	}
	each := (p.tail - p.head) / float64(p.depth) / float64(p.span())
	return time.Duration(math.Round(each * float64(p.requests))), each > 0
}
