package flash

import (
	"time"

	"flashemu/device"
)

// A bus carries one command or transfer at a time. An Op asks for it only when
// it is ready to use it, so none holds a place for later.
type bus struct {
	queue  *device.Queue
	freeAt device.Time
	// Ops in behind go only when ahead is empty. That cannot starve them for
	// good, as a die that waits for a write soon stops starting reads.
	ahead, behind opList
	// armed says that an event will hand the bus on. An uncontended bus needs none.
	armed bool
}

// request holds the bus for op when its turn comes. op's stage ends when a
// further time, after, has passed.
func (b *bus) request(op *Op, s stage, hold, after time.Duration) {
	op.stage, op.hold, op.after = s, hold, after
	if !b.armed && b.freeAt <= b.queue.Now() {
		b.grant(op)
		return
	}
	if op.Kind != Read && op.die.media.features.ReadFirst {
		b.behind.push(op)
	} else {
		b.ahead.push(op)
	}
	if !b.armed {
		b.armed = true
		b.queue.At(b.freeAt, b)
	}
}

func (b *bus) grant(op *Op) {
	b.freeAt = b.queue.Now().Add(op.hold)
	b.queue.At(b.freeAt.Add(op.after), (*step)(op))
}

// Fire hands the bus to the next in line.
func (b *bus) Fire() {
	if b.ahead.first != nil {
		b.grant(b.ahead.pop())
	} else {
		b.grant(b.behind.pop())
	}
	if b.armed = b.ahead.first != nil || b.behind.first != nil; b.armed {
		b.queue.At(b.freeAt, b)
	}
}
