package pacer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"flashemu/device"
)

// MaxTransfer is the longest read or write that reaches the device whole, in
// bytes. A device copies a request's data in one go while all other replies
// wait, so a longer one goes in pieces, one in each round of the loop. A real
// drive has such a limit too, and the kernel splits requests to fit it.
const MaxTransfer = 2 << 20

// errPartlyWritten stands in for device.ErrReadOnly, which says that nothing has changed.
var errPartlyWritten = fmt.Errorf("%w: the drive wore out partway through a long write", device.ErrIO)

func succeeded(r device.Request) bool { return r.Err == nil }

// pieces are the parts of one long Call.
type pieces struct {
	requests []device.Request
	// next is the first that has not been submitted.
	next, unfinished int
	done             func(*device.Request)
	// starved is how long the device has had none of the pieces, while more were
	// to come. That is the host's delay, and so lateness. lastActive is when it last
	// had one.
	starved    time.Duration
	lastActive device.Time
	// lead is how far each piece is backdated.
	lead time.Duration
}

func (l *Loop) submit(r *device.Request, dated device.Time) {
	if !l.opts.FillsReads && r.Op == device.Read {
		clear(r.Data)
	}
	l.modelled++
	if dated < l.queue.Now() {
		l.queue.SubmitAt(dated, l.device, r)
	} else {
		l.device.Submit(r)
	}
}

// failsWrite reports whether the device has a fault that refuses r. It then gets r whole,
// so that no piece is written.
func (l *Loop) failsWrite(r *device.Request) bool {
	dev, ok := l.device.(interface{ FailsWrite(*device.Request) bool })
	return ok && dev.FailsWrite(r)
}

// split cuts c at multiples of MaxTransfer, and so never within a flash page.
func (l *Loop) split(c *Call) {
	p := &c.pieces
	if p.done == nil {
		p.done = c.pieceCompleted
	}
	p.requests = p.requests[:0]
	for at := int64(0); at < c.Length; {
		piece := c.Request
		piece.Offset += at
		piece.Length = min(c.Length-at, MaxTransfer-piece.Offset%MaxTransfer)
		piece.Data, piece.Done = c.Data[at:at+piece.Length], p.done
		p.requests = append(p.requests, piece)
		at += piece.Length
	}
	p.next, p.unfinished, p.starved, p.lastActive = 0, len(p.requests), 0, c.dated
	p.lead = l.queue.Now().Sub(c.dated)
	l.splitting = append(l.splitting, c)
}

// submitPiece goes on with the oldest long call.
func (l *Loop) submitPiece() {
	if len(l.splitting) == 0 {
		return
	}
	c := l.splitting[0]
	p := &c.pieces
	piece := &p.requests[p.next]
	dated := l.queue.Now().Add(-p.lead)
	if p.unfinished == len(p.requests)-p.next {
		p.starved += max(0, dated.Sub(p.lastActive))
	}
	if p.next++; p.next == len(p.requests) {
		l.splitting = slices.Delete(l.splitting, 0, 1)
	}
	l.submit(piece, dated)
}

func (c *Call) pieceCompleted(piece *device.Request) {
	l := c.port.loop
	l.modelled--
	c.Err = cmp.Or(c.Err, piece.Err)
	c.pieces.lastActive = l.queue.Now()
	if c.pieces.unfinished--; c.pieces.unfinished == 0 {
		if errors.Is(c.Err, device.ErrReadOnly) && slices.ContainsFunc(c.pieces.requests, succeeded) {
			c.Err = errPartlyWritten
		}
		if l.opts.Off {
			c.due = l.now
		}
		l.finish(c, l.queue.Now().Add(-c.pieces.starved))
	}
}
