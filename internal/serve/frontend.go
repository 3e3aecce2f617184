package serve

import (
	"context"
	"os"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
	"flashemu/internal/serve/attach"
)

// A FrontEnd is one way for clients to reach a served stack, in a file of its own.
// One whose clients cache the device also implements [stack.Clients].
type FrontEnd interface {
	// listen claims the front end's addresses and puts them in s.Info. It comes
	// before anything runs, so that a wrong address changes nothing.
	listen(s *Server) error
	// start serves, once the loop runs. It tells s.onStop how to end.
	start(s *Server) error
}

// A stopDelayer is a FrontEnd that may need more than one signal to let go.
type stopDelayer interface {
	// delayStop follows the first signal, and returns when it is time to Stop.
	delayStop(signals <-chan os.Signal)
}

// Info tells clients where a server is.
type Info struct {
	URI string `json:"uri"`
	// URIs lists every listener's.
	URIs    []string `json:"uris"`
	Control string   `json:"control"`
	Device  string   `json:"device,omitempty"`
	// VhostUser is the path of the vhost-user socket.
	VhostUser string `json:"vhost_user,omitempty"`
	// HTTP is the URL of the live page.
	HTTP string `json:"http,omitempty"`
	// Method is how Device was attached.
	Method attach.Method `json:"attach,omitempty"`
}

// Wait returns when it is time to Stop: at the first signal, or at the second if
// the first finds the block device in use. Stop then takes it by force.
func (s *Server) Wait(signals <-chan os.Signal) {
	<-signals
	s.EndFaults() // A hang would hold up the flush of a block device, and its unmounting.
	for _, f := range s.opts.FrontEnds {
		if f, ok := f.(stopDelayer); ok {
			f.delayStop(signals)
		}
	}
}

// Interruptibly calls f with a context that the next signal ends, and reports
// whether one came.
func Interruptibly(signals <-chan os.Signal, f func(context.Context) error) (interrupted bool, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- f(ctx) }()
	select {
	case err := <-done:
		return false, err
	case <-signals:
		cancel()
		return true, <-done
	}
}

// remoteClients is the part of [stack.Clients] for those whose caches are out of reach.
type remoteClients struct{}

func (remoteClients) WriteBack() error                                     { return nil }
func (remoteClients) EmptyCache() error                                    { return nil }
func (remoteClients) PrepareResize(int64) error                            { return nil }
func (remoteClients) Replace(_ context.Context, change func() error) error { return change() }

// clients are those of all front ends, as one [stack.Clients].
type clients []stack.Clients

func (all clients) each(f func(stack.Clients) error) error {
	for _, c := range all {
		if err := f(c); err != nil {
			return err
		}
	}
	return nil
}

func (all clients) WriteBack() error  { return all.each(stack.Clients.WriteBack) }
func (all clients) EmptyCache() error { return all.each(stack.Clients.EmptyCache) }

func (all clients) PrepareResize(size int64) error {
	return all.each(func(c stack.Clients) error { return c.PrepareResize(size) })
}

func (all clients) Resize(size int64) error {
	return all.each(func(c stack.Clients) error { return c.Resize(size) })
}

func (all clients) Replace(ctx context.Context, change func() error) error {
	if len(all) == 0 {
		return change()
	}
	return all[0].Replace(ctx, func() error { return all[1:].Replace(ctx, change) })
}

// drainOnStop has Stop give a front end's requests in flight some time to finish.
func (s *Server) drainOnStop(shutdown func(context.Context) error) {
	s.onStop(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, drainTime)
		defer cancel()
		if err := shutdown(ctx); err != nil {
			s.opts.Log.Warn().Msg("dropped clients whose requests were still in flight")
		}
		return nil
	})
}

// description tells a front end's clients which server they have reached.
func (s *Server) description() (string, error) {
	serving, _, err := s.loop.Report()
	return control.Description{
		Version: s.opts.Version, Control: s.Control, ID: s.identity.ID, Slowdown: serving.Slowdown, Timing: serving.Timing,
	}.String(), err
}
