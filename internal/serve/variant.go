package serve

import (
	"context"
	"errors"
	"fmt"
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
)

// addVariantVerbs adds the verbs of capacity variance.
func (s *Server) addVariantVerbs(verbs control.Verbs) {
	control.Handle(verbs, "remap", func(ctx context.Context, args control.RemapArgs, _ func(any)) (any, error) {
		if err := s.remap(ctx, args); err != nil {
			return nil, err
		}
		return s.Stat(false)
	})
	control.Handle(verbs, "shrink", func(ctx context.Context, args control.ShrinkArgs, _ func(any)) (any, error) {
		s.shrinking.Lock()
		defer s.shrinking.Unlock()
		if err := s.shrink(ctx, args); err != nil {
			return nil, err
		}
		return s.Stat(false)
	})
	handleDurably(s, verbs, "retire", (*stack.Stack).Retire)
	handleDurably(s, verbs, "report", (*stack.Stack).Report)
}

// await starts something on the loop and waits for its end. It cannot be called
// off, so after ctx ends it gets as long as requests in flight do.
func (s *Server) await(ctx context.Context, start func(done func(error))) error {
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

func (s *Server) remap(ctx context.Context, args control.RemapArgs) error {
	if err := s.attachment.EmptyCache(); err != nil {
		return err
	}
	if err := s.await(ctx, func(done func(error)) { s.stack.Remap(args, done) }); err != nil {
		return err
	}
	if err := s.attachment.EmptyCache(); err != nil {
		return fmt.Errorf("the remap is done, but reads of the block device may give the old bytes: %w", err)
	}
	return nil
}

func (s *Server) shrink(ctx context.Context, args control.ShrinkArgs) error {
	if err := s.attachment.PrepareResize(args.Size); err != nil {
		return err
	}
	if err := s.await(ctx, func(done func(error)) { s.stack.Shrink(args, done) }); err != nil {
		return err
	}
	return s.resized(args.Size)
}

// resized makes a new size durable, and has the block device follow it. The drive
// goes first, since it may refuse, and a device cut short meanwhile would fail
// reads of the data that made it refuse.
func (s *Server) resized(size int64) error {
	unsaved := s.saveState()
	if s.attachment == nil || s.stack.Elastic() {
		return unsaved
	}
	if err := s.attachment.Resize(size); err != nil {
		return errors.Join(unsaved, fmt.Errorf("the drive has shrunk, but its block device has not; give the same shrink again: %w", err))
	}
	return unsaved
}

func (s *Server) saveState() error {
	if err := s.stack.Image.SaveState(s.loop.Do); err != nil {
		return fmt.Errorf("the change is in force, but a crash before the next checkpoint would undo it: %w", err)
	}
	return nil
}

// handleDurably adds a verb that is one quick change to the stack's state.
func handleDurably[A any](s *Server, verbs control.Verbs, name string, change func(*stack.Stack, A) error) {
	control.Handle(verbs, name, func(ctx context.Context, args A, _ func(any)) (any, error) {
		err := s.await(ctx, func(done func(error)) { done(change(s.stack, args)) })
		if err == nil {
			err = s.saveState()
		}
		if err != nil {
			return nil, err
		}
		return s.Stat(false)
	})
}
