package nbd

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
)

var errBadMagic = errors.New("a request has the wrong magic number, so the stream is out of step")

// input is what a connection has received and not yet handed to the device.
type input struct {
	buf        []byte
	start, end int
	// writing is the write whose payload is arriving, and missing is how many
	// bytes of it are to come. A refused write has no buffer.
	writing *exchange
	missing int
	// paused says that the next header is in buf, and must wait there for
	// memory, for a reply to leave, or for the next turn.
	paused bool

	// arrived is when the requests in buf probably reached the socket.
	arrived time.Duration
	// began and ended are when the last write's payload did. streamed is when the
	// writes began that have come back to back since.
	began, ended, streamed time.Duration
	long                   bool
}

func (in *input) buffered() int { return in.end - in.start }

// arrival dates a request whose header has been read. A few long writes fill a socket.
// So what follows one with no gap has waited behind it in the client, where we cannot
// see how many more do.
func (in *input) arrival(h header) time.Duration {
	const longWrite, assumedQueue = 32 << 10, 8
	transfer := in.ended - in.began
	if !in.long || in.arrived-in.ended > transfer/4 {
		in.streamed = in.arrived
	}
	in.began, in.ended, in.long = in.arrived, in.arrived, h.command == cmdWrite && h.length >= longWrite
	return max(in.streamed, in.arrived-assumedQueue*transfer)
}

// receive reads the socket once and starts the requests that are whole.
func (c *conn) receive(readable bool) {
	if c.readClosed {
		return
	}
	if readable && !c.in.paused {
		c.read()
	}
	if c.in.buffered() > 0 || c.in.writing != nil {
		c.server.loop.Advance()
		c.parse()
	}
}

func (c *conn) read() {
	in := &c.in
	in.arrived = c.server.loop.Arrival()
	in.start, in.end = 0, copy(in.buf, in.buf[in.start:in.end])
	into := in.buf[in.end:]
	// Small payloads come along with the requests that follow, which saves
	// system calls. Large ones go straight to their buffer, which saves a copy.
	x := in.writing
	direct := x != nil && x.Data != nil && in.missing > inputBytes/8
	if direct {
		into = x.Data[len(x.Data)-in.missing:][:min(in.missing, turnBytes)]
	}
	switch n, errno := c.socket.receive(into); {
	case errno == unix.EINTR, errno == unix.EAGAIN && !c.writeClosed:
	case errno != 0 || n == 0:
		c.stopReading()
	case direct:
		in.missing -= n
		c.stall.moved += n
	default:
		in.end += n
		c.stall.moved += n
	}
}

func (c *conn) parse() {
	in := &c.in
	in.paused = false
	for budget := turnBytes; !c.readClosed; {
		if in.writing != nil && !c.fill() || in.buffered() < requestSize {
			return
		}
		h, ok := parseHeader(in.buf[in.start:])
		switch {
		case !ok:
			c.dropReason = errBadMagic // The requests before it are still answered.
			c.stopReading()
		case h.command == cmdDisc:
			c.stopReading()
		case budget <= 0:
			in.paused = true
			c.port.Again()
			return
		case c.inFlight >= maxInFlight || !c.begin(h):
			in.paused = true
			return
		default:
			in.start += requestSize
			// A long trim or query is work for the device too.
			budget -= max(int(h.length), preferredBlock)
		}
	}
}

// fill moves received bytes into the arriving write, and starts it once whole.
func (c *conn) fill() (whole bool) {
	in := &c.in
	x, n := in.writing, min(in.missing, in.buffered())
	if x.Data != nil {
		copy(x.Data[len(x.Data)-in.missing:], in.buf[in.start:in.start+n])
	}
	in.start += n
	if in.missing -= n; in.missing > 0 {
		return false
	}
	in.writing, in.ended = nil, in.arrived
	c.start(x)
	return true
}

// begin takes a request, unless it must wait for memory.
func (c *conn) begin(h header) bool {
	s := c.server
	r, err := h.request(c.features, s.loop.Device().Size())
	if s.draining || c.writeClosed && r.Op == device.Read {
		err = errShutdown // No one is there for the read's answer.
	}
	var need int
	switch {
	case err != nil:
		s.pool.leave(c) // It may have been valid when it began to wait.
	case h.command == cmdBlockStatus:
		need = 8 * maxExtents
	case h.command <= cmdWrite:
		need = int(h.length)
	}
	var b buffer
	if need > 0 {
		var ok bool
		if b, ok = s.pool.take(c, need); !ok {
			return false
		}
	}
	x := c.acquire(h)
	x.Request, x.buffer = r, b
	x.Data, x.Err, x.Arrived = b.data, err, c.in.arrival(h)
	if h.command == cmdWrite {
		c.in.writing, c.in.missing = x, int(h.length)
	} else {
		c.start(x)
	}
	return true
}

// start hands a request to the device, or answers one that is not the device's.
func (c *conn) start(x *exchange) {
	switch {
	case x.Err != nil, x.Length == 0 && x.Op != device.Flush:
	case x.header.command == cmdBlockStatus:
		x.Data = c.extents(x)
	default:
		x.paced = true
		c.port.Submit(&x.Call)
		return
	}
	c.answer(x)
	c.port.Again() // No Flush follows an answer of the server's own.
}

// extents gives the descriptors for a block status query. They may cover less
// than was asked, and the client then asks again.
func (c *conn) extents(x *exchange) []byte {
	count := maxExtents
	if x.header.flags&cmdFlagReqOne != 0 {
		count = 1
	}
	b := x.Data[:0]
	for offset, left := x.Offset, x.Length; left > 0 && count > 0; count-- {
		length, hole := c.server.sparse.Extent(offset, left)
		var state uint32
		if hole {
			state = stateHole | stateZero
		}
		b = wire.AppendUint32(wire.AppendUint32(b, uint32(length)), state)
		offset, left = offset+length, left-length
	}
	return b
}
