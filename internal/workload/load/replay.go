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
	for _, name := range []string{"rw", "bs", "rwmixread", "dist"} {
		if s.Given(name) {
			return usage.Errorf("--%s does not apply to a trace, which gives its own requests; leave out one of the two", name)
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

	loop bool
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
	reader, err := trace.Open(s.Trace, trace.Options{Format: s.TraceFormat, Volumes: s.TraceVolumes, Stdin: s.Stdin, Rewind: loop})
	if err != nil {
		return nil, err
	}
	return &Replay{name: s.Trace, size: size, reader: reader, folder: trace.NewFolder(size), left: requests, loop: loop, caching: loop}, nil
}

// Format names the trace's format.
func (r *Replay) Format() string { return r.reader.Format() }

// Timed reports whether the trace says when its requests were issued.
func (r *Replay) Timed() bool { return r.reader.Timed() }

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
	if r.loop && errors.Is(err, io.EOF) {
		return r.nextRound()
	} else if err != nil {
		return err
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
	if !r.writes {
		return usage.Errorf("the trace %s has no writes, so looping it would never wear a drive", r.name)
	}
	if r.rounds == 0 {
		r.firstRoundWarnings = r.Warnings()
	}
	r.endRound()
	if r.caching {
		return nil
	}
	return r.reader.Rewind()
}

func (r *Replay) endRound() {
	r.rounds++
	// The next round starts one mean gap after this one's last request.
	gap := r.record.At / time.Duration(max(r.requests-1, 1))
	r.base = min(r.base+min(r.record.At+gap, trace.MaxSpan), trace.MaxSpan)
}

func (r *Replay) readCache(batch []Access) int {
	n := copy(batch, r.cache[r.cursor:])
	for i := range n {
		batch[i].At = min(batch[i].At+r.base, trace.MaxSpan)
	}
	if r.cursor += n; r.cursor == len(r.cache) {
		r.cursor = 0
		r.endRound()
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
