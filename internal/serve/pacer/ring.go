package pacer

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
