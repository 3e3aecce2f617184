package device

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// Time is a moment on the model's clock, in nanoseconds since its Queue was
// made.
type Time int64

// Never is later than every event.
const Never Time = math.MaxInt64

// Add gives the moment d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub gives the time from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// An Event is something that happens at a Time. Scheduling one allocates
// nothing, so hot paths implement it on objects that they reuse.
type Event interface {
	Fire()
}

// EventFunc makes an Event of a function.
type EventFunc func()

// Fire calls f.
func (f EventFunc) Fire() { f() }

// A Queue is the model's clock and its pending events. Events fire in order of
// time, and those of one time in the order they were scheduled. The zero value
// is an empty queue at time 0.
type Queue struct {
	now Time
	// latest is the present while SubmitAt has set the clock back.
	latest Time
	seq    uint64
	heap   []entry
}

type entry struct {
	at    Time
	seq   uint64
	event Event
}

func (a *entry) before(b *entry) bool {
	return a.at < b.at || a.at == b.at && a.seq < b.seq
}

// Now is the present time: that of the event being fired, if one is.
func (q *Queue) Now() Time { return q.now }

// Latest is the furthest that the clock has come. It differs from Now only during
// SubmitAt.
func (q *Queue) Latest() Time { return max(q.now, q.latest) }

// SubmitAt submits r to dev as if at t, which has passed, and fires the events that
// follow from it up to the present. So r may complete before SubmitAt returns. No
// event may call it.
//
// dev sees Now go back. It must not give r a resource for a time at which that was
// in use, or its peak rate would rise. This module's devices do not.
func (q *Queue) SubmitAt(t Time, dev Device, r *Request) {
	q.RunUntil(q.now)
	q.latest, q.now = q.now, max(0, min(t, q.now))
	dev.Submit(r)
	q.RunUntil(q.latest)
}

// Next is the time of the earliest pending event, or Never.
func (q *Queue) Next() Time {
	if len(q.heap) == 0 {
		return Never
	}
	return q.heap[0].at
}

// After schedules e for d from now.
func (q *Queue) After(d time.Duration, e Event) { q.At(q.now.Add(d), e) }

// At schedules e for time t, or for now if t has passed.
func (q *Queue) At(t Time, e Event) {
	q.seq++
	added := entry{max(t, q.now), q.seq, e}
	q.heap = append(q.heap, added)
	h := q.heap
	i := len(h) - 1
	for i > 0 {
		parent := (i - 1) / 2
		if h[parent].at <= added.at {
			break
		}
		h[i] = h[parent]
		i = parent
	}
	h[i] = added
}

// Cancel takes back every pending e, which must be comparable, as a pointer is and an
// EventFunc is not. It looks at all pending events, so it is not for hot paths.
func (q *Queue) Cancel(e Event) {
	pending := len(q.heap)
	if q.heap = slices.DeleteFunc(q.heap, func(other entry) bool { return other.event == e }); len(q.heap) < pending {
		// A sorted list is a heap.
		slices.SortFunc(q.heap, func(a, b entry) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.seq, b.seq)) })
	}
}

// Step moves the clock to the earliest event and fires it. It reports whether
// there was one.
func (q *Queue) Step() bool {
	h := q.heap
	if len(h) == 0 {
		return false
	}
	first := h[0]
	n := len(h) - 1
	last := h[n]
	i := 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && h[child+1].before(&h[child]) {
			child++
		}
		if !h[child].before(&last) {
			break
		}
		h[i] = h[child]
		i = child
	}
	h[i] = last
	h[n].event = nil
	q.heap = h[:n]
	q.now = first.at
	first.event.Fire()
	return true
}

// RunUntil fires every event up to and including time t, and then moves the
// clock to t. The clock never moves back, and never to Never.
func (q *Queue) RunUntil(t Time) {
	for q.Next() <= t && q.Step() {
	}
	if t != Never {
		q.now = max(q.now, t)
	}
}

// Run fires events until none is left.
func (q *Queue) Run() { q.RunUntil(Never) }
