package pacer

import (
	"slices"
	"time"

	"flashemu/device"
)

// A Backlog is a transport that can tell how much of what was sent its client has
// yet to take. Most of a transport's time passes before the client takes a reply, and
// what the application does afterwards does not show here.
type Backlog interface {
	// Unread is in the units of Port.EndBatch. It need be right only to within half
	// a batch, and must be 0 when all is taken.
	Unread() int
}

const (
	// maxBatches is how many sends of one port are followed. Later ones join the last.
	maxBatches = 256
	// looksPerRound bounds the system calls that backlogs cost a round of the loop.
	looksPerRound = 4
	// maxSilence is the longest that a client may take to pick up a small reply, if
	// it was waiting for it. Each byte adds silencePerByte nanoseconds. After longer
	// it was doing something else, and that is no time of the transport's.
	maxSilence     = 100 * time.Microsecond
	silencePerByte = 1
)

// A batch is the replies whose last bytes left in one send.
type batch struct {
	weight  int
	replies int64
	// sentSum adds up when each of them began to leave. ended is after the send.
	sentSum, ended time.Duration
	// class and bytes are those of the longest reply.
	class class
	bytes int
}

type backlog struct {
	source Backlog // or nil
	// batches is a ring of count from first on, which weigh weight together.
	batches              []batch
	first, count, weight int
	open                 batch
	// looked is the Clock at the last look, and sleeps the loop's count then.
	looked time.Duration
	sleeps int
	// stirred is when the client last took a reply.
	stirred time.Duration
	// thought is when the client last turned out to have been busy with something else.
	thought time.Duration
	// busyShare is that of the latest batches that waited for such a time.
	busyShare float64
	pickUp    [classes]mean
}

// WatchBacklog has the loop time how long the client takes to pick up replies. The
// handler must then call AddToBatch and EndBatch as it sends.
func (p *Port) WatchBacklog(source Backlog) { p.source, p.batches = source, make([]batch, maxBatches) }

// AddToBatch says that the last byte of a reply has been sent. It follows RecordSent.
func (p *Port) AddToBatch(c *Call) {
	b := &p.open
	b.replies++
	b.sentSum += c.sent
	if c.Op == device.Read {
		b.class, b.bytes = max(b.class, classOf(c)), max(b.bytes, len(c.Data))
	}
}

// EndBatch follows each send, which raised Backlog.Unread by about weight.
func (p *Port) EndBatch(weight int) {
	l, b := p.loop, p.open
	if p.open = (batch{}); p.source == nil || l.opts.Off {
		return
	}
	b.weight, b.ended = weight, l.Clock()
	p.weight += weight
	if p.count == 0 {
		p.looked, p.sleeps = b.ended, l.sleeps
		l.unread = append(l.unread, p)
	}
	if p.count < maxBatches {
		p.batches[(p.first+p.count)%maxBatches] = b
		p.count++
		return
	}
	last := &p.batches[(p.first+p.count-1)%maxBatches]
	last.weight, last.replies, last.sentSum = last.weight+weight, last.replies+b.replies, last.sentSum+b.sentSum
}

// pickUpTime is that of the nearest class of reply that has been timed.
func (b *backlog) pickUpTime(c class) time.Duration {
	for c > 0 && b.pickUp[c].samples == 0 {
		c--
	}
	return b.pickUp[c].value
}

// watchBacklogs looks at a few of the ports with unread replies, in turn.
func (l *Loop) watchBacklogs() {
	for range min(len(l.unread), looksPerRound) {
		p := l.unread[0]
		l.unread = slices.Delete(l.unread, 0, 1)
		if p.look(); p.count > 0 {
			l.unread = append(l.unread, p)
		}
	}
}

// look notes the batches that the client has taken since the last look.
func (p *Port) look() {
	l, unread := p.loop, 0
	if !p.closed {
		unread = p.source.Unread()
	}
	now := l.Clock()
	// If the loop has slept, the client may have taken them at any time since.
	earliest, blind := p.looked, p.sleeps != l.sleeps || p.closed
	p.looked, p.sleeps = now, l.sleeps
	for p.count > 0 {
		b := &p.batches[p.first]
		if unread > 0 && (p.count == 1 || unread > p.weight-b.weight/2) {
			return
		}
		p.first, p.count, p.weight = (p.first+1)%maxBatches, p.count-1, p.weight-b.weight
		if from := max(earliest, b.ended); blind {
			p.taken(b, from, false)
		} else {
			p.taken(b, (from+now)/2, true)
		}
	}
}

// taken accounts for a batch that the client took at a time, or if not exact, no earlier.
func (p *Port) taken(b *batch, at time.Duration, exact bool) {
	silence := at - max(p.stirred, b.ended)
	if p.stirred = at; silence > maxSilence+time.Duration(b.bytes)*silencePerByte {
		p.thought = at
	}
	if b.replies == 0 {
		return
	}
	lag, usual := at-b.sentSum/time.Duration(b.replies), p.pickUpTime(b.class)
	busy := p.thought >= b.ended
	if p.busyShare -= p.busyShare / 16; busy {
		p.busyShare += 1.0 / 16
	}
	switch {
	case busy && p.busyShare > 0.25:
		// A client that is busy so often needs no waking, so its lead fades.
		p.pickUp[b.class].add(0)
	case busy, exact:
		// Now and then a wake-up is slow.
		p.pickUp[b.class].add(min(lag, maxLead+time.Duration(b.bytes)*leadPerByte))
	default:
		lag = max(lag, usual)
	}
	p.loop.meter.transport.add(lag * time.Duration(b.replies))
}
