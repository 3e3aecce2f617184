package serve

import (
	"context"
	"fmt"
	"net"

	"flashemu/internal/result"
	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/live"
)

// LivePage is the front end that serves the live page and the metrics over HTTP.
type LivePage struct {
	// Address is HOST:PORT, or a port on loopback.
	Address string

	listener net.Listener
}

func (p *LivePage) listen(s *Server) (err error) {
	if p.listener, err = s.open(listen.TCP, p.Address); err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	if at := p.listener.Addr(); !at.(*net.TCPAddr).IP.IsLoopback() {
		s.opts.Log.Warn().Msgf("anyone who can reach %s can read the live page; it has no password", at)
	}
	s.HTTP = live.URL(p.listener)
	return nil
}

func (p *LivePage) start(s *Server) error { //nolint:unparam // FrontEnd has the error.
	view := &live.View{
		Stat:    func() (result.Stat, error) { return s.Stat(true) },
		Version: s.opts.Version, Address: p.Address,
	}
	s.background(func(ctx context.Context) {
		if err := view.Serve(ctx, p.listener); err != nil {
			s.opts.Log.Error().Msgf("the live page has stopped: %v", err)
		}
	})
	return nil
}
