package flash

import (
	"time"

	"flashemu/device"
)

// Kind is what an Op does.
type Kind uint8

// The operations of a flash die.
const (
	Read Kind = iota
	Program
	Erase
)

// An Op is one operation on one die. It may be reused once Done has fired.
type Op struct {
	Kind Kind
	// Urgent marks a read that the host waits for, which may suspend a program
	// or an erase.
	Urgent bool
	Die    int
	Plane  int
	// Row numbers the page in its plane. Modulo the number of page types, it
	// picks the type.
	Row int
	// Bytes cross the channel: out for a read, in for a program.
	Bytes int64
	// Retries is how many more times a read must sense and transfer the page.
	// It holds the die meanwhile, and counts down to 0.
	Retries int
	// Decode is the time that a read takes after it has left die and channel.
	Decode time.Duration
	Done   device.Event

	stage    stage
	suspends int
	arrival  uint64
	die      *die
	lane     *lane
	next     *Op
	// While it waits for a bus: how long it will hold it, and how long after
	// that its stage ends.
	hold, after time.Duration
}

// A stage is what an Op is doing until its next event.
type stage uint8

const (
	waiting      stage = iota
	announcing         // a read's command goes ahead of it, with Overlap
	sensing            // a read's command, then the sense
	transferring       // a read's data leaves the die
	decoding
	addressing // a program's commands, on a bus of their own
	loading    // a program's data or an erase's command enters the die
	loaded
)

// step is an Op seen as the event that ends its stage.
type step Op

func (s *step) Fire() {
	op := (*Op)(s)
	switch d := op.die; op.stage {
	case waiting:
		d.media.Submit(op)
	case announcing:
		d.queueRead(op)
	case sensing:
		d.sensed(op)
	case transferring:
		d.transferred(op)
	case decoding:
		op.Done.Fire()
	case addressing:
		d.data.request(op, loading, d.media.transferTime(op.Bytes), 0)
	case loading:
		d.loaded(op)
	}
}

// timeFor picks the time of op's page type.
func (op *Op) timeFor(types []time.Duration) time.Duration {
	if len(types) == 1 {
		return types[0]
	}
	return types[op.Row%len(types)]
}

// opList is a first-in, first-out list that needs no memory of its own.
type opList struct{ first, last *Op }

func (l *opList) push(op *Op) {
	op.next = nil
	if l.first == nil {
		l.first = op
	} else {
		l.last.next = op
	}
	l.last = op
}

func (l *opList) pop() *Op {
	op := l.first
	l.first = op.next
	return op
}
