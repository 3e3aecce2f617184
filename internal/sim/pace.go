package sim

import (
	"math"
	"time"
)

// pace finds how long the requests of a closed loop take with its queue full.
//
// The plain time from first to last request includes the drain, in which the
// queue runs empty and one straggler can be most of a short run. Little's law
// errs the other way, past what a saturated drive can do. So pace takes the
// slope of completions against time while the queue is full. Either end of the
// slope is the mean of depth completions, because requests that start together
// may end together. At depth 1 this is the plain time.
type pace struct {
	depth int64
	// full counts the completions that found the queue full.
	full int64
	// head is the sum of the first depth-1 times; the start counts as completion 0.
	head float64
	// recent is a ring of the last depth times, and next the oldest of them.
	recent []time.Duration
	next   int
	// draining says that the queue is no longer refilled.
	draining bool
	// deadline, unless 0, is when that begins at the latest.
	deadline time.Duration
}

func newPace(depth int, runtime time.Duration) *pace {
	return &pace{depth: int64(depth), recent: make([]time.Duration, depth), deadline: runtime}
}

// complete takes a completion's time, and whether there is a request to follow it.
func (p *pace) complete(at time.Duration, more bool) {
	if p.draining {
		return
	}
	if p.full++; p.full < p.depth {
		p.head += float64(at)
	}
	p.recent[p.next] = at
	if p.next++; p.next == len(p.recent) {
		p.next = 0
	}
	p.draining = !more || p.deadline > 0 && at >= p.deadline
}

// elapsed gives the time of so many requests, or false when the run is too short
// to have a slope.
func (p *pace) elapsed(requests int64) (time.Duration, bool) {
	span := p.full - p.depth + 1 // The completions from head to tail.
	if span < p.depth {
		return 0, false
	}
	var tail float64
	for i := range p.recent {
		tail += float64(p.recent[(p.next+i)%len(p.recent)])
	}
	each := (tail - p.head) / float64(p.depth) / float64(span)
	return time.Duration(math.Round(each * float64(requests))), each > 0
}
