package ftl

import (
	"time"

	"flashemu/device"
)

// A stall keeps commands from entering and leaving a drive for a part of each period.
// They wait in a list, and not as events, so that clearing the fault can free them.
type stall struct {
	queue         *device.Queue
	length, every time.Duration
	// from is when one of the stalls begins.
	from    device.Time
	waiting commandList
}

// left is how long the present stall will last, or 0 if there is none. It goes by
// Latest, so that a request that is dated back cannot slip past a stall that has begun.
func (s *stall) left() time.Duration {
	if s.length == 0 {
		return 0
	}
	into := s.queue.Latest().Sub(s.from) % s.every
	if into < 0 {
		into += s.every
	}
	return max(s.length-into, 0)
}

func (s *stall) hold(c *command) {
	first := s.waiting.first == nil
	if s.waiting.push(c); first {
		s.schedule()
	}
}

func (s *stall) schedule() { s.queue.At(s.queue.Latest().Add(s.left()), s) }

// set changes the stalls, also for the commands that wait.
func (s *stall) set(length, every time.Duration, from device.Time) {
	if s.length, s.every, s.from = length, every, from; s.waiting.first != nil {
		s.queue.Cancel(s)
		s.schedule()
	}
}

// Fire lets the commands go on, in order.
func (s *stall) Fire() {
	for s.waiting.first != nil && s.left() == 0 {
		s.waiting.pop().advance()
	}
	if s.waiting.first != nil {
		s.set(s.length, s.every, s.from)
	}
}

func (d driveHooks) StallFrom(t device.Time) { d.stall.set(d.stall.length, d.stall.every, t) }
