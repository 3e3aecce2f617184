package flash

import (
	"time"

	"flashemu/device"
	"flashemu/internal/base/idle"
)

// A bus carries one command or transfer at a time. An Op asks for it only when
// it is ready to use it, so nothing is reserved in advance.
type bus struct {
	queue  *device.Queue
	freeAt device.Time
	// waiters has a queue for each priority. Each is served only when those before it
	// are empty. None starves for good, as a die that waits for the bus soon starts
	// nothing more.
	waiters [priorities]opList
	waiting int
	gaps    idle.Gaps
}

// The priorities on a bus, highest first. A read's command is short and sets its die
// to work, so it goes first. Were it to wait behind data, a channel's dies would
// fall into step, all sensing and then all transferring, and lose a third of their
// throughput.
const (
	commandPriority = iota
	dataPriority
	lateCommandPriority // with DataFirst
	writePriority       // with ReadFirst
	priorities
)

// request holds the bus for op when its turn comes. op's stage ends when a
// further time, after, has passed.
func (b *bus) request(op *Op, s stage, hold, after time.Duration) {
	op.stage, op.hold, op.after = s, hold, after
	if now := b.queue.Now(); b.waiting == 0 && b.freeAt <= now {
		b.gaps.Add(b.freeAt, now)
		b.grant(op)
		return
	} else if b.gaps.After(now) {
		if end, ok := b.gaps.Take(now, hold); ok {
			b.queue.At(end.Add(after), (*step)(op))
			return
		}
	}
	switch {
	case s == announcing || s == sensing:
		b.waiters[op.die.media.readPriority].push(op)
	case op.Kind != Read && op.die.media.features.ReadFirst:
		b.waiters[writePriority].push(op)
	default:
		b.waiters[dataPriority].push(op)
	}
	// Only a bus that someone waits for needs an event to hand it on.
	if b.waiting++; b.waiting == 1 {
		b.queue.At(b.freeAt, b)
	}
}

func (b *bus) grant(op *Op) {
	b.freeAt = b.queue.Now().Add(op.hold)
	b.queue.At(b.freeAt.Add(op.after), (*step)(op))
}

// Fire hands the bus to the first waiter of the highest priority.
func (b *bus) Fire() {
	p := 0
	for b.waiters[p].first == nil {
		p++
	}
	b.grant(b.waiters[p].pop())
	if b.waiting--; b.waiting > 0 {
		b.queue.At(b.freeAt, b)
	}
}
