package crashtest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flashemu/internal/emu/stack"
	"flashemu/internal/serve/attach"
	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/nbd"
	"flashemu/internal/serve/pacer"
)

// stopTime is how long each part of a rig gets to stop.
const stopTime = 15 * time.Second

// A rig serves a disk to the commands: over NBD, and with a file system also as a block
// device with a place to mount it.
type rig struct {
	shell
	disk disk
	loop *pacer.Loop
	// attached and fs are nil without a file system.
	attached *attach.Attachment
	fs       *mount
	// undo holds what close must do, which it does last first.
	undo []func(context.Context) error
}

func (r *rig) start(s *stack.Stack, o *Options) (err error) {
	r.disk.Device, r.timeout = s, o.Timeout
	if r.folder, err = os.MkdirTemp("", "crashtest"); err != nil {
		return err
	}
	// Not RemoveAll, which would go into a file system that is still mounted.
	r.onClose(func(context.Context) error { return os.Remove(r.folder) })
	if r.loop, err = pacer.New(s.Queue, &r.disk, pacer.Options{FillsReads: true}); err != nil {
		return err
	}
	ended := make(chan struct{})
	go func() { r.loop.Run(); close(ended) }()
	r.onClose(func(context.Context) error { r.loop.Stop(); <-ended; return nil })
	server, err := nbd.New(r.loop, nil)
	if err != nil {
		return err
	}
	r.onClose(server.Shutdown)
	l, err := listen.Unix(filepath.Join(r.folder, "nbd"))
	if err != nil {
		return err
	}
	r.onClose(func(context.Context) error { _ = l.Close(); return nil }) // Serve may have closed it.
	go func() { _ = server.Serve(l) }()                                  // The commands will tell if they cannot connect.
	// Python would hold its marks back until it ends.
	if r.env = []string{"FLASHEMU_URI=" + listen.URI(l), "PYTHONUNBUFFERED=1"}; o.FS == "" {
		return nil
	}
	return r.attach(server, o)
}

func (r *rig) attach(server *nbd.Server, o *Options) (err error) {
	if r.attached, err = attach.Attach(r.loop, server, o.Attach); err != nil {
		return err
	}
	r.onClose(func(ctx context.Context) error {
		if r.attached.Detach(ctx) == nil {
			return nil
		}
		return r.attached.Force(ctx)
	})
	fs := &mount{fileSystems[o.FS], o.FS, o.MountOptions, r.attached.Path(), filepath.Join(r.folder, "mount"), &r.shell}
	// A command may reach it as another user.
	if err := errors.Join(os.Chmod(r.folder, 0o711), os.Mkdir(fs.path, 0o755)); err != nil {
		return err
	}
	r.onClose(func(context.Context) error { return errors.Join(fs.remove(), os.Remove(fs.path)) })
	r.fs, r.env = fs, append(r.env, "FLASHEMU_DEVICE="+fs.device, "FLASHEMU_MOUNT="+fs.path)
	return nil
}

func (r *rig) onClose(f func(context.Context) error) { r.undo = append(r.undo, f) }

func (r *rig) close() (err error) {
	r.timeout = max(r.timeout, stopTime)
	for _, undo := range slices.Backward(r.undo) {
		ctx, cancel := context.WithTimeout(context.Background(), stopTime)
		err = errors.Join(err, undo(ctx))
		cancel()
	}
	return err
}

// whenIdle runs f on the loop, at a moment with no request in flight.
func (r *rig) whenIdle(ctx context.Context, f func()) error {
	for idle := false; ; time.Sleep(time.Millisecond) {
		if err := r.loop.Do(func() {
			if idle = r.disk.inFlight == 0; idle {
				f()
			}
		}); err != nil || idle {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// show has the commands see another device from now on.
func (r *rig) show(ctx context.Context, d stack.Device) error {
	change := func() error { return r.whenIdle(ctx, func() { r.disk.Device = d }) }
	if r.attached == nil {
		return change()
	}
	return r.attached.Replace(ctx, change)
}
