package serve

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/sim/aging"
)

const (
	// lookEvery is how soon a follower hears of wear that is not aging's.
	lookEvery = 50 * time.Millisecond
	// waitNoticed is how long aging waits for the follower before the log says so.
	waitNoticed = 30 * time.Second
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

// recheck has the manager look again before aging goes on. Files may have been deleted
// since it was stuck.
func (f *follower) recheck() {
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
	s.follower.recheck()
	hooks.Do = func(f func()) error {
		if !s.follower.present() {
			return s.loop.Do(f)
		}
		var capacity int64
		err := s.loop.Do(func() { f(); capacity, _ = s.stack.NextCapacity() }) // Only a variant drive has a follower.
		if err == nil && s.awaitFollower(ctx, capacity) {
			stop(errStuck)
		}
		return err
	}
	outcome, err := aging.Stack(ctx, s.stack, r.Plan, r.Member, hooks)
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

func (s *Server) follow(ctx context.Context, none control.None, progress control.Progress) (control.None, error) {
	nextCapacity := func() (capacity int64, err error) {
		stopped := s.loop.Do(func() { capacity, err = s.stack.NextCapacity() })
		return capacity, cmp.Or(stopped, err)
	}
	if _, err := nextCapacity(); err != nil {
		return none, err
	}
	wake := s.follower.join()
	if wake == nil {
		return none, errors.New("the drive has a manager already; stop that one first")
	}
	defer s.follower.leave()
	for told, ticks := int64(-1), time.Tick(lookEvery); ; {
		capacity, err := nextCapacity()
		if err != nil {
			return none, err
		}
		if capacity != told {
			told = capacity
			progress(float64(capacity))
		}
		select {
		case <-ctx.Done():
			return none, nil
		case <-wake:
			told = -1
		case <-ticks:
		}
	}
}
