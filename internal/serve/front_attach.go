package serve

import (
	"context"
	"errors"
	"os"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/attach"
)

// Attach is the front end that makes the drive a block device of this machine.
type Attach struct {
	Options attach.Options
	// NBD comes earlier in the list. The kernel's NBD driver is one more of its clients.
	NBD *NBD

	*attach.Attachment
}

func (a *Attach) listen(*Server) error { return nil }

func (a *Attach) start(s *Server) (err error) {
	a.Options.Log = s.opts.Log
	if a.Attachment, err = attach.Attach(s.loop, a.NBD.server, a.Options); err != nil {
		return err
	}
	s.Device, s.Method, s.identity.Backend = a.Path(), a.Method(), a.Backend()
	s.opts.Log.Info().Msgf("attached %s through %s", s.Device, s.Method)
	// This does nothing once delayStop has detached the device cleanly.
	s.onStop(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, drainTime)
		defer cancel()
		return a.Force(ctx)
	})
	return nil
}

func (a *Attach) delayStop(signals <-chan os.Signal) {
	log := a.Options.Log
	interrupted, err := Interruptibly(signals, a.Detach)
	if !interrupted && errors.As(err, new(blockdev.InUseError)) {
		log.Warn().Msgf("%v. Still serving: free it and press Ctrl-C again, or press Ctrl-C now to force it and fail its I/O", err)
		<-signals
		_, err = Interruptibly(signals, a.Detach)
	}
	switch {
	case errors.As(err, new(blockdev.InUseError)):
		log.Warn().Msgf("forcing the detach, though %v; the kernel frees the device when that ends", err)
	case errors.Is(err, context.Canceled):
		log.Warn().Msgf("forcing the detach of %s", a.Path())
	case err != nil:
		log.Error().Msgf("%v; run flashemu detach once this server has ended", err)
	}
}
