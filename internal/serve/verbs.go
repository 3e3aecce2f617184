package serve

import (
	"cmp"
	"context"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

// verbs is what the control socket can do.
func (s *Server) verbs() control.Verbs {
	verbs := control.Verbs{}
	control.Handle(verbs, "stat", func(_ context.Context, args control.StatArgs, _ func(any)) (any, error) {
		return s.Stat(args.EraseCounts)
	})
	handleOnLoop(s, verbs, "fault", (*stack.Stack).Inject)
	s.handleAge(verbs)
	s.addArrayVerbs(verbs)
	s.addVariantVerbs(verbs)
	s.addManagerVerbs(verbs)
	s.addMemoryVerbs(verbs)
	return verbs
}

// handleOnLoop adds a verb that is one quick call on the stack.
func handleOnLoop[A, R any](s *Server, verbs control.Verbs, name string, call func(*stack.Stack, A) (R, error)) {
	control.Handle(verbs, name, func(_ context.Context, args A, _ func(any)) (any, error) {
		var answer R
		var err error
		stopped := s.loop.Do(func() { answer, err = call(s.stack, args) })
		return answer, cmp.Or(stopped, err)
	})
}

// Stat gives the stack's state and counters, with the server's.
func (s *Server) Stat(eraseCounts bool) (result.Stat, error) {
	var stat result.Stat
	serving, lateness, err := s.loop.Report()
	if err == nil {
		err = s.loop.Do(func() { stat = s.stack.Stat(eraseCounts) })
	}
	serving.URI, serving.Device = s.URI, s.Device
	stat.Serving, stat.Lateness = &serving, &lateness
	return stat, err
}
