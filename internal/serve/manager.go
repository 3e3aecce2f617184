package serve

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"flashemu/internal/control"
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
	// prepared is the least capacity that the manager is ready for, and 0 with none.
	prepared int64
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
	f.prepared, f.wake, f.moved = math.MaxInt64, make(chan struct{}, 1), make(chan struct{})
	return f.wake
}

func (f *follower) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.moved)
	f.prepared, f.wake, f.moved = 0, nil, nil
}

func (f *follower) prepare(capacity int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.wake == nil {
		return errors.New("no manager follows this drive")
	}
	close(f.moved)
	f.prepared, f.moved = capacity, make(chan struct{})
	return nil
}

// behind gives nil if the manager is ready for capacity. Otherwise it wakes the
// manager, and gives a channel that closes when that has acted.
func (f *follower) behind(capacity int64) <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if capacity >= f.prepared {
		return nil
	}
	select {
	case f.wake <- struct{}{}:
	default:
	}
	return f.moved
}

// doFollowed is the loop's Do for aging. After f it waits until the manager has
// caught up, or ctx ends.
func (s *Server) doFollowed(ctx context.Context) func(f func()) error {
	return func(f func()) error {
		var capacity int64
		if err := s.loop.Do(func() { f(); capacity = s.stack.Drives[0].Capacity() }); err != nil {
			return err
		}
		for moved := s.follower.behind(capacity); moved != nil && ctx.Err() == nil; moved = s.follower.behind(capacity) {
			select {
			case <-moved:
			case <-ctx.Done():
			case <-time.After(waitNoticed):
				s.opts.Log.Warn().Msg("aging waits for flashemu manage to shrink the file system; stop the manager to age without it")
			}
		}
		return nil
	}
}

// addManagerVerbs adds the verbs of a capacity manager.
func (s *Server) addManagerVerbs(verbs control.Verbs) {
	control.Handle(verbs, "follow", s.follow)
	control.Handle(verbs, "followed", func(_ context.Context, args control.FollowedArgs, _ func(any)) (any, error) {
		return nil, s.follower.prepare(args.Capacity)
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
		if err := s.loop.Do(func() { capacity = s.stack.Drives[0].Capacity() }); err != nil {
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
