package ftl

import (
	"slices"

	"flashemu/device"
)

// An alteration is a remap or a shrink. They run one at a time, in order.
type alteration struct {
	// ranges are the bytes that it changes.
	ranges [2]Range
	// run does the work, and calls Drive.altered at its end.
	run  func()
	done func(error)
}

// A fence orders alterations against requests. The first alteration runs once
// every command that was accepted before it has left the drive. Later requests
// that touch its ranges wait outside, and all others pass.
type fence struct {
	// line holds the alterations and the waiting requests, in order of arrival.
	// If it is not empty, its first is the alteration under way.
	line []waiter
	// inside counts the commands in the drive. Those of an earlier epoch than the
	// present are ahead of the first alteration.
	inside, ahead int
	epoch         uint32
}

// A waiter is a request or an alteration.
type waiter struct {
	request    *device.Request
	alteration *alteration
}

func (f *fence) active() bool { return len(f.line) > 0 }

func (a Range) overlaps(b Range) bool {
	return a.Offset < b.Offset+b.Length && b.Offset < a.Offset+a.Length
}

func (w waiter) overlaps(r Range) bool {
	if w.request != nil {
		return r.overlaps(Range{w.request.Offset, w.request.Length})
	}
	return r.overlaps(w.alteration.ranges[0]) || r.overlaps(w.alteration.ranges[1])
}

// holds puts r in line if it touches anything that is there.
func (f *fence) holds(r *device.Request) bool {
	touches := func(w waiter) bool { return w.overlaps(Range{r.Offset, r.Length}) }
	if r.Op == device.Flush || !slices.ContainsFunc(f.line, touches) {
		return false
	}
	f.line = append(f.line, waiter{request: r})
	return true
}

func (d *Drive) alter(a *alteration) {
	f := &d.fence
	if f.line = append(f.line, waiter{alteration: a}); len(f.line) > 1 {
		return
	}
	f.epoch++
	if f.ahead = f.inside; f.ahead == 0 {
		d.runAlteration()
	}
}

func (d *Drive) runAlteration() {
	d.queue.At(d.queue.Now(), device.EventFunc(d.fence.line[0].alteration.run))
}

// left notes that a command has completed.
func (d *Drive) left(c *command) {
	f := &d.fence
	if f.inside--; c.epoch != f.epoch {
		if f.ahead--; f.ahead == 0 {
			d.runAlteration()
		}
	}
}

// altered ends the alteration under way, and lets in what waited for it.
func (d *Drive) altered(err error) {
	line := d.fence.line
	if d.fence.line = nil; d.layer.ending {
		d.endLoad()
	}
	for _, w := range line[1:] {
		if w.request != nil {
			d.Submit(w.request)
		} else {
			d.alter(w.alteration)
		}
	}
	line[0].alteration.done(err)
}

// refuse answers an alteration that cannot begin, from a later event.
func (d *Drive) refuse(err error, done func(error)) {
	d.queue.At(d.queue.Now(), device.EventFunc(func() { done(err) }))
}
