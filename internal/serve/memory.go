package serve

import (
	"context"
	"errors"
	"fmt"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/emu/control"
)

func (s *Server) addMemoryVerbs(verbs control.Verbs) {
	control.Handle(verbs, "checkpoint", func(ctx context.Context, _ struct{}, _ func(any)) (any, error) {
		return s.checkpoint(ctx)
	})
	control.Handle(verbs, "rollback", func(ctx context.Context, args control.Checkpoint, _ func(any)) (any, error) {
		return args, s.rollback(ctx, args.Token)
	})
}

func (s *Server) checkpoint(ctx context.Context) (control.Checkpoint, error) {
	err := s.stack.CheckMemory()
	if err == nil {
		err = s.attachment.WriteBack()
	}
	var taken string
	if err == nil {
		err = s.await(ctx, func(done func(error)) {
			s.stack.TakeCheckpoint(func(token string, err error) { taken = token; done(err) })
		})
	}
	if err != nil {
		return control.Checkpoint{}, err
	}
	return control.Checkpoint{Token: taken}, nil
}

func (s *Server) rollback(ctx context.Context, token string) error {
	if err := s.stack.CheckMemory(); err != nil {
		return err
	}
	if err := s.await(ctx, func(done func(error)) { done(s.stack.CheckToken(token)) }); err != nil {
		return err
	}
	err := s.attachment.Replace(ctx, func() error {
		return s.await(ctx, func(done func(error)) { s.stack.Rollback(token, done) })
	})
	if errors.As(err, new(blockdev.InUseError)) {
		return fmt.Errorf("cannot roll back while %w; unmount or close it first", err)
	}
	return err
}
