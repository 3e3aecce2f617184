package sim

import (
	"context"
	"errors"
	"io"
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

const (
	// maxPieces and maxBytes bound what a trace has in flight, and so the
	// memory of a drive that cannot keep up with it.
	maxPieces = load.MaxDepth
	maxBytes  = units.GiB

	batchSize = 256
)

// A command is one piece of a request on its way through the device. The first
// piece also stands for the whole request.
type command struct {
	device.Request
	first *command
	lane  *lane
	// weight is what the piece adds to the bytes in flight.
	weight int64

	outcome
	pending int
}

// A lane is one job's requests. Only --numjobs makes more than one.
type lane struct {
	source     load.Source
	batch      [batchSize]load.Access
	next, have int
	// requests counts those in flight.
	requests int
	tally    tally
}

// host issues its lanes' requests, whenever fewer than depth of a lane's are in
// flight and, if timed, their time has come.
type host struct {
	q     *device.Queue
	dev   device.Device
	lanes []lane
	depth int
	// In an open loop, depth is no bound and latency counts from the trace's time.
	timed, open bool

	offsets [batchSize]int64
	free    []*command

	// left is how many requests the phase has still to issue, before deadline.
	left                    int64
	deadline                device.Time
	timedOut                bool
	requests, pieces, bytes int64
	done                    int64
	err                     error
	// began is when the phase issued its first request, and origin is where
	// that puts a trace's time 0.
	began, origin device.Time
	// waiting says that the next arrival is on the queue.
	waiting bool

	// counting is false during the warm-up, which has no use for the rest.
	counting bool
	// held counts requests of an open loop that had to wait in the host.
	held int64
	// pace is there for a synthetic load.
	pace *pace
	log  *trace.LatencyLog
}

func newHost(q *device.Queue, dev device.Device, sources []load.Source, spec *load.Spec) *host {
	h := &host{q: q, dev: dev, lanes: make([]lane, len(sources)), timed: spec.Timed(), depth: spec.Depth}
	for i, source := range sources {
		h.lanes[i].source = source
	}
	if h.open = h.timed && sources[0].(*load.Replay).Timed(); h.open {
		h.depth = math.MaxInt
	} else if h.timed {
		h.depth = 1 // As fio replays a log that has no times.
	}
	return h
}

// phase issues up to n requests, within runtime unless that is 0, and waits for them all.
func (h *host) phase(ctx context.Context, n int64, runtime time.Duration, progress func()) error {
	first := &h.lanes[0]
	if h.left = n; n == 0 || !h.peek(first) {
		return h.err
	}
	h.began, h.deadline = h.q.Now(), device.Never
	if h.timed {
		// A trace keeps its gap across the end of the warm-up, unless
		// draining the warm-up took longer.
		at := first.batch[first.next].At
		if h.done > 0 {
			h.began = max(h.began, h.origin.Add(at))
		}
		h.origin = h.began.Add(-at)
	}
	if runtime > 0 {
		h.deadline = h.began.Add(runtime)
	}
	for i := range h.lanes {
		h.issue(&h.lanes[i])
	}
	watch := watchdog{needsTime: n == math.MaxInt64 && h.pace != nil}
	for step := 0; h.err == nil && (h.requests > 0 || h.waiting); step++ {
		if step%checkEvery == 0 {
			if h.err = watch.check(ctx, h.q.Now()); h.err != nil {
				break
			}
			progress()
		}
		if !h.q.Step() {
			h.err = errIdle
		}
	}
	h.left = 0
	return h.err
}

// peek makes l.batch[l.next] the next access, and reports whether there is one.
func (h *host) peek(l *lane) bool { return l.next < l.have || h.refill(l) }

func (h *host) refill(l *lane) bool {
	var err error
	l.next = 0
	if l.have, err = l.source.Read(l.batch[:]); err != nil {
		h.left = 0
		if !errors.Is(err, io.EOF) {
			h.err = err
		}
	}
	if dev, ok := h.dev.(private.Prefetcher); ok {
		for i := range l.have {
			h.offsets[i] = l.batch[i].Offset
		}
		dev.Prefetch(h.offsets[:l.have])
	}
	return err == nil
}

// Fire is the arrival of a timed request.
func (h *host) Fire() {
	h.waiting = false
	h.issue(&h.lanes[0])
}

// issue starts every request of a lane that may start now.
func (h *host) issue(l *lane) {
	for h.left > 0 && h.pieces < maxPieces && l.requests < h.depth && h.peek(l) {
		start := h.q.Now()
		if h.timed {
			if at := h.origin.Add(l.batch[l.next].At); h.open || at > start {
				start = at
			}
		}
		if start >= h.deadline {
			h.left, h.timedOut = 0, true
		} else if h.timed && !h.due(start) {
			return
		} else {
			h.submit(l, start)
		}
	}
}

// due reports whether a timed request may start now. If not, its arrival or a
// completion calls issue again.
func (h *host) due(start device.Time) bool {
	switch now := h.q.Now(); {
	case start > now:
		if !h.waiting {
			h.waiting = true
			h.q.At(start, h)
		}
		return false
	case h.waiting || h.bytes >= maxBytes:
		return false
	case start < now && h.counting:
		h.held++
	}
	return true
}

func (h *host) submit(l *lane, start device.Time) {
	h.left--
	l.requests++
	h.requests++
	first := h.command()
	first.lane, first.pending = l, 0
	first.outcome = outcome{op: l.batch[l.next].Op, offset: l.batch[l.next].Offset, start: start}
	for c := first; ; c = h.command() {
		a := &l.batch[l.next]
		l.next++
		c.Op, c.FUA, c.Offset, c.Length, c.Err = a.Op, a.FUA, a.Offset, a.Length, nil
		c.first, c.weight = first, 0
		if a.Op <= device.Write {
			c.weight = a.Length
		}
		first.bytes = a.Bytes
		first.pending++
		h.pieces++
		h.bytes += c.weight
		h.dev.Submit(&c.Request)
		if !a.More || !h.peek(l) {
			return
		}
	}
}

func (h *host) command() *command {
	if n := len(h.free) - 1; n >= 0 {
		c := h.free[n]
		h.free = h.free[:n]
		return c
	}
	c := &command{}
	c.Done = func(*device.Request) { h.complete(c) }
	return c
}

func (h *host) complete(c *command) {
	first, l := c.first, c.first.lane
	h.pieces--
	h.bytes -= c.weight
	if c.Err != nil && first.failure == nil {
		first.failure = c.Err
	}
	if c != first {
		h.free = append(h.free, c)
	}
	if first.pending--; first.pending == 0 {
		if now := h.q.Now(); h.counting {
			l.tally.record(&first.outcome, now, h.began, h.log)
			if h.pace != nil {
				h.pace.complete(now.Sub(h.began), h.left > 0)
			}
		}
		l.requests--
		h.free = append(h.free, first)
		h.requests--
		h.done++
	}
	h.issue(l)
}
