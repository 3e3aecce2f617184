package raid

import (
	"time"

	"flashemu/device"
)

// hostWaits tells a server how long a request has waited for the host's disk: for a
// member's file, or for room in the log. The queue's clock runs on meanwhile, so that
// time would otherwise pass for the model's.
type hostWaits struct {
	// member is the wait of the member's request that is completing.
	member time.Duration
	report func(time.Duration)
}

// A lag is how far such waits have put an op or a job behind the model.
type lag struct {
	behind time.Duration
	// due is when the last of its parts to end would have ended without them.
	due device.Time
}

// partEnded takes the end of a part that is so far behind.
func (l *lag) partEnded(now device.Time, behind time.Duration) {
	if l.due = max(l.due, now.Add(-behind)); behind > 0 || l.behind > 0 {
		l.behind = max(now.Sub(l.due), 0)
	}
}

// complete answers a host's request that is so far behind.
func (a *Array) complete(r *device.Request, err error, behind time.Duration) {
	report := a.hostWaits.report
	if behind == 0 || report == nil {
		a.queue.Complete(r, err)
		return
	}
	a.queue.After(0, device.EventFunc(func() {
		report(behind)
		r.Err = err
		r.Done(r)
		report(0)
	}))
}
