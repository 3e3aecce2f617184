package nbd

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// stall tells how long a client has kept the server waiting. It counts in
// sweeps, so time for which the server itself stood still is not held against it.
type stall struct {
	moved int // bytes since the last sweep
	// How long it has moved no bytes, and less than turnBytes in each sweep.
	still, slow time.Duration
}

// awaitsClient says that the client owes the rest of a request, or has replies
// to read.
func (c *conn) awaitsClient() bool {
	return c.out.full || !c.in.paused && (c.in.writing != nil || c.in.buffered() > 0)
}

// watchForStall keeps the sweeps going while they have anything to look at. An
// idle server has no timer.
func (c *conn) watchForStall() {
	switch s := c.server; {
	case c.adopted:
	case !c.awaitsClient():
		c.stall = stall{}
	case !s.sweepDue:
		s.sweepDue = true
		s.sweeper.Reset(s.timeouts.sweep)
	}
}

// sweep drops the clients that have run out of time.
func (s *Server) sweep() {
	s.sweepDue = false
	wanted := len(s.pool.waiters) > 0
	for c := range s.conns {
		if c.out.full {
			// The kernel calls a socket writable only when most of its buffer is
			// free, so a slow client's progress has to be looked for.
			c.Ready(unix.EPOLLOUT)
		}
		if c.adopted || !c.awaitsClient() {
			continue
		}
		last := c.stall
		c.stall = stall{}
		if last.moved == 0 {
			c.stall.still = last.still + s.timeouts.sweep
		}
		if last.moved < turnBytes {
			c.stall.slow = last.slow + s.timeouts.sweep
		}
		switch tooSlow := c.stall.slow >= s.timeouts.slow; {
		case c.stall.still >= s.timeouts.stall:
			c.drop(fmt.Errorf("for %v it has neither finished its request nor read its replies", s.timeouts.stall))
		case tooSlow && s.draining:
			c.drop(fmt.Errorf("it stalled for %v during the shutdown", s.timeouts.slow))
		case tooSlow && wanted && c.borrowed > 0:
			c.drop(fmt.Errorf("it stalled for %v with %d KiB of memory that others wait for", s.timeouts.slow, c.borrowed>>10))
		}
		c.watchForStall()
	}
}
