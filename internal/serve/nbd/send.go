package nbd

import (
	"strings"

	"golang.org/x/sys/unix"
)

// output is a connection's queue of replies.
type output struct {
	first, last *exchange
	// full says that the socket takes no more until the client reads.
	full bool
	// fresh says that a reply has been queued since the last send. Whoever
	// queued it has arranged for the next.
	fresh  bool
	vector [maxVector]unix.Iovec
}

func (o *output) push(x *exchange) {
	if o.first == nil {
		o.first = x
	} else {
		o.last.next = x
	}
	o.last, o.fresh = x, true
}

func (o *output) pop() *exchange {
	x := o.first
	o.first = x.next
	return x
}

// answer queues the reply to a request that is done. A failed read sends
// nothing of its buffer.
func (c *conn) answer(x *exchange) {
	if c.writeClosed {
		c.release(x)
		return
	}
	h := x.header
	reads := h.command == cmdRead || h.command == cmdBlockStatus
	switch {
	case x.Err != nil && c.structured:
		text := x.Err.Error()
		x.body = []byte(strings.ReplaceAll(strings.ToValidUTF8(text[:min(len(text), maxString)], ""), "\x00", ""))
		b := wire.AppendUint32(x.chunk(chunkError, 6), errno(x.Err, h.command, c.features))
		x.head = wire.AppendUint16(b, uint16(len(x.body)))
	case x.Err != nil:
		x.head = x.simple(errno(x.Err, h.command, c.features))
	case !reads:
		x.head = x.simple(0)
	case !c.structured:
		x.head, x.body = x.simple(0), x.Data
	case h.command == cmdBlockStatus:
		x.body = x.Data
		x.head = wire.AppendUint32(x.chunk(chunkBlockStatus, 4), allocationID)
	case h.length == 0:
		x.head = x.chunk(chunkNone, 0)
	default:
		x.body = x.Data
		x.head = wire.AppendUint64(x.chunk(chunkData, 8), h.offset)
	}
	c.out.push(x)
}

func (x *exchange) simple(errno uint32) []byte {
	b := wire.AppendUint32(x.headBytes[:0], magicSimpleReply)
	return wire.AppendUint64(wire.AppendUint32(b, errno), x.header.cookie)
}

// chunk begins a structured reply whose payload is fixed bytes and then x.body.
func (x *exchange) chunk(kind uint16, fixed int) []byte {
	b := wire.AppendUint16(wire.AppendUint32(x.headBytes[:0], magicChunk), chunkDone)
	b = wire.AppendUint64(wire.AppendUint16(b, kind), x.header.cookie)
	return wire.AppendUint32(b, uint32(fixed+len(x.body)))
}

// send hands the kernel one turn's worth of replies, in one system call.
func (c *conn) send() {
	o := &c.out
	o.fresh = false
	if o.first == nil || o.full {
		return
	}
	turn := turnBytes
	if len(c.server.conns) == 1 {
		turn = loneTurnBytes
	}
	vector, offered := o.gather(turn)
	loop := c.server.loop
	now := loop.Clock()
	n, errno := c.socket.send(vector)
	switch errno {
	case 0:
	case unix.EAGAIN, unix.EINTR, unix.ENOBUFS, unix.ENOMEM:
		n = 0
	default:
		c.hangUp()
		return
	}
	o.full = n < offered
	c.stall.moved += n
	if n > 0 {
		defer c.port.EndBatch(c.weight(n))
	}
	for n > 0 {
		x := o.first
		if x.paced && !x.begun { // Waiting behind other replies counts as lateness.
			x.begun = true
			loop.RecordSent(&x.Call, now)
		}
		head := min(n, len(x.head))
		body := min(n-head, len(x.body))
		x.head, x.body, n = x.head[head:], x.body[body:], n-head-body
		if len(x.head)+len(x.body) == 0 {
			if x.paced {
				c.port.AddToBatch(&x.Call)
			}
			c.release(o.pop())
		}
	}
}

func (o *output) gather(turn int) (vector []unix.Iovec, bytes int) {
	vector = o.vector[:0]
	for x := o.first; x != nil && len(vector)+2 <= maxVector && bytes < turn; x = x.next {
		for _, part := range [2][]byte{x.head, x.body[:min(len(x.body), turn-bytes)]} {
			if len(part) > 0 {
				v := unix.Iovec{Base: &part[0]}
				v.SetLen(len(part))
				vector, bytes = append(vector, v), bytes+len(part)
			}
		}
	}
	return vector, bytes
}
