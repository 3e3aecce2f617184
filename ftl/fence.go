package ftl

import (
	"slices"

	"flashemu/device"
)

// An adminOp is a remap or a shrink. They run one at a time, in order.
type adminOp struct {
	// ranges are the bytes that it changes.
	ranges [2]Range
	// run does the work, and calls Drive.finishAdmin at its end.
	run  func()
	done func(error)
}

// A fence orders admin ops against requests. The first admin op runs once every
// command that was accepted before it has left the drive. Later requests that touch
// its ranges wait outside, and all others pass.
type fence struct {
	// queue holds the admin ops and the waiting requests, in order of arrival.
	// If it is not empty, its first is the admin op under way.
	queue []waiter
	// inFlight counts the commands in the drive. Those of an earlier epoch than the
	// present are ahead of the first admin op.
	inFlight, ahead int
	epoch           uint32
}

// A waiter is a request or an admin op.
type waiter struct {
	request *device.Request
	adminOp *adminOp
}

func (f *fence) active() bool { return len(f.queue) > 0 }

func (a Range) overlaps(b Range) bool {
	return a.Offset < b.Offset+b.Length && b.Offset < a.Offset+a.Length
}

func (w waiter) overlaps(r Range) bool {
	if w.request != nil {
		return r.overlaps(Range{w.request.Offset, w.request.Length})
	}
	return r.overlaps(w.adminOp.ranges[0]) || r.overlaps(w.adminOp.ranges[1])
}

// holds queues r, and reports true, if r overlaps anything that is already queued.
func (f *fence) holds(r *device.Request) bool {
	touches := func(w waiter) bool { return w.overlaps(Range{r.Offset, r.Length}) }
	if r.Op == device.Flush || !slices.ContainsFunc(f.queue, touches) {
		return false
	}
	f.queue = append(f.queue, waiter{request: r})
	return true
}

func (d *Drive) submitAdmin(a *adminOp) {
	f := &d.fence
	if f.queue = append(f.queue, waiter{adminOp: a}); len(f.queue) > 1 {
		return
	}
	f.epoch++
	if f.ahead = f.inFlight; f.ahead == 0 {
		d.runAdmin()
	}
}

func (d *Drive) runAdmin() {
	d.queue.At(d.queue.Now(), device.EventFunc(d.fence.queue[0].adminOp.run))
}

// commandCompleted notes that a command has completed.
func (d *Drive) commandCompleted(c *command) {
	f := &d.fence
	if f.inFlight--; c.epoch != f.epoch {
		if f.ahead--; f.ahead == 0 {
			d.runAdmin()
		}
	}
}

// finishAdmin ends the admin op under way, and resubmits what waited for it.
func (d *Drive) finishAdmin(err error) {
	queued := d.fence.queue
	if d.fence.queue = nil; d.mapper.endPending {
		d.endLoad()
	}
	for _, w := range queued[1:] {
		if w.request != nil {
			d.Submit(w.request)
		} else {
			d.submitAdmin(w.adminOp)
		}
	}
	queued[0].adminOp.done(err)
}

// refuse fails an admin op that cannot begin, from a later event.
func (d *Drive) refuse(err error, done func(error)) {
	d.queue.At(d.queue.Now(), device.EventFunc(func() { done(err) }))
}
