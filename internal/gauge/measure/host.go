package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/gauge/target"
	"flashemu/internal/workload/load"
)

const (
	// tick is the longest that a run goes without a look at its context.
	tick = 50 * time.Millisecond
	// stallLimit is how long a target may leave every request unanswered, and
	// farewell how long once the user has interrupted.
	stallLimit = 2 * time.Minute
	farewell   = 2 * time.Second
	// wakeEarly is how long before a trace's next request sleeping gives way to
	// polling, and behindLimit is how late that request may then leave.
	wakeEarly   = 200 * time.Microsecond
	behindLimit = time.Millisecond
	// maxTimedBytes bounds what a trace at its own times has in flight.
	maxTimedBytes = units.GiB

	never = time.Duration(1<<63 - 1)
)

// A piece is an Access in flight. The first of a request stands for all of it.
type piece struct {
	device.Request
	lead *piece

	began   time.Duration
	bytes   int64
	open    int
	failure error
}

// host keeps depth of a source's requests in flight, or sends them at their times.
type host struct {
	drive    target.Drive
	source   load.Source
	timed    bool
	depth    int
	slowdown float64
	blocking bool

	buffer [256]load.Access
	ahead  []load.Access
	spare  []*piece
	probe  probe
	// tally is nil during the warm-up.
	tally *tally

	// A phase sends up to quota more requests. It stops at deadline if it has
	// sent least, and at cutoff in any case.
	quota, least     int64
	deadline, cutoff time.Duration
	// origin is the wall time of the trace's time 0.
	origin time.Duration

	inFlight  int
	bytes     int64
	completed time.Duration
	behind    int64
	err       error
}

func newHost(drive target.Drive, source load.Source, spec *load.Spec, slowdown float64) *host {
	h := &host{drive: drive, source: source, timed: spec.Timed(), depth: spec.Depth, slowdown: slowdown}
	if t, ok := drive.(*target.Target); ok {
		h.blocking = t.Kind != target.NBD
	}
	if h.timed {
		h.depth = TimedDepth
	}
	return h
}

// count makes the next phase the counted one.
func (h *host) count(t *tally, spec *load.Spec) {
	if h.tally = t; spec.Trace == "" {
		t.slope = newSlope(h.depth)
	}
}

// phase sends up to n requests, within span, and waits for them all.
func (h *host) phase(ctx context.Context, n int64, span Span) error {
	if h.quota = n; n == 0 || !h.more() {
		return h.err
	}
	now := h.drive.Clock()
	h.begin(now, span)
	var stop error
	for h.send(now); h.inFlight > 0 || h.quota > 0; h.send(now) {
		if err := h.drive.Poll(h.patience(now)); err != nil {
			return err
		}
		now = h.drive.Now()
		if stop == nil && ctx.Err() != nil {
			stop, h.quota = ErrInterrupted, 0
		}
		switch silence := now - h.completed; {
		case h.inFlight == 0:
			h.completed = now
		case silence > stallLimit, stop != nil && silence > farewell:
			return fmt.Errorf("%d requests have had no answer for %v", h.inFlight, silence.Round(time.Second))
		}
	}
	if h.err != nil {
		return h.err
	}
	return stop
}

func (h *host) begin(now time.Duration, span Span) {
	h.origin, h.completed, h.behind = now-h.wall(h.ahead[0].At), now, 0
	h.deadline, h.cutoff, h.least = never, never, 0
	if span.Runtime > 0 && span.Runtime < never/(2*mostStretch) {
		h.deadline, h.cutoff = now+span.Runtime, now+span.Runtime
		if span.Stretch {
			h.least, h.cutoff = int64(h.depth)*rounds, now+mostStretch*span.Runtime
		}
	}
	h.least = max(h.least, 1)
	if h.tally != nil {
		h.tally.begin(now, h.drive.Idle())
	}
}

func (h *host) wall(traceTime time.Duration) time.Duration {
	return time.Duration(min(float64(traceTime)*h.slowdown, float64(never/2)))
}

