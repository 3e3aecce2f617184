package load

import (
	"errors"
	"fmt"
	"io"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/trace"
)

// maxCached is the most accesses (40 bytes each) that a looping trace keeps in
// memory. A longer one is parsed again on each round.
const maxCached = 1 << 21

func (s *Spec) validateTrace() error {
	for _, name := range []string{"rw", "bs", "rwmixread", "dist", "numjobs"} {
		if s.Given(name) {
			return usage.Errorf("--%s does not apply to a trace, which gives its own requests; leave out one of the two", name)
		}
	}
	for _, name := range []string{"trace-time-unit", "trace-speed"} {
		if s.Given(name) && !s.Timed() {
			return usage.Errorf("--%s does not apply with --iodepth, which ignores the trace's times; leave out one of the two", name)
		}
	}
	if s.TraceLoops < 0 || s.TraceLoops == 0 && s.Given("trace-loops") {
		return usage.Errorf("--trace-loops %d is out of range; use 1 or more", s.TraceLoops)
	}
	return nil
}

func (s *Spec) refuseTraceFlags() error {
	for _, name := range traceFlags {
		if s.Given(name) {
			return usage.Errorf("--%s applies to a trace; add --trace FILE", name)
		}
	}
	return nil
}

// A Replay is the Source of a trace.
type Replay struct {
	name   string
	size   int64
	reader *trace.Reader
	folder *trace.Folder
	left   int64
	err    error

	// record is the request being given, and extents[next:] is what is left of it.
	record  trace.Record
	extents []trace.Extent
	next    int

	speed float64
	// loops is how many rounds there are, or 0 if they have no end.
	loops int64
	// cache holds the first round, while caching says that it fits.
	cache   []Access
	caching bool
	cursor  int
	// rounds counts those that have ended, and base is when the present one began.
	rounds   int64
	base     time.Duration
	requests int64
	writes   bool
	// firstRoundWarnings holds the warnings of a loop's first round.
	firstRoundWarnings []string
}

func (s *Spec) openTrace(size, requests int64, loop bool) (Source, error) {
	if size < device.SectorSize {
		return nil, usage.Errorf("--footprint %v holds no sector; raise it", s.Footprint)
	}
	loops := max(s.TraceLoops, 1)
	if loop {
		loops = 0
	}
	options := s.TraceOptions()
	options.IgnoreTimes, options.Rewind = loop || !s.Timed(), loops != 1
	reader, err := trace.Open(s.Trace, options)
	if err != nil {
		return nil, err
	}
	return &Replay{name: s.Trace, size: size, reader: reader, folder: trace.NewFolder(size), left: requests,
		speed: s.TraceSpeed, loops: loops, caching: loops != 1}, nil
}

// Format names the trace's format.
func (r *Replay) Format() string { return r.reader.Format() }

// Timed reports whether the trace says when its requests were issued.
func (r *Replay) Timed() bool { return r.reader.Timed() }

// Waited reports whether any request so far came later than the first.
func (r *Replay) Waited() bool { return r.record.At > 0 }

// Rounds counts the times that a loop has reached the trace's end.
func (r *Replay) Rounds() int64 { return r.rounds }

// Close releases the trace's file.
func (r *Replay) Close() error { return r.reader.Close() }

// Read implements Source.
func (r *Replay) Read(batch []Access) (int, error) {
	n := 0
	for n < len(batch) && r.err == nil {
		switch {
		case r.rounds > 0 && r.caching:
			n += r.readCache(batch[n:])
		case r.next == len(r.extents):
			r.err = r.nextRecord()
		default:
			batch[n] = r.nextPiece()
			n++
		}
	}
	if n > 0 {
		return n, nil
	}
	return 0, r.err
}

func (r *Replay) nextRecord() error {
	if r.left == 0 {
		return io.EOF
	}
	record, err := r.reader.Next()
	if r.loops != 1 && errors.Is(err, io.EOF) {
		return r.nextRound()
	} else if err != nil {
		return err
	}
	if r.speed != 0 {
		record.At = time.Duration(min(float64(record.At)/r.speed, float64(trace.MaxSpan+time.Second)))
	}
	if record.At > trace.MaxSpan {
		return r.tooLong()
	}
	r.left--
	if r.rounds == 0 {
		r.requests++
		r.writes = r.writes || record.Op == device.Write
	}
	r.record, r.extents, r.next = record, r.folder.Fold(r.extents[:0], record), 0
	return nil
}

func (r *Replay) nextPiece() Access {
	extent := r.extents[r.next]
	r.next++
	a := Access{Op: r.record.Op, FUA: r.record.FUA, More: r.next < len(r.extents),
		Offset: extent.Offset, Length: extent.Length, At: r.base + r.record.At}
	if !a.More {
		a.Bytes = r.record.Bytes
	}
	if r.caching && len(r.cache) < maxCached {
		r.cache = append(r.cache, a)
	} else {
		r.cache, r.caching = nil, false
	}
	return a
}

// nextRound starts the next round of a loop.
func (r *Replay) nextRound() error {
	if !r.writes && r.loops == 0 {
		return usage.Errorf("the trace %s has no writes, so looping it would never wear a drive", r.name)
	}
	if r.rounds == 0 {
		r.firstRoundWarnings = r.Warnings()
	}
	if err := r.endRound(); err != nil || r.caching {
		return err
	}
	return r.reader.Rewind()
}

// endRound gives io.EOF after the last round.
func (r *Replay) endRound() error {
	if r.rounds++; r.rounds == r.loops {
		return io.EOF
	}
	// The next round starts one mean gap after this one's last request.
	gap := r.record.At / time.Duration(max(r.requests-1, 1))
	r.base = min(r.base+min(r.record.At+gap, trace.MaxSpan), trace.MaxSpan)
	if r.loops > 0 && r.base+r.record.At > trace.MaxSpan {
		return r.tooLong()
	}
	return nil
}

func (r *Replay) tooLong() error {
	return usage.Errorf("the replay of %s would last longer than the limit of %s; raise --trace-speed, or lower --trace-loops",
		r.name, units.Seconds(trace.MaxSpan.Seconds()))
}

func (r *Replay) readCache(batch []Access) int {
	n := copy(batch, r.cache[r.cursor:])
	for i := range n {
		if r.left == 0 {
			r.err = io.EOF
			return i
		} else if !batch[i].More {
			r.left--
		}
		batch[i].At = min(batch[i].At+r.base, trace.MaxSpan)
	}
	if r.cursor += n; r.cursor == len(r.cache) {
		r.cursor, r.err = 0, r.endRound()
	}
	return n
}

// Warnings implements Source.
func (r *Replay) Warnings() []string {
	if r.rounds > 0 {
		return r.firstRoundWarnings
	}
	warnings := r.reader.Warnings()
	if shared := r.folder.Shared(); shared > 0 {
		warnings = append(warnings, fmt.Sprintf(
			"the trace ranges over more than the %s that it may use, so %s of its %s requests were folded onto addresses in use; "+
				"take a larger drive, or fewer volumes with --trace-volume",
			units.Size(r.size), units.Count(shared), units.Count(r.requests)))
	}
	return warnings
}
