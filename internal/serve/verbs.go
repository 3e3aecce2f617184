package serve

import (
	"context"
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// verbs is what the control socket can do.
func (s *Server) verbs() control.Verbs {
	verbs := control.Verbs{}
	s.stack.AddVerbs(verbs, s)
	control.Stat.Handle(verbs, func(_ context.Context, args control.StatArgs, _ control.Progress) (result.Stat, error) {
		return s.Stat(args.EraseCounts)
	})
	control.Identify.Handle(verbs, func(context.Context, control.None, control.Progress) (control.Identity, error) {
		return s.identity, nil
	})
	s.handleAge(verbs)
	control.Play.Handle(verbs, s.handleScenario)
	control.Follow.Handle(verbs, s.follow)
	control.Followed.Handle(verbs, func(_ context.Context, args control.FollowedArgs, _ control.Progress) (control.None, error) {
		return control.None{}, s.follower.prepare(args)
	})
	return verbs
}

// Do runs f on the loop, and waits for it.
func (s *Server) Do(f func()) error { return s.loop.Do(f) }

// Await starts something on the loop and waits for its end. It cannot be called
// off, so after ctx ends it gets as long as requests in flight do.
func (s *Server) Await(ctx context.Context, start func(done func(error))) error {
	ended := make(chan error, 1)
	if err := s.loop.Post(func() { start(func(err error) { ended <- err }) }); err != nil {
		return err
	}
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-ended:
		return err
	case <-time.After(drainTime):
		return ctx.Err()
	}
}

// Stat gives the stack's state and counters, with the server's.
func (s *Server) Stat(eraseCounts bool) (result.Stat, error) {
	var stat result.Stat
	serving, lateness, err := s.loop.Report()
	if err == nil {
		err = s.loop.Do(func() { stat = s.stack.Stat(eraseCounts) })
	}
	serving.URI, serving.Device, serving.VhostUser = s.URI, s.Device, s.VhostUser
	stat.Serving, stat.Lateness = &serving, &lateness
	if !s.opts.TimingOff {
		stat.TimingError = new(serving.TimingSince(new(result.Serving)).RelativeError())
	}
	return stat, err
}
