// Package serve runs a stack on the wall clock. A Server joins the pacer's loop
// to a list of FrontEnds and the control socket, saves the image now and then, and
// warns when a benchmark's figures would mislead.
package serve

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/stack"
	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/pacer"
)

// drainTime is how long requests in flight get to finish when the server stops.
const drainTime = 30 * time.Second

// Options say where and how a stack is served.
type Options struct {
	// FrontEnds start in this order, and stop in the reverse.
	FrontEnds []FrontEnd
	// Control is the control socket. If empty, it lies in the user's run folder.
	Control    string
	Slowdown   float64
	Compensate pacer.Compensation
	TimingOff  bool
	// Record is a file for a fio log of the requests.
	Record string
	// Scenario, if not nil, starts once the server is ready.
	Scenario *fault.Scenario
	Version  string
	Log      zerolog.Logger
}

// A Server is a stack being served, and its [stack.Host].
type Server struct {
	Info

	opts  Options
	stack *stack.Stack
	loop  *pacer.Loop
	slot  *control.Slot
	tap   *tap
	// identity is complete before the control socket answers.
	identity control.Identity
	clients
	follower follower
	// undo holds what Stop must do, which it does last first.
	undo []func(context.Context) error
}

// Start serves s, which the server has to itself until Stop returns.
func Start(s *stack.Stack, opts Options) (*Server, error) {
	srv := &Server{opts: opts, stack: s, identity: control.Identity{ID: rand.Text()}}
	for _, loss := range s.Image.Losses {
		opts.Log.Warn().Msg(loss)
	}
	if err := srv.start(); err != nil {
		return nil, errors.Join(err, srv.Stop(context.Background()))
	}
	return srv, nil
}

func (s *Server) start() (err error) {
	if sc := s.opts.Scenario; sc != nil {
		if err := s.stack.Faults.CheckScenario(sc); err != nil {
			return err
		}
	}
	if s.slot, err = control.TakeSlot(); err != nil {
		return err
	}
	s.onStop(func(context.Context) error { s.slot.Release(); return nil })
	for _, f := range s.opts.FrontEnds {
		if err := f.listen(s); err != nil {
			return usage.Wrap(err)
		}
	}
	controlListener, err := s.listenControl()
	if err != nil {
		return usage.Wrap(err)
	}
	if err := s.startLoop(); err != nil {
		return err
	}
	for _, f := range s.opts.FrontEnds {
		if err := f.start(s); err != nil {
			return err
		}
		if c, caches := f.(stack.Clients); caches {
			s.clients = append(s.clients, c)
		}
	}
	s.background(s.keepSaved)
	s.background(s.monitor)
	s.background(func(ctx context.Context) { control.Serve(ctx, controlListener, s.verbs()) })
	return s.startFaults()
}

func (s *Server) onStop(f func(context.Context) error) { s.undo = append(s.undo, f) }

// background runs f on a goroutine until the server stops.
func (s *Server) background(f func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	s.onStop(func(context.Context) error {
		cancel()
		running.Wait()
		return nil
	})
}

// open opens a listener that the server will close.
func (s *Server) open(how func(string) (net.Listener, error), address string) (net.Listener, error) {
	l, err := how(address)
	if err == nil {
		s.onStop(func(context.Context) error {
			_ = l.Close() // Whoever served it has closed it already.
			return nil
		})
	}
	return l, err
}

func (s *Server) listenControl() (net.Listener, error) {
	if s.opts.Control == "" {
		s.opts.Control = s.slot.Control()
	}
	l, err := s.open(listen.Unix, s.opts.Control)
	if err != nil {
		return nil, err
	}
	s.Control = l.Addr().String()
	absolute, err := filepath.Abs(s.Control)
	if err != nil {
		return nil, err
	}
	s.identity.Locks = control.FileIDs(s.stack.Image.Announce(absolute), s.slot.Lock())
	return l, s.slot.Announce(absolute)
}

func (s *Server) startLoop() (err error) {
	var dev device.Device = s.stack
	if s.opts.Record != "" {
		if dev, err = s.startRecording(); err != nil {
			return usage.Wrap(err)
		}
	}
	opts := pacer.Options{Slowdown: s.opts.Slowdown, Off: s.opts.TimingOff, Compensate: s.opts.Compensate, FillsReads: true}
	if s.stack.Image.Persistent() {
		opts.Sync = s.stack.Image.Sync
	}
	if s.loop, err = pacer.New(s.stack.Queue, dev, opts); err != nil {
		return err
	}
	s.stack.Image.ServeOn(s.loop)
	if s.opts.TimingOff {
		s.stack.Faults.SetClock(&wallClock{loop: s.loop})
	}
	s.background(func(ctx context.Context) {
		defer context.AfterFunc(ctx, s.loop.Stop)()
		s.loop.Run()
	})
	s.loop.TimeWakeUp()
	return nil
}

// Stop answers the requests in flight, unless ctx ends first, and stops serving.
// The caller then closes the stack, which saves it.
func (s *Server) Stop(ctx context.Context) error {
	var errs []error
	for i := len(s.undo) - 1; i >= 0; i-- {
		errs = append(errs, s.undo[i](ctx))
	}
	s.undo = nil
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("stopping: %w", err)
	}
	return nil
}