func (h *host) patience(now time.Duration) time.Duration {
	if h.timed && h.quota > 0 && h.hasRoom() && len(h.ahead) > 0 {
		return min(max(h.origin+h.wall(h.ahead[0].At)-now-wakeEarly, 0), tick)
	}
	return tick
}

func (h *host) hasRoom() bool { return h.inFlight < h.depth && (!h.timed || h.bytes < maxTimedBytes) }

// more makes ahead[0] the next access, and reports whether there is one.
func (h *host) more() bool {
	if len(h.ahead) == 0 {
		n, err := h.source.Read(h.buffer[:])
		if h.ahead = h.buffer[:n]; err != nil {
			h.quota = 0
		}
		if err != nil && !errors.Is(err, io.EOF) {
			h.err = err
		}
	}
	return len(h.ahead) > 0
}

// send starts every request that may start at now.
func (h *host) send(now time.Duration) {
	if now >= h.cutoff || now >= h.deadline && h.least <= 0 {
		h.quota = 0
	}
	for h.quota > 0 && h.hasRoom() && h.more() {
		if h.timed {
			late := now - h.origin - h.wall(h.ahead[0].At)
			if late < 0 {
				return
			}
			if late > behindLimit {
				h.behind++
			}
		}
		h.start(now)
	}
	if h.quota == 0 && h.tally != nil {
		h.tally.drain(now, h.drive.Idle())
	}
}

func (h *host) start(now time.Duration) {
	h.quota--
	h.least--
	h.inFlight++
	lead := h.piece()
	lead.began, lead.open, lead.failure = now, 0, nil
	for p := lead; ; p = h.piece() {
		a := &h.ahead[0]
		h.ahead = h.ahead[1:]
		p.Op, p.FUA, p.Offset, p.Length, p.lead = a.Op, a.FUA, a.Offset, a.Length, lead
		h.probe.lend(&p.Request)
		lead.bytes = a.Bytes
		lead.open++
		h.bytes += a.Length
		h.drive.Submit(&p.Request)
		if !a.More || !h.more() {
			return
		}
	}
}

func (h *host) piece() *piece {
	if len(h.spare) == 0 {
		p := new(piece)
		p.Done = func(*device.Request) { h.done(p) }
		return p
	}
	p := h.spare[len(h.spare)-1]
	h.spare = h.spare[:len(h.spare)-1]
	return p
}

func (h *host) done(p *piece) {
	lead := p.lead
	h.completed = h.drive.Now()
	h.bytes -= p.Length
	if p.Data != nil {
		h.probe.inspect(&p.Request)
	}
	if lead.failure == nil && p.Err != nil {
		lead.failure = fmt.Errorf("%v at %d: %w", p.Op, p.Offset, p.Err)
	}
	if p != lead {
		h.spare = append(h.spare, p)
	}
	if lead.open--; lead.open > 0 {
		return
	}
	h.inFlight--
	h.spare = append(h.spare, lead)
	if h.tally != nil {
		h.tally.record(lead.Op, lead.bytes, lead.began, h.completed, lead.failure)
	}
}

// probeReads is how many of a run's reads are looked at.
const probeReads = 32

// A probe lends its buffer to one read at a time, to see if the drive holds data.
type probe struct {
	buffer        []byte
	free          bool
	looked, zeros int
}

func (p *probe) reset(spec *load.Spec) {
	*p = probe{buffer: make([]byte, min(max(spec.BlockSize, 64*units.KiB), 4*units.MiB)), free: true}
}

func (p *probe) lend(r *device.Request) {
	if p.free && r.Op == device.Read && r.Length <= int64(len(p.buffer)) {
		r.Data, p.free = p.buffer[:r.Length], false
	}
}

func (p *probe) inspect(r *device.Request) {
	if r.Err == nil {
		p.looked++
		if !slices.ContainsFunc(r.Data[:min(len(r.Data), 4096)], func(b byte) bool { return b != 0 }) {
			p.zeros++
		}
	}
	r.Data, p.free = nil, p.looked < probeReads
}
