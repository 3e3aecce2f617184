package trace

import (
	"fmt"
	"sort"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
)

const (
	// Requests are sorted within reorderTime, or within reorderCount lines if
	// that is less. SYSTOR's are out of order by up to 97 ms.
	reorderTime  = 10 * time.Second
	reorderCount = 1 << 15
	// maxPerSecond is the most requests of one whole second that are spread over it.
	maxPerSecond = 1 << 20

	// A time over farStep from the latest is a stray if the next request's is
	// strayRatio times nearer.
	farStep    = time.Minute
	strayRatio = 100
	// A step of over farStep is remarked on if it is most of the trace, or over longestIdle.
	longestIdle = 30 * 24 * time.Hour
)

// A stamped request has the time and the place that its file gives it.
type stamped struct {
	Record
	flushFirst bool
	time       timestamp
	where      position
}

// A gap is the time between two requests.
type gap struct {
	from, to     position
	length, ends time.Duration
}

// timeline turns a trace's timestamps into times that start at 0 and never run
// backwards, by sorting within a window. Clamping each request to the latest time
// seen would do that too, but would make bursts that the traced drive never met.
type timeline struct {
	unit time.Duration
	// spread spaces each second's requests evenly, for a format of whole seconds.
	spread bool

	started bool
	first   timestamp
	// shift is the sum of the clock's jumps back, and newest the latest time so far.
	shift, newest time.Duration
	// pending[next:] is sorted by time.
	pending []Record
	next    int

	taken        bool
	origin, last time.Duration
	// inSecond counts the requests of the second being taken, and rank those of them
	// already taken.
	inSecond, rank int

	// suspect waits, while suspecting, for the next request to show whether its
	// time is a stray. previous is the place of the request before it.
	suspect    stamped
	suspecting bool
	previous   position

	strays     int64
	firstStray gap
	longest    gap

	restarts, late int64
	spreadOut      bool
}

// push takes the next request of the file.
func (t *timeline) push(s *stamped) (err error) {
	if !t.started {
		t.started, t.first = true, s.time
	}
	if s.At, err = t.offsetOf(s.time); err != nil {
		return err
	}
	if t.suspecting {
		t.suspecting = false
		if step := t.suspect.At - t.newest; step.Abs()/strayRatio > (s.At - t.newest).Abs() {
			if t.strays++; t.strays == 1 {
				t.firstStray = gap{to: t.suspect.where, length: step}
			}
			t.suspect.At = t.newest
		}
		t.accept(&t.suspect)
		if s.At, err = t.offsetOf(s.time); err != nil { // The suspect may have begun a new part.
			return err
		}
	}
	if (s.At - t.newest).Abs() > farStep {
		t.suspect, t.suspecting = *s, true
	} else {
		t.accept(s)
	}
	return nil
}

// offsetOf gives a timestamp's time from the first, with the clock's earlier jumps
// back removed.
func (t *timeline) offsetOf(s timestamp) (time.Duration, error) {
	ticks, most := s.whole-t.first.whole, int64(MaxSpan/t.unit)
	at := time.Duration(ticks)*t.unit + s.rest - t.first.rest + t.shift
	if ticks > most || ticks < -most || at > MaxSpan || t.shift > MaxSpan {
		return 0, fmt.Errorf("the time lies more than %d years from the first request's; mend or delete whichever of the two lines is wrong",
			MaxSpan/(365*24*time.Hour))
	}
	return at, nil
}

// accept believes a request's time.
func (t *timeline) accept(s *stamped) {
	switch step := s.At - t.newest; {
	case step < -reorderTime: // Another trace, joined to the one before.
		t.restarts++
		t.shift -= step
		s.At = t.newest
	case step > farStep && step > t.longest.length:
		t.longest = gap{t.previous, s.where, step, s.At}
	}
	t.newest, t.previous = max(t.newest, s.At), s.where
	if s.flushFirst {
		t.add(Record{At: s.At, Volume: s.Volume, Op: device.Flush})
	}
	t.add(s.Record)
}

// doubts says which times look wrong, among the requests taken so far.
func (t *timeline) doubts() (warnings []string) {
	if g := t.firstStray; t.strays > 0 {
		others := ""
		if t.strays > 1 {
			others = fmt.Sprintf(", as were %s more like it", units.Count(t.strays-1))
		}
		warnings = append(warnings, fmt.Sprintf("%v: the time is %s from those of the lines around it, so the request was given their time%s; "+
			"mend or delete the line to be rid of this warning", g.to, units.Seconds(g.length.Abs().Seconds()), others))
	}
	if g, span := t.longest, t.last-t.origin; g.length > 0 && g.ends <= t.last && (g.length > span/2 || g.length > longestIdle) {
		warnings = append(warnings, fmt.Sprintf("%v: the time is %s after that of line %d, and the rest of the trace takes %s, "+
			"so rates are mostly of that pause; if either time is wrong, mend or delete its line, or replay with --iodepth, which ignores the times",
			g.to, units.Seconds(g.length.Seconds()), g.from.line, units.Seconds((span-g.length).Seconds())))
	}
	return warnings
}

func (t *timeline) add(r Record) {
	if t.taken && r.At < t.last {
		t.late++
		r.At = t.last
	}
	if len(t.pending) == cap(t.pending) && t.next >= len(t.pending)/2 {
		t.pending, t.next = t.pending[:copy(t.pending, t.pending[t.next:])], 0
	}
	t.pending = append(t.pending, r)
	if h := t.pending[t.next:]; len(h) > 1 && r.At < h[len(h)-2].At {
		i := sort.Search(len(h)-1, func(i int) bool { return h[i].At > r.At })
		copy(h[i+1:], h[i:])
		h[i] = r
	}
}

// take gives the earliest request, once none can come before it or at the end.
func (t *timeline) take(end bool) (Record, bool) {
	if end && t.suspecting {
		t.suspecting = false
		t.accept(&t.suspect)
	}
	h := t.pending[t.next:]
	most := reorderCount
	if t.spread {
		most = maxPerSecond
	}
	if len(h) == 0 || !end && t.rank == t.inSecond && len(h) < most && h[0].At >= t.newest-reorderTime {
		return Record{}, false
	}
	r := h[0]
	t.next++
	if !t.taken {
		t.taken, t.origin, t.last = true, r.At, r.At
	}
	if t.spread {
		if t.rank == t.inSecond {
			t.rank, t.inSecond = 0, sort.Search(len(h), func(i int) bool { return h[i].At > r.At })
			t.spreadOut = t.spreadOut || t.inSecond > 1
		}
		r.At += time.Second * time.Duration(t.rank) / time.Duration(t.inSecond)
		t.rank++
	}
	t.last = max(t.last, r.At)
	r.At = t.last - t.origin
	return r, true
}
