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
	// maxPollWait is the longest that a run goes without checking its context.
	maxPollWait = 50 * time.Millisecond
	// stallTimeout is how long a target may leave every request unanswered, and
	// interruptTimeout how long once the user has interrupted.
	stallTimeout     = 2 * time.Minute
	interruptTimeout = 2 * time.Second
	// wakeEarly is how long before a trace's next request sleeping gives way to
	// polling. A request sent over lateLimit after its timestamp counts as late.
	wakeEarly = 200 * time.Microsecond
	lateLimit = time.Millisecond
	// longPause is the wait for a trace's next request from which a run seems to hang.
	longPause = time.Minute
	// maxTimedBytes bounds the bytes in flight of a trace replayed at its timestamps.
	maxTimedBytes = units.GiB

	never = time.Duration(1<<63 - 1)
)

// A piece is an Access in flight. A request may be split into several; the first is
// its lead, and holds the state of the whole request.
type piece struct {
	device.Request
	lead *piece

	began       time.Duration
	bytes       int64
	outstanding int
	failure     error
}

// host is the load generator. It keeps depth requests in flight (closed loop) or, if
// timed, sends a trace's requests at their timestamps (open loop).
type host struct {
	drive    target.Drive
	source   load.Source
	timed    bool
	depth    int
	slowdown float64
	// trimBlocks is set for a target whose trims are synchronous.
	trimBlocks bool

	buffer  [256]load.Access
	pending []load.Access
	spare   []*piece
	probe   zeroProbe
	// tally is nil during the warm-up.
	tally *tally

	// A phase sends up to quota more requests. It stops at deadline if it has sent
	// minRequests, and at cutoff in any case.
	quota, minRequests int64
	deadline, cutoff   time.Duration
	// origin is the wall time of the trace's time 0.
	origin time.Duration
	// pausing is the Span's, and announced the trace's time of which it was last told.
	pausing   func(time.Duration)
	announced time.Duration

	inFlight       int
	bytes          int64
	lastCompletion time.Duration
	sentLate       int64
	err            error
}

func newHost(drive target.Drive, source load.Source, spec *load.Spec, slowdown float64) *host {
	h := &host{drive: drive, source: source, timed: spec.Timed(), depth: spec.Depth, slowdown: slowdown}
	if t, ok := drive.(*target.Target); ok {
		h.trimBlocks = !t.Kind.Served()
	}
	if h.timed {
		h.depth = TimedDepth
	}
	if replay, ok := source.(*load.Replay); ok && h.timed && !replay.Timed() {
		h.depth = 1 // As fio replays a log that has only waits.
	}
	return h
}

// startCounting makes the next phase the counted one.
func (h *host) startCounting(t *tally, spec *load.Spec) {
	if h.tally = t; spec.Trace == "" {
		t.rate = newCompletionRate(h.depth)
	}
}

// phase sends up to n requests, within span, and waits for them all.
func (h *host) phase(ctx context.Context, n int64, span Span) error {
	if h.quota = n; n == 0 || !h.peek() {
		return h.err
	}
	now := h.drive.Clock()
	h.begin(now, span)
	var stop error
	for h.send(now); h.inFlight > 0 || h.quota > 0; h.send(now) {
		if err := h.drive.Poll(h.pollTimeout(now)); err != nil {
			return err
		}
		now = h.drive.Now()
		if stop == nil && ctx.Err() != nil {
			stop, h.quota = ErrInterrupted, 0
		}
		switch silence := now - h.lastCompletion; {
		case h.inFlight == 0:
			h.lastCompletion = now
		case silence > stallTimeout, stop != nil && silence > interruptTimeout:
			return fmt.Errorf("%d requests have had no answer for %v", h.inFlight, silence.Round(time.Second))
		}
	}
	if h.err != nil {
		return h.err
	}
	return stop
}

