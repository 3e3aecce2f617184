package pacer

import "flashemu/internal/base/private"

// A Ring is a Handler whose requests lie in shared memory. The loop polls it while
// it is awake, so its client needs no system call. Its port's descriptor is the
// doorbell that wakes the loop.
type Ring interface {
	Handler
	// Poll takes the requests that have come, and reports whether there were any.
	Poll() bool
	// Sleep asks the client to ring the doorbell until the next Poll. It reports
	// false if a request has come meanwhile.
	Sleep() bool
}

func (l *Loop) pollRings() (served bool) {
	// A Poll may close its own port.
	for i := 0; i < len(l.rings); i++ {
		served = l.rings[i].ring.Poll() || served
	}
	if served {
		l.noteActivity()
	}
	return served
}

func (l *Loop) ringsMaySleep() bool {
	for i := 0; i < len(l.rings); i++ {
		if !l.rings[i].ring.Sleep() {
			return false
		}
	}
	return true
}

// Prefetch tells the device where the requests about to be submitted start, if it can
// use that.
func (l *Loop) Prefetch(offsets []int64) {
	if d, ok := l.device.(private.Prefetcher); ok && len(offsets) > 1 {
		d.Prefetch(offsets)
	}
}

// descriptorsCanWait reports whether a loop that has just polled its rings may go round
// again without a system call.
func (l *Loop) descriptorsCanWait(served bool) bool {
	since := l.now - l.polled
	if l.ports == len(l.rings) { // Only tasks can be waiting.
		return len(l.rings) > 0 && since < tasksCanWait && (served || l.now-l.active < tasksCanWait)
	}
	return served && since < ringsAlone
}
