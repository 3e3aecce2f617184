package nbd

import (
	"slices"

	"flashemu/internal/base/bigmem"
)

// A buffer is a request's payload memory.
type buffer struct {
	data     []byte
	offset   int
	borrowed bool
}

// A pool is the memory that connections borrow when their own is full. When it
// runs out they wait, in the order of fair queueing: each waiter is owed an
// equal share of the bytes lent, and is served once that would cover its
// request. So a small request passes a crowd of large ones, and a large one is
// not passed for ever.
type pool struct {
	arena   bigmem.Arena
	waiters []waiter // by turn
	// share is how many bytes have been lent per waiter.
	share int64
}

type waiter struct {
	conn *conn
	turn int64
}

// take finds n bytes for c. If there are none, c gets another turn when there
// may be.
func (p *pool) take(c *conn, n int) (buffer, bool) {
	if offset, ok := c.own.Take(n); ok {
		p.leave(c)
		return buffer{data: c.own.Bytes()[offset : offset+n : offset+n], offset: offset}, true
	}
	size := bigmem.BlockSize(n)
	if c.borrowed+size > maxBorrowed {
		return buffer{}, false
	}
	if len(p.waiters) > 0 {
		p.join(c, size)
		if p.waiters[0].conn != c {
			return buffer{}, false
		}
	}
	offset, ok := p.arena.Take(n)
	if !ok {
		p.join(c, size)
		return buffer{}, false
	}
	if c.waiting {
		p.share += int64(size / len(p.waiters))
		p.leave(c)
	}
	c.borrowed += size
	return buffer{data: p.arena.Bytes()[offset : offset+n : offset+n], offset: offset, borrowed: true}, true
}

func (p *pool) give(c *conn, b buffer) {
	switch n := len(b.data); {
	case b.borrowed:
		p.arena.Give(b.offset, n)
		c.borrowed -= bigmem.BlockSize(n)
		p.wake()
	case n > 0:
		c.own.Give(b.offset, n)
	}
}

func (p *pool) join(c *conn, size int) {
	if c.waiting {
		return
	}
	c.waiting = true
	w := waiter{c, p.share + int64(size)}
	at := len(p.waiters)
	for at > 0 && p.waiters[at-1].turn > w.turn {
		at--
	}
	p.waiters = slices.Insert(p.waiters, at, w)
}

func (p *pool) leave(c *conn) {
	if c.waiting {
		c.waiting = false
		p.waiters = slices.DeleteFunc(p.waiters, func(w waiter) bool { return w.conn == c })
		p.wake()
	}
}

func (p *pool) wake() {
	if len(p.waiters) > 0 {
		p.waiters[0].conn.port.Again()
	}
}
