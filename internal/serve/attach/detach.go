package attach

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
)

const (
	// grace is how long udev or a program that is ending may keep a device busy.
	grace      = 3 * time.Second
	retryPause = 20 * time.Millisecond
	// forceFlush is how long a forced detach lets cached writes reach the drive.
	forceFlush = 10 * time.Second
)

// waitUntil reports whether ok comes to hold within the grace period.
func waitUntil(ok func() bool) bool {
	for deadline := time.Now().Add(grace); !ok(); time.Sleep(retryPause) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Detach flushes the device and gives it back to the kernel. If the device is
// in use, Detach returns a [blockdev.InUseError] and serving goes on, as it does
// if ctx ends first.
func (a *Attachment) Detach(ctx context.Context) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.transport != nil && a.owner.owns(a.device) {
		if err := await(ctx, func() error {
			if uses := a.persistentUses(ctx); len(uses) > 0 {
				return blockdev.InUseError(uses)
			}
			// Only warn: a failed drive must still be detached.
			if err := a.flush(); err != nil && ctx.Err() == nil {
				a.log.Warn().Msgf("flushing %s: %v", a.Path(), err)
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return a.end(ctx, false)
}

// await runs f, which may wait on the device, and so cannot be stopped. If ctx
// ends first, f goes on until the device answers or is cut off.
func await(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// persistentUses gives the device's uses, after waiting up to the grace period for
// transient ones, such as udev's, to end.
func (a *Attachment) persistentUses(ctx context.Context) (uses []blockdev.Use) {
	waitUntil(func() bool {
		if uses = a.device.Claims(); len(uses) == 0 {
			uses = a.device.Openers()
		}
		return len(uses) == 0 || ctx.Err() != nil || uses[0].Kind != blockdev.Claimed && uses[0].Kind != blockdev.Open
	})
	return uses
}

// Force takes the device away from its users, whose I/O fails from then on. It
// first gives their cached writes some seconds to reach the drive, unless ctx
// ends. The kernel frees the device when the last user lets go.
func (a *Attachment) Force(ctx context.Context) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.transport != nil && a.owner.owns(a.device) {
		flushing, cancel := context.WithTimeout(ctx, forceFlush)
		defer cancel()
		err := await(flushing, a.device.Sync)
		if err != nil && flushing.Err() != nil {
			err = errors.New("the flush was cut short")
		}
		if err != nil {
			a.log.Warn().Msgf("writes that the kernel had cached for %s may be lost: %v", a.Path(), err)
		}
	}
	return a.end(ctx, true)
}

// flush writes back what the kernel has cached of the device itself.
func (a *Attachment) flush() error {
	var errs []error
	for _, d := range append(a.device.Partitions(), a.device) {
		if a.owner.owns(a.device) {
			errs = append(errs, d.With(unix.O_RDONLY, unix.Fsync))
		}
	}
	return errors.Join(errs...)
}

// end releases the device and closes its transport. A clean end keeps serving until
// the device is released, so that udev's probes meet no errors. A forced one aborts
// first, as the release could otherwise wait behind I/O.
func (a *Attachment) end(ctx context.Context, forced bool) error {
	t := a.transport
	if t == nil {
		return nil
	}
	a.transport = nil
	for _, undo := range a.undo {
		defer undo()
	}
	if forced {
		return errors.Join(t.abort(ctx), release(a.device, a.owner))
	}
	err := release(a.device, a.owner)
	if err == nil && !waitUntil(func() bool { return !a.owner.owns(a.device) }) {
		a.log.Warn().Msgf("something still has %s open; the kernel frees it when that ends", a.Path())
	}
	return errors.Join(err, t.abort(ctx))
}
