// Package vhost is a vhost-user-blk back end. A client, such as QEMU, shares its memory
// over a Unix socket, and the pacer's loop polls the virtqueues in it. So a request
// costs neither end a system call.
//
// A [Server] has a session for each client, which answers the socket's messages on a
// goroutine of its own (session.go). A session's queues belong to the loop (queue.go).
//
// A client may write anything to its memory, at any time, or cut it short. So every
// address is checked (memory.go, chain.go), a write's data is copied before the device
// sees it, and a fault drops that client alone. The device reads straight into the
// client's buffer only where that cannot fault.
package vhost

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"time"

	"flashemu/internal/serve/pacer"
)

const (
	// maxClients may be connected at once. The next is refused.
	maxClients = 16
	// maxQueues is for each client. QEMU asks for one for each of its processors.
	maxQueues    = 256
	maxQueueSize = 1024
	maxRegions   = 32
	maxRetired   = 1024
	// maxPayload is the longest read or write, and payloadBytes what one client's may
	// take together. More wait in their queues.
	maxPayload   = 64 << 20
	payloadBytes = 128 << 20
)

// Options are what a Server needs besides its loop.
type Options struct {
	// Description answers virtio.GetDescription.
	Description string
	// Prepare runs before each client is answered, on its goroutine.
	Prepare func()
	// Log is told why a client was dropped.
	Log func(error)
}

// A Server is the vhost-user front end of a device that other front ends may share.
// Any goroutine but the loop's may call its methods.
type Server struct {
	loop    *pacer.Loop
	opts    Options
	running sync.WaitGroup

	mu       sync.Mutex
	listener net.Listener // nil after Shutdown
	sessions map[*session]struct{}
}

// Serve accepts clients from a Unix listener until Shutdown.
func Serve(loop *pacer.Loop, l net.Listener, opts Options) (*Server, error) {
	s := &Server{loop: loop, opts: opts, listener: l, sessions: map[*session]struct{}{}}
	if err := loop.Do(func() { debug.SetPanicOnFault(true) }); err != nil {
		return nil, err
	}
	s.running.Go(func() {
		for {
			conn, err := l.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil: // Out of descriptors, which passes.
				time.Sleep(50 * time.Millisecond)
			default:
				s.admit(conn.(*net.UnixConn))
			}
		}
	})
	return s, nil
}

func (s *Server) admit(conn *net.UnixConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listener == nil || len(s.sessions) == maxClients {
		if _ = conn.Close(); s.listener != nil {
			s.opts.Log(fmt.Errorf("refused a vhost-user client: the server has its limit of %d", maxClients))
		}
		return
	}
	c := &session{loop: s.loop, conn: conn, description: s.opts.Description, backend: -1}
	s.sessions[c] = struct{}{}
	s.running.Go(func() {
		s.opts.Prepare()
		if err := c.run(); err != nil {
			s.opts.Log(fmt.Errorf("dropped a vhost-user client: %w", err))
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.sessions, c)
	})
}

func (s *Server) each(f func(*session)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.sessions {
		f(c)
	}
}

// Resized tells the clients to read the device's size again.
func (s *Server) Resized() error {
	var errs []error
	s.each(func(c *session) { errs = append(errs, s.loop.Do(c.announceSize)) })
	return errors.Join(errs...)
}

// Shutdown takes no more requests, answers those that it has taken, and hangs up. What
// is left in the queues waits there for the next server. If ctx ends first, Shutdown
// returns its error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	_ = s.listener.Close() // It has no data to lose.
	s.listener = nil
	s.mu.Unlock()
	s.each((*session).interrupt)
	ended := make(chan struct{})
	go func() {
		s.running.Wait()
		close(ended)
	}()
	select {
	case <-ended:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
