package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/serve/pacer"
)

// maxDropLogs is how many dropped clients are logged in a minute.
const maxDropLogs = 20

var errFull = fmt.Errorf("the server has its limit of %d connections; close some", maxConnections)

// A Server is the NBD front end of a device that other front ends may share.
// Any goroutine but the device's may call its methods.
type Server struct {
	// Description goes to clients that ask for one, if it is within the
	// protocol's 4,096 bytes. Set it before Serve.
	Description string

	loop     *pacer.Loop
	sparse   device.Sparse // or nil
	timeouts timeouts
	// clients counts the handshakes and connections that have not ended.
	clients sync.WaitGroup
	drained chan struct{}

	mu         sync.Mutex
	closed     bool
	listeners  []net.Listener
	handshakes []net.Conn // oldest first
	admitted   int

	logging     sync.Mutex
	log         func(error)
	minute      time.Time
	dropsLogged int

	// The rest is the loop's.
	conns    map[*conn]struct{}
	pool     pool
	draining bool
	sweeper  *time.Timer
	sweepDue bool
}

// New makes a server on a loop that the caller runs, and stops after Shutdown.
// If log is not nil, it is told why a client was dropped.
func New(loop *pacer.Loop, log func(error)) (*Server, error) {
	mem, err := bigmem.Map(sharedBytes)
	if err != nil {
		return nil, fmt.Errorf("reserving %d MiB for NBD payloads: %w", sharedBytes>>20, err)
	}
	s := &Server{
		loop: loop, log: log, timeouts: defaultTimeouts, drained: make(chan struct{}),
		conns: map[*conn]struct{}{}, pool: pool{arena: bigmem.ArenaIn(mem)},
	}
	s.sparse, _ = loop.Device().(device.Sparse)
	sweep := s.sweep
	s.sweeper = time.AfterFunc(time.Hour, func() { _ = loop.Post(sweep) }) // A stopped loop has no clients.
	s.sweeper.Stop()
	return s, nil
}

// Serve accepts clients from a TCP or Unix listener, and closes it in the end.
// It returns nil after Shutdown, or else the error that broke the listener.
// Several listeners may be served at once.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	if !s.unlessClosed(func() { s.listeners = append(s.listeners, l) }) {
		return nil
	}
	for {
		client, err := l.Accept()
		switch {
		case err == nil:
			s.startHandshake(client)
		case !s.unlessClosed(func() {}):
			return nil
		case isAny(err, unix.EMFILE, unix.ENFILE, unix.ENOBUFS, unix.ENOMEM):
			time.Sleep(50 * time.Millisecond) // Until another client leaves.
		default:
			return fmt.Errorf("accepting NBD clients: %w", err)
		}
	}
}

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

// unlessClosed runs f under the lock, if Shutdown has not been called.
func (s *Server) unlessClosed(f func()) (ran bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		f()
	}
	return !s.closed
}

func (s *Server) startHandshake(client net.Conn) {
	if !s.unlessClosed(func() {
		if len(s.handshakes) == maxHandshakes {
			_ = s.handshakes[0].Close()
			s.handshakes = slices.Delete(s.handshakes, 0, 1)
		}
		s.handshakes = append(s.handshakes, client)
		s.clients.Go(func() {
			name := clientName(client)
			s.logDrop(name, s.negotiate(client, name))
		})
	}) {
		_ = client.Close()
	}
}

// negotiate takes a client through the handshake and hands it to the loop. It
// returns nil too for a client that just leaves.
func (s *Server) negotiate(client net.Conn, name string) error {
	defer client.Close()
	var admitted bool
	h := handshake{client: client, description: s.Description, sparse: s.sparse != nil, describe: s.describe, admit: func() error {
		err := s.admit()
		admitted = err == nil
		s.logDrop(name, err)
		return err
	}}
	_ = client.SetDeadline(time.Now().Add(s.timeouts.handshake)) // If it is closed, the handshake finds out.
	err := h.run()
	s.unlessClosed(func() {
		s.handshakes = slices.DeleteFunc(s.handshakes, func(c net.Conn) bool { return c == client })
	})
	var fd int
	if err == nil {
		fd, err = detach(client)
	}
	if err == nil {
		_, err = s.open(fd, name, h.features, false)
	}
	if err != nil && admitted {
		s.releaseConn(false)
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("it did not finish the handshake in %v", s.timeouts.handshake)
	case isAny(err, errAborted, errFull, io.EOF, net.ErrClosed, syscall.EPIPE, syscall.ECONNRESET, pacer.ErrStopped):
		return nil
	}
	return err
}

