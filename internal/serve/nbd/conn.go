package nbd

import (
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/bigmem"
	"flashemu/internal/serve/pacer"
)

// A conn is a connection in the transmission phase, and a pacer.Handler. Once
// it has joined the loop, only the loop touches it.
type conn struct {
	features
	server *Server
	socket socket
	port   *pacer.Port
	peer   *tcpBacklog // or nil
	name   string
	// adopted connections are the kernel's: dropping one fails a file system.
	adopted bool

	mapped   []byte // holds own and in.buf
	own      bigmem.Arena
	borrowed int  // bytes of the pool that it holds
	waiting  bool // for the pool

	free     *exchange
	inFlight int // exchanges that are not free
	in       input
	out      output
	stall    stall

	// readClosed says that no more requests are taken, and writeClosed that no more
	// replies can be sent. Requests that a client sent before it left are still done.
	readClosed, writeClosed bool
	ended                   bool
	// dropReason is why the client was dropped, if it was.
	dropReason error
}

// An exchange is one request from its header to the last byte of its reply.
type exchange struct {
	pacer.Call
	header header
	buffer buffer
	// paced says that the reply is the device's, and begun that it is leaving. The
	// server's own answers have no modelled time to be late for.
	paced, begun bool
	// head and body are what is left to send of the reply.
	head, body []byte
	headBytes  [28]byte
	next       *exchange
}

func newConn(s *Server, fd int, name string, f features) (*conn, error) {
	sock, err := newSocket(fd)
	if err != nil {
		return nil, err
	}
	mem, err := bigmem.Map(ownBytes + inputBytes)
	if err != nil {
		return nil, err
	}
	var peer *tcpBacklog
	if sock.tcp {
		peer = newTCPBacklog(fd)
	}
	return &conn{
		features: f, peer: peer, server: s, socket: sock, name: name,
		mapped: mem, own: bigmem.ArenaIn(mem[:ownBytes]), in: input{buf: mem[ownBytes:]},
	}, nil
}

// Ready gives the connection a turn.
func (c *conn) Ready(events uint32) {
	if c.ended {
		return
	}
	if events&(unix.EPOLLHUP|unix.EPOLLERR) != 0 {
		c.hangUp()
	}
	if events&unix.EPOLLOUT != 0 {
		c.out.full = false
	}
	c.send() // What is left from earlier turns.
	c.receive(events&unix.EPOLLIN != 0 || c.writeClosed)
	c.endTurn()
}

// Reply queues the answer to a call.
func (c *conn) Reply(call *pacer.Call) { c.answer(call.Tag.(*exchange)) }

// Flush sends the answers.
func (c *conn) Flush() {
	if !c.ended {
		c.send()
		c.endTurn()
	}
}

// endTurn ends the connection if it is done, and otherwise arranges for the next.
func (c *conn) endTurn() {
	if c.inFlight == 0 && (c.readClosed || c.server.draining && !c.in.paused && c.in.buffered() < requestSize) {
		c.end()
		return
	}
	var events uint32
	if !c.readClosed && !c.in.paused {
		events |= unix.EPOLLIN
	}
	if c.out.full {
		events |= unix.EPOLLOUT
	}
	if err := c.port.Watch(events); err != nil {
		c.drop(err)
	}
	// With writeClosed the port is closed, so no epoll event would resume reading.
	if c.out.first != nil && !c.out.full && !c.out.fresh || c.writeClosed && events&unix.EPOLLIN != 0 {
		c.port.Again()
	}
	c.watchForStall()
}

func (c *conn) acquire(h header) *exchange {
	x := c.free
	if x == nil {
		x = new(exchange)
		x.Tag = x
	}
	c.free, x.next, x.header = x.next, nil, h
	c.inFlight++
	return x
}

func (c *conn) release(x *exchange) {
	c.server.pool.give(c, x.buffer)
	x.buffer, x.Data, x.body, x.paced, x.begun = buffer{}, nil, nil, false, false
	c.free, x.next = x, c.free
	c.inFlight--
	if c.in.paused {
		c.port.Again()
	}
}

// stopReading takes no more requests, and forgets a write that has not come whole.
func (c *conn) stopReading() {
	if x := c.in.writing; x != nil {
		c.release(x)
	}
	c.readClosed, c.in = true, input{}
	c.server.pool.leave(c)
}

// hangUp throws away the replies of a client that can take no more.
func (c *conn) hangUp() {
	c.writeClosed = true
	c.port.Close()
	for c.out.first != nil {
		c.release(c.out.pop())
	}
	c.out.full = false
}

// drop disconnects the client. The connection ends once the device is done with
// its requests.
func (c *conn) drop(why error) {
	if c.dropReason == nil {
		c.dropReason = why
	}
	c.stopReading()
	c.hangUp()
	_ = unix.Shutdown(c.socket.fd, unix.SHUT_RDWR) // Fails if the client has left.
	c.port.Again()
}

// end leaves the loop. Closing and logging may block, so they happen elsewhere.
func (c *conn) end() {
	c.ended = true
	c.port.Close()
	c.server.pool.leave(c)
	delete(c.server.conns, c)
	go c.close()
}

func (c *conn) close() {
	s := c.server
	var linger time.Duration
	if !c.writeClosed {
		linger = s.timeouts.slow
	}
	s.logDrop(c.name, c.dropReason)
	c.socket.close(linger)
	c.peer.close()
	_ = unix.Munmap(c.mapped) // Fails only for what is not mapped.
	s.releaseConn(c.adopted)
}
