// Package serve runs a stack on the wall clock. A Server joins the pacer's loop
// to the NBD listeners and the control socket, saves the image now and then, and
// warns when a benchmark's figures would mislead.
package serve

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
	"flashemu/internal/serve/attach"
	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/nbd"
	"flashemu/internal/serve/pacer"
)

// drainTime is how long requests in flight get to finish when the server stops.
const drainTime = 30 * time.Second

// Options say where and how a stack is served.
type Options struct {
	// Socket and Listen are the Unix and the TCP address. With neither, and for
	// an empty Control, the socket lies in the user's run folder.
	Socket, Listen, Control string
	Slowdown                float64
	TimingOff               bool
	// HTTP, if not empty, is the TCP address of the live page.
	HTTP string
	// Record is a file for a fio log of the requests.
	Record string
	// Attach, if it has a Method, makes the drive a block device too.
	Attach  attach.Options
	Version string
	Log     zerolog.Logger
}

// Info tells clients where a server is.
type Info struct {
	URI string `json:"uri"`
	// URIs lists every listener's.
	URIs    []string `json:"uris"`
	Control string   `json:"control"`
	Device  string   `json:"device,omitempty"`
	// HTTP is the URL of the live page.
	HTTP string `json:"http,omitempty"`
	// Method is how Device was attached.
	Method attach.Method `json:"attach,omitempty"`
}

// A Server is a stack being served.
type Server struct {
	Info

	opts  Options
	stack *stack.Stack
	loop  *pacer.Loop
	nbd   *nbd.Server
	tap   *tap
	// attachment is nil unless the drive is a block device.
	attachment *attach.Attachment
	// shrinking has the block device take the sizes in order, and guards whether
	// the stack is elastic.
	shrinking sync.Mutex
	follower  follower
	// undo holds what Stop must do, which it does last first.
	undo []func(context.Context) error
}

// Start serves s, which the server has to itself until Stop returns.
func Start(s *stack.Stack, opts Options) (*Server, error) {
	srv := &Server{opts: opts, stack: s}
	if err := srv.start(); err != nil {
		return nil, errors.Join(err, srv.Stop(context.Background()))
	}
	return srv, nil
}

func (s *Server) start() error {
	slot, err := control.TakeSlot()
	if err != nil {
		return err
	}
	s.onStop(func(context.Context) error { slot.Release(); return nil })
	listeners, err := s.listen(slot)
	if err != nil {
		return usage.Wrap(err)
	}
	controlListener, err := s.listenControl(slot)
	if err != nil {
		return usage.Wrap(err)
	}
	httpListener, err := s.listenHTTP()
	if err != nil {
		return err
	}
	if err := s.startLoop(); err != nil {
		return err
	}
	if err := s.startNBD(listeners); err != nil {
		return err
	}
	if err := s.startAttachment(); err != nil {
		return err
	}
	s.startHTTP(httpListener)
	s.background(s.keepSaved)
	s.background(s.monitor)
	s.background(s.watchMembers)
	s.background(func(ctx context.Context) { control.Serve(ctx, controlListener, s.verbs()) })
	return nil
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

func (s *Server) listen(slot *control.Slot) (listeners []net.Listener, err error) {
	add := func(how func(string) (net.Listener, error), address string) {
		var l net.Listener
		if address == "" || err != nil {
			return
		}
		if l, err = s.open(how, address); err == nil {
			listeners, s.URIs = append(listeners, l), append(s.URIs, listen.URI(l))
			s.URI = s.URIs[0]
		}
	}
	if s.opts.Socket == "" && s.opts.Listen == "" {
		s.opts.Socket = slot.Socket()
	}
	add(listen.Unix, s.opts.Socket)
	add(listen.TCP, s.opts.Listen)
	return listeners, err
}

func (s *Server) listenControl(slot *control.Slot) (net.Listener, error) {
	if s.opts.Control == "" {
		s.opts.Control = slot.Control()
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
	s.stack.Image.Announce(absolute)
	return l, slot.Announce(absolute)
}

func (s *Server) startLoop() (err error) {
	dev := s.stack.Exported()
	if s.opts.Record != "" {
		if dev, err = s.startRecording(); err != nil {
			return usage.Wrap(err)
		}
	}
	opts := pacer.Options{Slowdown: s.opts.Slowdown, Off: s.opts.TimingOff, FillsReads: true}
	if s.stack.Image.Persistent() {
		opts.Sync = s.stack.Image.Sync
	}
	if s.loop, err = pacer.New(s.stack.Queue, dev, opts); err != nil {
		return err
	}
	s.stack.Image.MoveInBackground(s.loop.Post)
	s.background(func(ctx context.Context) {
		defer context.AfterFunc(ctx, s.loop.Stop)()
		s.loop.Run()
	})
	return nil
}

func (s *Server) startNBD(listeners []net.Listener) (err error) {
	if s.nbd, err = nbd.New(s.loop, func(err error) { s.opts.Log.Warn().Msg(err.Error()) }); err != nil {
		return err
	}
	serving, _, err := s.loop.Report()
	if err != nil {
		return err
	}
	s.nbd.Description = control.Description{
		Version: s.opts.Version, Control: s.Control, Slowdown: serving.Slowdown, Timing: serving.Timing,
	}.String()
	for _, l := range listeners {
		go func() {
			if err := s.nbd.Serve(l); err != nil {
				s.opts.Log.Error().Msgf("no more clients can connect: %v", err)
			}
		}()
	}
	s.onStop(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, drainTime)
		defer cancel()
		if err := s.nbd.Shutdown(ctx); err != nil {
			s.opts.Log.Warn().Msg("dropped clients whose requests were still in flight")
		}
		return nil
	})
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
