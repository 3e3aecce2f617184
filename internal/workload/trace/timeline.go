package trace

import (
	"fmt"
	"sort"
	"time"
)

const (
	// Requests are sorted within reorderTime, or within reorderCount lines if
	// that is less. SYSTOR's are out of order by up to 97 ms.
	reorderTime  = 10 * time.Second
	reorderCount = 1 << 15
	// maxPerSecond is the most requests of one whole second that are spread over it.
	maxPerSecond = 1 << 20
)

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

	restarts, late int64
	spreadOut      bool
}

// offsetOf gives a timestamp's time from the first, with the clock's jumps back
// removed.
func (t *timeline) offsetOf(s timestamp) (time.Duration, error) {
	if !t.started {
		t.started, t.first = true, s
	}
	ticks, most := s.whole-t.first.whole, int64(MaxSpan/t.unit)
	at := time.Duration(ticks)*t.unit + s.rest - t.first.rest + t.shift
	if ticks > most || ticks < -most || at > MaxSpan || t.shift > MaxSpan {
		return 0, fmt.Errorf("the time lies more than %d years from the first request's", MaxSpan/(365*24*time.Hour))
	}
	if at < t.newest-reorderTime { // Another trace, joined to the one before.
		t.restarts++
		t.shift += t.newest - at
		at = t.newest
	}
	t.newest = max(t.newest, at)
	return at, nil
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
