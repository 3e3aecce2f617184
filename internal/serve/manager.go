package serve

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"flashemu/internal/base/private"
	"flashemu/internal/emu/control"
	"flashemu/internal/sim/aging"
)

const (
	// lookEvery is how soon a follower hears of wear that is not aging's.
	lookEvery = 50 * time.Millisecond
	// waitNoticed is how long aging waits for the follower before the log says so.
	waitNoticed = 30 * time.Second
	// longestDiscard bounds the hole that the loop punches at once. It is whole
	// segments of a volume of up to 256 TiB.
	longestDiscard = 64 << 20
)

// A follower is the capacity manager, as the server sees it. Aging takes a drive
// through years in a second, and no manager could keep up, so aging waits for it.
type follower struct {
	mu sync.Mutex
	// prepared is the manager's last word, and zero with none.
	prepared control.FollowedArgs
	// wake is nil with no manager. moved is closed when prepared changes.
	wake, moved chan struct{}
}

// join gives the new manager's wake, or nil if there is a manager already.
func (f *follower) join() chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.wake != nil {
		return nil
	}
	f.prepared, f.wake, f.moved = control.FollowedArgs{Capacity: math.MaxInt64}, make(chan struct{}, 1), make(chan struct{})
	return f.wake
}

func (f *follower) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.moved)
	f.prepared, f.wake, f.moved = control.FollowedArgs{}, nil, nil
}

func (f *follower) prepare(args control.FollowedArgs) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.wake == nil {
		return errors.New("no manager follows this drive")
	}
	close(f.moved)
	f.prepared, f.moved = args, make(chan struct{})
	return nil
}

// doubt has the manager look again before aging goes on. Files may have been deleted
// since it was stuck.
func (f *follower) doubt() {
	_ = f.prepare(control.FollowedArgs{Capacity: math.MaxInt64}) // There may be no manager.
}

func (f *follower) present() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.wake != nil
}

// behind gives a nil channel if the manager has dealt with capacity. Otherwise it
// wakes the manager, and gives one that closes when that has acted.
func (f *follower) behind(capacity int64) (moved <-chan struct{}, stuck bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if capacity >= f.prepared.Capacity {
		return nil, f.prepared.Stuck
	}
	select {
	case f.wake <- struct{}{}:
	default:
	}
	return f.moved, false
}

var errStuck = errors.New("stopped early, because flashemu manage cannot shrink the file system any further; " +
	"see its log, or stop it to age the drive regardless")

// age is the stack's, in step with the manager if there is one.
func (s *Server) age(ctx context.Context, r aging.Request, hooks aging.Hooks) (aging.Outcome, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	s.follower.doubt()
	hooks.Do = func(f func()) error {
		if !s.follower.present() {
			return s.loop.Do(f)
		}
		var capacity int64
		err := s.loop.Do(func() { f(); capacity = private.Of(s.stack.Drives[0]).NextCapacity() })
		if err == nil && s.awaitFollower(ctx, capacity) {
			stop(errStuck)
		}
		return err
	}
	outcome, err := s.stack.Age(ctx, r.Plan, r.Member, hooks)
	if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), errStuck) {
		outcome.Warnings, err = append(outcome.Warnings, errStuck.Error()), nil
	}
	return outcome, err
}

// awaitFollower returns once the manager has dealt with capacity, or ctx has ended.
func (s *Server) awaitFollower(ctx context.Context, capacity int64) (stuck bool) {
	for {
		moved, stuck := s.follower.behind(capacity)
		if moved == nil {
			return stuck
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return false
		case <-time.After(waitNoticed):
			s.opts.Log.Warn().Msg("aging waits for flashemu manage to shrink the file system; stop the manager to age without it")
		}
	}
}

// addManagerVerbs adds the verbs of a capacity manager.
func (s *Server) addManagerVerbs(verbs control.Verbs) {
	control.Handle(verbs, "follow", s.follow)
	control.Handle(verbs, "followed", func(_ context.Context, args control.FollowedArgs, _ func(any)) (any, error) {
		return nil, s.follower.prepare(args)
	})
	control.Handle(verbs, "elastic", func(ctx context.Context, _ struct{}, _ func(any)) (any, error) {
		s.shrinking.Lock()
		defer s.shrinking.Unlock()
		if err := s.await(ctx, s.stack.MakeElastic); err != nil {
			return nil, err
		}
		return s.Stat(false)
	})
	control.Handle(verbs, "discard", func(ctx context.Context, args control.DiscardArgs, _ func(any)) (_ any, err error) {
		for i := 0; i < len(args.Ranges) && err == nil; i++ {
			err = s.discard(ctx, args.Ranges[i])
		}
		return nil, err
	})
}

func (s *Server) follow(ctx context.Context, _ struct{}, progress func(any)) (any, error) {
	if err := s.stack.CheckVariant(); err != nil {
		return nil, err
	}
	wake := s.follower.join()
	if wake == nil {
		return nil, errors.New("the drive has a manager already; stop that one first")
	}
	defer s.follower.leave()
	for told, ticks := int64(-1), time.Tick(lookEvery); ; {
		var capacity int64
		if err := s.loop.Do(func() { capacity = private.Of(s.stack.Drives[0]).NextCapacity() }); err != nil {
			return nil, err
		}
		if capacity != told {
			told = capacity
			progress(capacity)
		}
		select {
		case <-ctx.Done():
			return nil, nil
		case <-wake:
			told = -1
		case <-ticks:
		}
	}
}

func (s *Server) discard(ctx context.Context, r control.Range) error {
	for r.Length > 0 && ctx.Err() == nil {
		part := control.Range{Offset: r.Offset, Length: min(r.Length, longestDiscard-r.Offset%longestDiscard)}
		if err := s.await(ctx, func(done func(error)) { s.stack.Discard(part, done) }); err != nil {
			return err
		}
		r.Offset, r.Length = r.Offset+part.Length, r.Length-part.Length
	}
	return ctx.Err()
}
