package ftl

import "flashemu/device"

// A command is a request inside the drive.
type command struct {
	drive   *Drive
	request *device.Request
	stage   stage
	// epoch is the fence's when the command was accepted.
	epoch uint32
	// pending counts what the stage still waits for.
	pending int
	// sent is when the last of a read's data will have crossed the host link.
	sent device.Time
	// unwritten is what a write has yet to map: one span, or the two edges of a
	// zeroed range.
	unwritten [2]span
	// lastProgram is the last program that a flush waits for.
	lastProgram uint64
	next        *command

	// hostWaits counts the work that a served drive does for it in the background, and
	// behind the earlier commands whose contents must move first. modelDone is when
	// that began to delay the reply.
	hostWaits, behind int
	modelDone         device.Time
}

// A stage is what a command waits for.
type stage uint8

const (
	arriving    stage = iota // the host link and the controller
	translating              // its part of a cached L2P map
	merging                  // a write's reads of the units that it covers in part
	inFlash                  // page reads, or buffer slots and programs
	leaving                  // the host link, or the end of a stall
	heldByHost               // the host's disk, which is no part of the model
	stalled                  // the end of a stall, before it arrives
)

// advance takes a command whose stage has ended into the next. It is every
// command's whole way through the drive.
func (c *command) advance() {
	d, r := c.drive, c.request
	switch c.stage {
	case stalled:
		c.stage = arriving
		d.enter(c)
	case arriving:
		c.stage = translating
		if d.cache != nil && r.Op != device.Flush {
			d.translate(c)
		}
		// A trim takes effect at once, so that it cannot undo a later write. It
		// waits for its part of the map afterwards.
		if c.pending == 0 || deallocates(r) {
			c.advance()
		}
	case translating:
		d.mapper.patrol(d.age())
		switch c.stage = inFlash; r.Op {
		case device.Read:
			d.read(c)
		case device.Flush:
			d.flush(c)
		case device.Trim:
			d.trim(c) // As on real drives, a unit that is trimmed in part stays mapped.
		default:
			c.stage = merging
			d.prepareWrite(c)
		}
		if c.pending == 0 {
			c.advance()
		}
		if d.mapper.refreshCount > 0 {
			d.admitWrites()
		}
	case merging:
		c.stage = inFlash
		d.queueWrite(c)
	case inFlash:
		c.stage = leaving
		d.queue.At(c.sent, c)
	case leaving, heldByHost:
		if d.stall.left() > 0 && c.stage == leaving {
			d.stall.hold(c)
			return
		}
		if c.hostWaits > 0 {
			c.stage, c.modelDone = heldByHost, d.queue.Now()
			return
		}
		c.request = nil
		d.commandCompleted(c)
		d.commands.put(c)
		r.Done(r)
	}
}

// Fire ends the stages that wait for a time: arriving and leaving.
func (c *command) Fire() { c.advance() }

// release ends one of the things that the command's stage waits for.
func (c *command) release() {
	if c.pending--; c.pending == 0 {
		c.advance()
	}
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
