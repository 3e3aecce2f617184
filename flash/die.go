package flash

import (
	"time"

	"flashemu/device"
)

// passLimit is how many reads, for each lane, may pass a write that is waiting
// or suspended. It keeps a flood of reads from starving writes. Assumed.
const passLimit = 16

// A die senses on its lanes, or else runs one write: a program or an erase.
// Writes keep their order, so a block is erased before it is programmed again.
type die struct {
	media          *Media
	data, commands *bus
	slow           float64
	// changed is when an operation last came, started or ended.
	changed device.Time

	lanes     []lane
	busyLanes int
	urgent    int // waiting reads that may suspend a write

	// next is the first of the waiting writes, and writes holds the others. It is
	// off the list so that it can queue for a bus.
	next   *Op
	writes opList
	passed int // reads started while a write could have been
	writer *Op
	state  writerState
	// ends is when the writer is done, or is suspended. left is the work that
	// remains to a suspended writer.
	ends device.Time
	left time.Duration
}

// A lane is what senses one page at a time: a die, or an independent plane.
type lane struct {
	reads opList
	busy  bool
	// With Overlap, cacheBusy says that the cache register is being sent, and
	// awaitsCache is a sensed page that waits for the register.
	cacheBusy   bool
	awaitsCache *Op
	// With PageReuse, inRegister is the page that was sensed last.
	inRegister page
}

type page struct {
	plane, row int
	valid      bool
}

type writerState uint8

const (
	noWriter writerState = iota
	writerLoading
	writerRunning
	writerPausing
	writerSuspended
)

// dispatch starts whatever may start now.
func (d *die) dispatch() {
	d.changed = max(d.changed, d.media.queue.Now())
	if d.next == nil && d.writes.first != nil {
		d.next = d.writes.pop()
	}
	write := d.next
	if write != nil && d.media.features.Overlap && write.stage != loaded {
		if write.stage == waiting {
			d.load(write)
		}
		write = nil
	}
	switch d.state {
	case noWriter:
		if d.startReads(write); write != nil && d.busyLanes == 0 {
			d.startWrite()
		}
	case writerSuspended:
		if d.startReads(d.writer); d.busyLanes == 0 {
			d.run(d.left)
		}
	case writerRunning:
		if d.urgent > 0 {
			d.suspend()
		}
	}
}

// startReads gives each idle lane its next read, unless write should go first.
func (d *die) startReads(write *Op) {
	for i := range d.lanes {
		l := &d.lanes[i]
		op := l.reads.first
		if l.busy || op == nil {
			continue
		}
		if write != nil && write.arrival < op.arrival {
			mayPass := d.media.features.ReadFirst || d.state == writerSuspended
			if !mayPass || d.passed >= passLimit*len(d.lanes) {
				continue
			}
			d.passed++
		}
		d.startRead(l.reads.pop())
	}
}

// slowed applies the die's slow-down factor to a sense, program or erase time.
func (d *die) slowed(t time.Duration) time.Duration {
	if d.slow == 1 {
		return t
	}
	return time.Duration(float64(t) * d.slow)
}
