package serve

import (
	"context"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
)

func (s *Server) addArrayVerbs(verbs control.Verbs) {
	handleOnLoop(s, verbs, "fail", (*stack.Stack).Fail)
	control.Handle(verbs, "replace", func(ctx context.Context, args stack.Replacement, progress func(any)) (any, error) {
		return s.stack.Replace(ctx, s.loop.Do, args, func(done float64) { progress(done) })
	})
	control.Handle(verbs, "scrub", func(ctx context.Context, args stack.ScrubArgs, progress func(any)) (any, error) {
		return s.stack.Scrub(ctx, s.loop.Do, args, func(done float64) { progress(done) })
	})
}

// watchMembers logs each member that the array takes out of use.
func (s *Server) watchMembers(ctx context.Context) {
	look := func() (failures []string) {
		_ = s.loop.Do(func() { failures = s.stack.Failures() }) // The loop outlives the watcher.
		return failures
	}
	known := look()
	if known == nil {
		return
	}
	every(ctx, monitorEvery, func() {
		failures := look()
		for i, why := range failures {
			if why != "" && why != known[i] {
				s.opts.Log.Warn().Msgf("member %d %s", i, why)
			}
		}
		known = failures
	})
}