func (h *host) begin(now time.Duration, span Span) {
	h.origin, h.lastCompletion, h.sentLate = now-h.wall(h.pending[0].At), now, 0
	h.deadline, h.cutoff, h.minRequests, h.pausing = never, never, 0, span.Pausing
	if span.Runtime > 0 && span.Runtime < never/(2*maxStretch) {
		h.deadline, h.cutoff = now+span.Runtime, now+span.Runtime
		if span.Stretch {
			h.minRequests, h.cutoff = int64(h.depth)*settleRounds, now+maxStretch*span.Runtime
		}
	}
	h.minRequests = max(h.minRequests, 1)
	if h.tally != nil {
		h.tally.begin(now, h.drive.Idle())
	}
}

func (h *host) wall(traceTime time.Duration) time.Duration {
	return time.Duration(min(float64(traceTime)*h.slowdown, float64(never/2)))
}

func (h *host) pollTimeout(now time.Duration) time.Duration {
	if h.timed && h.quota > 0 && h.hasRoom() && len(h.pending) > 0 {
		return min(max(h.origin+h.wall(h.pending[0].At)-now-wakeEarly, 0), maxPollWait)
	}
	return maxPollWait
}

func (h *host) hasRoom() bool { return h.inFlight < h.depth && (!h.timed || h.bytes < maxTimedBytes) }

// peek makes pending[0] the next access, and reports whether there is one.
func (h *host) peek() bool {
	if len(h.pending) == 0 {
		n, err := h.source.Read(h.buffer[:])
		if h.pending = h.buffer[:n]; err != nil {
			h.quota = 0
		}
		if err != nil && !errors.Is(err, io.EOF) {
			h.err = err
		}
	}
	return len(h.pending) > 0
}

// send starts every request that may start at now.
func (h *host) send(now time.Duration) {
	if now >= h.cutoff || now >= h.deadline && h.minRequests <= 0 {
		h.quota = 0
	}
	for h.quota > 0 && h.hasRoom() && h.peek() {
		if h.timed {
			late := now - h.origin - h.wall(h.pending[0].At)
			if at := h.pending[0].At; -late > longPause && at != h.announced && h.pausing != nil {
				h.announced = at
				h.pausing(-late)
			}
			if late < 0 {
				return
			}
			if late > lateLimit {
				h.sentLate++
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
	h.minRequests--
	h.inFlight++
	lead := h.piece()
	lead.began, lead.outstanding, lead.failure = now, 0, nil
	for p := lead; ; p = h.piece() {
		a := &h.pending[0]
		h.pending = h.pending[1:]
		p.Op, p.FUA, p.Offset, p.Length, p.lead = a.Op, a.FUA, a.Offset, a.Length, lead
		h.probe.lend(&p.Request)
		lead.bytes = a.Bytes
		lead.outstanding++
		h.bytes += a.Length
		h.drive.Submit(&p.Request)
		if !a.More || !h.peek() {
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
	h.lastCompletion = h.drive.Now()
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
	if lead.outstanding--; lead.outstanding > 0 {
		return
	}
	h.inFlight--
	h.spare = append(h.spare, lead)
	if h.tally != nil {
		h.tally.record(lead.Op, lead.bytes, lead.began, h.lastCompletion, lead.failure)
	}
}

// probeReads is how many of a run's reads are looked at.
const probeReads = 32

// A zeroProbe samples the data of reads, one at a time, to detect a drive that was
// never written and returns zeros.
type zeroProbe struct {
	buffer        []byte
	free          bool
	looked, zeros int
}

func (p *zeroProbe) reset(spec *load.Spec) {
	*p = zeroProbe{buffer: make([]byte, min(max(spec.BlockSize, 64*units.KiB), 4*units.MiB)), free: true}
}

func (p *zeroProbe) lend(r *device.Request) {
	if p.free && r.Op == device.Read && r.Length <= int64(len(p.buffer)) {
		r.Data, p.free = p.buffer[:r.Length], false
	}
}

func (p *zeroProbe) inspect(r *device.Request) {
	if r.Err == nil {
		p.looked++
		if !slices.ContainsFunc(r.Data[:min(len(r.Data), 4096)], func(b byte) bool { return b != 0 }) {
			p.zeros++
		}
	}
	r.Data, p.free = nil, p.looked < probeReads
}