func (s *Server) describe() (size int64, flags uint16, err error) {
	err = s.loop.Do(func() { size, flags = s.loop.Device().Size(), StateFlags(s.loop.ReadOnly()) })
	return size, flags, err
}

// StateFlags are the transmission flags that a device's state adds.
func StateFlags(readOnly bool) uint16 {
	if readOnly {
		return flagReadOnly
	}
	return 0
}

// admit counts a connection against maxConnections, until releaseConn.
func (s *Server) admit() error {
	err := errShutdown
	s.unlessClosed(func() {
		if err = errFull; s.admitted < maxConnections {
			s.admitted++
			s.clients.Add(1)
			err = nil
		}
	})
	return err
}

func (s *Server) releaseConn(adopted bool) {
	if !adopted {
		s.unlessClosed(func() { s.admitted-- })
	}
	s.clients.Done()
}

// Adopt serves a connected stream socket that needs no handshake, such as one
// whose other end the kernel's NBD driver has. It uses simple replies and
// [TransmissionFlags], and is never dropped for being slow. The server owns fd
// from now on, and closes it even if Adopt fails.
func (s *Server) Adopt(fd int) (*pacer.Port, error) {
	if !s.unlessClosed(func() { s.clients.Add(1) }) {
		_ = unix.Close(fd)
		return nil, errShutdown
	}
	port, err := s.open(fd, "adopted connection", features{}, true)
	if err != nil {
		s.releaseConn(true)
		return nil, fmt.Errorf("adopting an NBD connection: %w", err)
	}
	return port, nil
}

// open starts the transmission phase on fd, or closes it.
func (s *Server) open(fd int, name string, f features, adopted bool) (*pacer.Port, error) {
	c, err := newConn(s, fd, name, f)
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	c.adopted = adopted
	stopped := s.loop.Do(func() {
		if c.port, err = s.loop.Open(fd, unix.EPOLLIN, c); err == nil {
			s.conns[c] = struct{}{}
			c.timeTransport()
			c.port.Again() // Ends it, if the server is draining.
		}
	})
	if err = errors.Join(err, stopped); err != nil {
		_, _ = unix.Close(fd), unix.Munmap(c.mapped)
		c.peer.close()
	}
	return c.port, err
}

// Shutdown closes the listeners, finishes and answers the requests that have
// been taken, refuses later ones with ESHUTDOWN, and closes each connection
// once it has none left. If ctx ends first, Shutdown drops the clients and
// returns its error; the device may then still have requests.
func (s *Server) Shutdown(ctx context.Context) error {
	s.unlessClosed(func() {
		s.closed = true
		for _, l := range s.listeners {
			_ = l.Close()
		}
		for _, client := range s.handshakes {
			_ = client.Close()
		}
		go func() {
			s.clients.Wait()
			_ = unix.Munmap(s.pool.arena.Bytes())
			close(s.drained)
		}()
	})
	if err := s.loop.Do(func() {
		s.draining = true
		for c := range s.conns {
			c.Ready(unix.EPOLLIN)
		}
	}); err != nil {
		return fmt.Errorf("draining NBD clients: %w", err)
	}
	select {
	case <-s.drained:
		return nil
	case <-ctx.Done():
	}
	var dropped int
	_ = s.loop.Do(func() { // A stopped loop has no clients.
		dropped = len(s.conns)
		for c := range s.conns {
			c.drop(errors.New("the shutdown could not wait for its requests"))
		}
	})
	if dropped == 0 {
		return nil
	}
	return fmt.Errorf("draining NBD clients: %w", ctx.Err())
}

// logDrop logs why a client was dropped, if it was.
func (s *Server) logDrop(name string, why error) {
	if why == nil || s.log == nil || errors.Is(why, errShutdown) {
		return
	}
	s.logging.Lock()
	defer s.logging.Unlock()
	if time.Since(s.minute) > time.Minute {
		s.minute, s.dropsLogged = time.Now(), 0
	}
	switch s.dropsLogged++; {
	case s.dropsLogged <= maxDropLogs:
		s.log(fmt.Errorf("dropped an NBD client (%s): %w", name, why))
	case s.dropsLogged == maxDropLogs+1:
		s.log(errors.New("more NBD clients are being dropped; the rest of this minute's are not logged"))
	}
}

// clientName is a TCP client's address or a local one's process.
func clientName(client net.Conn) string {
	local, ok := client.(*net.UnixConn)
	if !ok {
		return fmt.Sprint(client.RemoteAddr())
	}
	name := "local"
	if raw, err := local.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				name = fmt.Sprint("process ", peer.Pid)
			}
		})
	}
	return name
}
