package sim

import (
	"context"
	"errors"
	"io"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/workload/load"
)

const (
	// maxPieces and maxBytes bound what a trace has in flight, and so the
	// memory of a drive that cannot keep up with it.
	maxPieces = load.MaxDepth
	maxBytes  = units.GiB

	batchSize = 256
	// checkEvery is the number of events between looks at the context.
	checkEvery = 1 << 14
)

// A command is one piece of a request on its way through the device. The first
// piece also stands for the whole request.
type command struct {
	device.Request
	first *command
	// weight is what the piece adds to the bytes in flight.
	weight int64

	op      device.Op
	start   device.Time
	bytes   int64
	pending int
	failure error
}

// host issues a source's requests: at their times, or whenever fewer than depth
// are in flight.
type host struct {
	q      *device.Queue
	dev    device.Device
	source load.Source
	timed  bool
	depth  int

	batch      [batchSize]load.Access
	offsets    [batchSize]int64
	next, have int
	free       []*command

	// left is how many requests the phase has still to issue.
	left                    int64
	requests, pieces, bytes int64
	done                    int64
	err                     error
	// began is when the phase issued its first request, and origin is where
	// that puts a trace's time 0.
	began, origin device.Time
	// waiting says that the next arrival is on the queue.
	waiting bool
	// tally is nil during the warm-up.
	tally *tally
}

func newHost(q *device.Queue, dev device.Device, source load.Source, spec *load.Spec) *host {
	return &host{q: q, dev: dev, source: source, timed: spec.Timed(), depth: spec.Depth}
}

// phase issues up to n requests and waits for them all.
func (h *host) phase(ctx context.Context, n int64, progress func(int64)) error {
	h.left = n
	if n == 0 || !h.peek() {
		return h.err
	}
	h.began = h.q.Now()
	if h.timed {
		// A trace keeps its gap across the end of the warm-up, unless
		// draining the warm-up took longer.
		at := h.batch[h.next].At
		if h.done > 0 {
			h.began = max(h.began, h.origin.Add(at))
		}
		h.origin = h.began.Add(-at)
	}
	h.issue()
	for step := 0; h.err == nil && (h.requests > 0 || h.waiting); step++ {
		if step%checkEvery == 0 {
			if h.err = ctx.Err(); h.err != nil {
				break
			}
			if progress != nil {
				progress(h.done)
			}
		}
		if !h.q.Step() {
			h.err = errors.New("the drive went idle with requests in flight; this is a bug in its model")
		}
	}
	h.left = 0
	return h.err
}

// peek makes batch[next] the next access, and reports whether there is one.
func (h *host) peek() bool { return h.next < h.have || h.refill() }

func (h *host) refill() bool {
	var err error
	h.next = 0
	if h.have, err = h.source.Read(h.batch[:]); err != nil {
		h.left = 0
		if !errors.Is(err, io.EOF) {
			h.err = err
		}
	}
	if dev, ok := h.dev.(private.Owner[private.Drive]); ok {
		for i := range h.have {
			h.offsets[i] = h.batch[i].Offset
		}
		private.Of(dev).Prefetch(h.offsets[:h.have])
	}
	return err == nil
}

// Fire is the arrival of a timed request.
func (h *host) Fire() {
	h.waiting = false
	h.issue()
}

// issue starts every request that may start now.
func (h *host) issue() {
	for h.left > 0 && h.pieces < maxPieces && (h.timed || h.requests < int64(h.depth)) && h.peek() {
		start := h.q.Now()
		if h.timed {
			start = h.origin.Add(h.batch[h.next].At)
			if !h.due(start) {
				return
			}
		}
		h.submit(start)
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
	case start < now && h.tally != nil:
		h.tally.held++
	}
	return true
}

func (h *host) submit(start device.Time) {
	h.left--
	h.requests++
	first := h.command()
	first.op, first.start, first.pending, first.failure = h.batch[h.next].Op, start, 0, nil
	for c := first; ; c = h.command() {
		a := &h.batch[h.next]
		h.next++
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
		if !a.More || !h.peek() {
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
	first := c.first
	h.pieces--
	h.bytes -= c.weight
	if c.Err != nil && first.failure == nil {
		first.failure = c.Err
	}
	if c != first {
		h.free = append(h.free, c)
	}
	if first.pending--; first.pending == 0 {
		if h.tally != nil {
			h.tally.record(first, h.q.Now(), h.began)
		}
		h.free = append(h.free, first)
		h.requests--
		h.done++
	}
	h.issue()
}
