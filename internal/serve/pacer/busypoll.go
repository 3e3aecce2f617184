package pacer

import (
	"time"

	"golang.org/x/sys/unix"
)

// A busyPoller learns whether polling for the next request pays while the device
// is idle. It does not when the client shares the loop's core, and so cannot
// send until the loop sleeps, nor when the client thinks for long.
type busyPoller struct {
	polling bool
	// misses counts the polls in a row that ended without a request, and skip
	// is how many times the loop is still to sleep at once because of them.
	misses, skip int
}

// maxMisses makes a loop that always misses poll once in 2^maxMisses times.
const maxMisses = 7

// poll reports whether to poll now, given whether the last work was recent.
func (g *busyPoller) poll(recent bool) bool {
	switch {
	case g.skip > 0:
		g.skip--
	case recent:
		g.polling = true
	case g.polling:
		g.polling, g.misses = false, min(g.misses+1, maxMisses)
		g.skip = 1<<g.misses - 2
	}
	return g.polling
}

// served notes that a port had work.
func (g *busyPoller) served() {
	if g.polling {
		*g = busyPoller{}
	}
}

const (
	// yieldEvery spaces the yields to a client that has replies to take.
	yieldEvery = 5 * time.Microsecond
	// A yield that lasts longYield gave the core to some other program. None follows
	// for yieldPause.
	longYield, yieldPause = time.Millisecond, time.Second
)

// Yield offers the loop's core to a thread that a reply has woken. The kernel often
// puts that thread on the sender's core, where it would wait out the loop's turn.
func (l *Loop) Yield() {
	now := l.Clock()
	if now < l.yieldsResume {
		return
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // It cannot fail.
	if l.yielded = now; l.Clock()-now > longYield {
		l.yieldsResume = now + yieldPause
	}
}
