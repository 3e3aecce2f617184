package serve

import (
	"context"
	"errors"
	"os"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/attach"
)

func (s *Server) startAttachment() (err error) {
	if s.opts.Attach.Method == "" {
		return nil
	}
	s.opts.Attach.Log = s.opts.Log
	if s.attachment, err = attach.Attach(s.loop, s.nbd, s.opts.Attach); err != nil {
		return err
	}
	s.Device, s.Method = s.attachment.Path(), s.attachment.Method()
	s.opts.Log.Info().Msgf("attached %s through %s", s.Device, s.Method)
	// This does nothing once Wait has detached the device cleanly.
	s.onStop(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, drainTime)
		defer cancel()
		return s.attachment.Force(ctx)
	})
	return nil
}

// Wait returns when it is time to Stop: at the first signal, or at the second if
// the first finds the block device in use. Stop then takes it by force.
func (s *Server) Wait(signals <-chan os.Signal) {
	<-signals
	if s.attachment == nil {
		return
	}
	interrupted, err := Interruptibly(signals, s.attachment.Detach)
	if !interrupted && errors.As(err, new(blockdev.InUseError)) {
		s.opts.Log.Warn().Msgf("%v. Still serving: free it and press Ctrl-C again, or press Ctrl-C now to force it and fail its I/O", err)
		<-signals
		_, err = Interruptibly(signals, s.attachment.Detach)
	}
	switch {
	case errors.As(err, new(blockdev.InUseError)):
		s.opts.Log.Warn().Msgf("forcing the detach, though %v; the kernel frees the device when that ends", err)
	case errors.Is(err, context.Canceled):
		s.opts.Log.Warn().Msgf("forcing the detach of %s", s.Device)
	case err != nil:
		s.opts.Log.Error().Msgf("%v; run flashemu detach once this server has ended", err)
	}
}

// Interruptibly calls f with a context that the next signal ends, and reports
// whether one came.
func Interruptibly(signals <-chan os.Signal, f func(context.Context) error) (interrupted bool, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- f(ctx) }()
	select {
	case err := <-done:
		return false, err
	case <-signals:
		cancel()
		return true, <-done
	}
}
