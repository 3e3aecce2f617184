package pacer

import (
	"slices"
	"time"

	"flashemu/device"
)

// A Handler is the front end behind a Port. No method may block.
type Handler interface {
	// Ready says that the descriptor has these epoll events, level-triggered.
	// It should do a bounded amount of work, as other replies wait meanwhile.
	Ready(events uint32)
	// Reply gives back a call whose time has come. It should only queue the
	// answer. It may run inside Loop.Advance and Port.Submit, and so inside Ready.
	Reply(c *Call)
	// Flush follows each batch of Reply and sends the answers. It calls
	// RecordSent when each one goes, which may be later, behind others.
	Flush()
}

// A Port is one descriptor that the loop watches, and the calls made through it.
type Port struct {
	loop     *Loop
	handler  Handler
	ring     Ring // or nil
	fd       int
	events   uint32
	closed   bool
	again    bool
	replying bool
	transport
}

// A Call is a client's request on its way through the loop. The front end
// fills in Arrived and Request, but for Done, and may reuse the Call once it is back. A
// Call must not be copied after its first use.
type Call struct {
	device.Request
	// Tag is the front end's own.
	Tag any
	// Arrived is the Clock at which the request began to reach the front end.
	Arrived time.Duration

	port *Port
	done func(*device.Request)
	// dated is when the model takes it to have come.
	dated device.Time
	// By the Clock: when it was submitted, when its reply was due, and when that left.
	submitted, due, sent time.Duration
	// counted is false for a probe.
	counted bool
	// waitedForDisk says that it was late for a reason that is not the transport's.
	waitedForDisk bool
	pieces        pieces
}

// Open watches fd, which must not block, for the given epoll events.
func (l *Loop) Open(fd int, events uint32, h Handler) (*Port, error) {
	p := &Port{loop: l, handler: h, fd: fd, events: events}
	p.ring, _ = h.(Ring)
	if err := l.poller.add(p); err != nil {
		return nil, err
	}
	if l.ports++; p.ring != nil {
		l.rings = append(l.rings, p)
	}
	return p, nil
}

// Watch changes the epoll events that the port waits for. The kernel reports
// hang-up and error whatever they are.
func (p *Port) Watch(events uint32) error {
	if p.closed || events == p.events {
		return nil
	}
	p.events = events
	return p.loop.poller.modify(p)
}

// Close stops watching the descriptor, which the caller then closes. Calls in
// flight still come back through Reply and Flush.
func (p *Port) Close() {
	if !p.closed {
		p.closed = true
		p.loop.ports--
		p.loop.poller.remove(p)
		p.loop.rings = slices.DeleteFunc(p.loop.rings, func(other *Port) bool { return other == p })
	}
}

// Again has the loop call Ready with no events in its next round, even if the
// port is closed. It is how a handler goes on with work that it has put off.
func (p *Port) Again() {
	if !p.again {
		p.again = true
		p.loop.again = append(p.loop.again, p)
	}
}

// runAgain serves the ports that have asked for it until now.
func (l *Loop) runAgain() {
	n := len(l.again)
	for i := range n {
		p := l.again[i]
		p.again = false
		p.handler.Ready(0)
	}
	l.again = slices.Delete(l.again, 0, n)
}

// Submit hands c to the device. It is dated at the last Advance, less its lead.
func (p *Port) Submit(c *Call) {
	l := p.loop
	if c.done == nil {
		c.done = c.completed
	}
	c.Done, c.Err = c.done, nil
	c.port, c.submitted, c.due, c.Arrived = p, l.now, l.now, min(c.Arrived, l.now)
	lead := p.lead(c)
	if l.inFlight == 0 {
		l.meter.busySince = max(l.now-lead, l.meter.idleSince)
	}
	l.inFlight++
	if c.counted = !p.probe.matches(c); !c.counted {
		p.answerProbe(c)
		return
	}
	l.meter.lead.add(lead)
	c.dated = max(0, l.queue.Now().Add(-time.Duration(float64(lead)/l.opts.Slowdown)))
	if len(c.Data) > MaxTransfer && c.Op <= device.Write && c.Check(l.device.Size()) == nil && !l.failsWrite(&c.Request) {
		l.split(c)
	} else {
		l.submit(&c.Request, c.dated)
	}
}

func (c *Call) completed(*device.Request) {
	l := c.port.loop
	l.modelled--
	l.finish(c, l.queue.Now())
}

// finish takes a call that the device has completed, and that by the model alone
// would have ended at the time due.
func (l *Loop) finish(c *Call, due device.Time) {
	if !l.opts.Off {
		due = max(c.dated, due.Add(-l.hostDelay))
		l.meter.diskWait.add(time.Duration(float64(l.hostDelay) * l.opts.Slowdown))
		// A reply cannot be late for a time before its request was read.
		c.due = max(l.wallTime(due), c.submitted)
	}
	syncs := l.opts.Sync != nil && c.Err == nil && (c.Op == device.Flush || c.FUA && c.Op != device.Read)
	c.waitedForDisk, l.hostDelay = syncs || l.hostDelay > 0, 0
	l.meter.count(&c.Request, due.Sub(c.dated))
	if syncs {
		l.syncer.add(c)
		return
	}
	l.reply(c)
}

func (l *Loop) reply(c *Call) {
	if l.inFlight--; l.inFlight == 0 {
		l.meter.busy, l.meter.idleSince = l.meter.busy+l.now-l.meter.busySince, l.now
	}
	p := c.port
	if !p.replying {
		p.replying = true
		l.replying = append(l.replying, p)
	}
	p.handler.Reply(c)
}

// Clock is the wall time since the loop was made.
func (l *Loop) Clock() time.Duration { return time.Since(l.start) }

// RecordSent records that the reply to a call began to leave at the given Clock. A
// reply has left when it is handed to the kernel: what follows is the transport's
// time, or a slow client's.
func (l *Loop) RecordSent(c *Call, at time.Duration) {
	c.sent = at
	if c.counted {
		l.meter.recordLateness(at - c.due)
	}
	c.port.noteSent(c)
}

// flush sends the queued replies.
func (l *Loop) flush() {
	// A Flush may read on and so add to the list.
	for i := 0; i < len(l.replying); i++ {
		p := l.replying[i]
		l.replying[i], p.replying = nil, false
		l.active = l.Clock()
		p.handler.Flush()
	}
	l.replying = l.replying[:0]
}
