package ftl

import "flashemu/device"

// A command is a request inside the drive.
type command struct {
	drive   *Drive
	request *device.Request
	stage   stage
	// epoch is the fence's when the command was accepted.
	epoch uint32
	// pending counts what the stage still waits for, the command's own code
	// among them while it runs.
	pending int
	// sent is when the last of a read's data will have crossed the host link.
	sent device.Time
	// unwritten is what a write has yet to map: one span, or the two edges of a
	// zeroed range.
	unwritten [2]span
	// needs is the last program that a flush waits for.
	needs uint64
	next  *command
}

type stage uint8

const (
	arriving    stage = iota // in the host link and the controller
	translating              // waits for its part of a cached map
	merging                  // a write reads the units that it covers in part
	working                  // in the flash
	leaving
)

// Fire ends a wait at either end of the command's way.
func (c *command) Fire() {
	if c.stage == arriving {
		c.start()
		return
	}
	r := c.request
	c.request = nil
	c.drive.left(c)
	c.drive.commands.put(c)
	r.Done(r)
}

// start looks up the command's part of a cached map, and then does its work. What
// deallocates takes effect at once, so that it cannot undo a later write.
func (c *command) start() {
	d, r := c.drive, c.request
	if d.cache == nil || r.Op == device.Flush {
		c.work()
		return
	}
	c.stage = translating
	if d.translate(c); deallocates(r) {
		c.work()
		return
	}
	c.release()
}

func (c *command) work() {
	d := c.drive
	c.stage = working
	d.layer.patrol(d.age())
	switch c.request.Op {
	case device.Read:
		d.read(c)
	case device.Flush:
		d.flush(c)
	default:
		d.write(c)
	}
	c.release()
	if d.layer.dueCount > 0 {
		d.admit()
	}
}

// release ends one of the things that the command waits for.
func (c *command) release() {
	if c.pending--; c.pending > 0 {
		return
	}
	d := c.drive
	if c.stage == translating {
		c.pending = 1
		c.work()
		return
	}
	if c.stage == merging {
		c.stage, c.pending = working, 1
		d.waiting.push(c)
		d.admit()
		return
	}
	c.stage = leaving
	d.queue.At(c.leavesAt(), c)
}

func (c *command) leavesAt() device.Time {
	return c.drive.faults.afterStall(max(c.sent, c.drive.queue.Now()))
}

// commandList is a first-in, first-out list that needs no memory of its own.
type commandList struct{ first, last *command }

func (l *commandList) push(c *command) {
	c.next = nil
	if l.first == nil {
		l.first = c
	} else {
		l.last.next = c
	}
	l.last = c
}

func (l *commandList) pop() *command {
	c := l.first
	l.first = c.next
	return c
}
