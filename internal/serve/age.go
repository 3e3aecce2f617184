package serve

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/sim/aging"
)

// handleAge adds the verb "age", of which one runs at a time.
func (s *Server) handleAge(verbs control.Verbs) {
	var running sync.Mutex
	aging.Verb.Handle(verbs, func(ctx context.Context, r aging.Request, progress control.Progress) (outcome aging.Outcome, _ error) {
		if err := r.Decode(); err != nil {
			return outcome, err
		}
		// The server has its own folder and its own standard input.
		if path := r.Load.Trace; path != "" {
			if info, err := os.Stat(path); !filepath.IsAbs(path) || err == nil && !info.Mode().IsRegular() {
				return outcome, usage.Errorf("the trace %s must be a regular file, given by its absolute path", path)
			}
		}
		if !running.TryLock() {
			return outcome, errors.New("the drive is being aged already; wait for that to end, or stop it")
		}
		defer running.Unlock()
		outcome, err := s.age(ctx, r, aging.Hooks{
			Progress: func(done float64) error { progress(done); return nil },
		})
		if ctx.Err() != nil { // Only a client that has not hung up reads this.
			err = errors.New("the drive stopped before it reached that age")
		}
		return outcome, err
	})
}
