package serve

import (
	"context"
	"fmt"
	"net"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/live"
)

// listenHTTP gives nil if no page was asked for.
func (s *Server) listenHTTP() (net.Listener, error) {
	if s.opts.HTTP == "" {
		return nil, nil
	}
	l, err := s.open(listen.TCP, s.opts.HTTP)
	if err != nil {
		return nil, usage.Wrap(fmt.Errorf("--http: %w", err))
	}
	if !l.Addr().(*net.TCPAddr).IP.IsLoopback() {
		s.opts.Log.Warn().Msgf("anyone who can reach %s can read the live page; it has no password", l.Addr())
	}
	s.HTTP = live.URL(l)
	return l, nil
}

func (s *Server) startHTTP(l net.Listener) {
	if l == nil {
		return
	}
	view := &live.View{
		Stat: func() (result.Stat, error) { return s.Stat(true) },
		Late: lateWarning, Version: s.opts.Version, Address: s.opts.HTTP,
	}
	s.background(func(ctx context.Context) {
		if err := view.Serve(ctx, l); err != nil {
			s.opts.Log.Error().Msgf("the live page has stopped: %v", err)
		}
	})
}
