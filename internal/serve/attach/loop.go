package attach

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/fusefile"
	"flashemu/internal/serve/pacer"
)

const loopControl = "/dev/loop-control"

// loopTransport is a loop device on a FUSE file.
type loopTransport struct {
	file   *fusefile.File
	device blockdev.Device
}

func attachLoop(req attachRequest) (transport, blockdev.Device, error) {
	for _, need := range [][2]string{{"/dev/fuse", "fuse"}, {loopControl, "loop"}} {
		if _, err := os.Stat(need[0]); errors.Is(err, fs.ErrNotExist) {
			cause := modprobe(need[1])
			if _, err := os.Stat(need[0]); err != nil {
				return nil, blockdev.Device{}, fmt.Errorf("there is no %s (%s); load the %s module, and in a container pass the device in", need[0], cause, need[1])
			}
		}
	}
	file, err := fusefile.Mount(req.loop, req.owner.String(), int(req.BlockSize))
	if err != nil {
		return nil, blockdev.Device{}, withPrivilegeHint(err)
	}
	t := &loopTransport{file: file}
	// Another program may take a free device first, and udev may be probing it.
	waitUntil(func() bool {
		if t.device, err = pickLoop(req.Device); err == nil {
			err = t.configure(req)
		}
		return !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.ENXIO)
	})
	if err == nil {
		return t, t.device, nil
	}
	if errors.Is(err, unix.EBUSY) {
		err = fmt.Errorf("%s is taken; see losetup --list, and choose another device", t.device.Path)
	}
	err = errors.Join(withPrivilegeHint(err), t.abort(context.Background()))
	if req.owner.owns(t.device) {
		err = errors.Join(err, release(t.device, req.owner))
	}
	return nil, blockdev.Device{}, err
}

// pickLoop gives the loop device at path, or else a free one. It makes one if need be.
func pickLoop(path string) (blockdev.Device, error) {
	control, err := os.OpenFile(loopControl, os.O_RDWR, 0)
	if err != nil {
		return blockdev.Device{}, err
	}
	defer control.Close()
	_, index, named := parseNode(path)
	if named {
		err = unix.IoctlSetInt(int(control.Fd()), unix.LOOP_CTL_ADD, index)
	} else {
		index, err = unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return blockdev.Device{}, fmt.Errorf("finding a loop device: %w", err)
	}
	d, err := blockdev.Disk(fmt.Sprint(Loop, index))
	if err != nil {
		return d, err
	}
	return d, awaitNode(d)
}

func (t *loopTransport) configure(req attachRequest) error {
	err := t.file.With(t.device, func(file, dev int) error {
		config := unix.LoopConfig{Fd: uint32(file), Size: uint32(req.BlockSize)}
		config.Info.Flags = unix.LO_FLAGS_DIRECT_IO | unix.LO_FLAGS_PARTSCAN
		if req.readOnly {
			config.Info.Flags |= unix.LO_FLAGS_READ_ONLY
		}
		copy(config.Info.File_name[:unix.LO_NAME_SIZE-1], req.owner.String())
		return os.NewSyscallError("LOOP_CONFIGURE", unix.IoctlLoopConfigure(dev, &config))
	})
	switch {
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%w; attaching needs Linux 5.14 or later", err)
	case err == nil && t.device.Attribute("loop/dio") != "1":
		// The kernel falls back in silence, and would pass on one request at a time.
		return fmt.Errorf("this kernel refused direct I/O for %s, so its timing would be wrong; use --attach=nbd", t.device.Path)
	}
	return err
}

func (t *loopTransport) port() *pacer.Port { return t.file.Port() }

func (t *loopTransport) resize(size int64) error {
	return t.file.With(t.device, func(file, dev int) error {
		// A new size in a reply to stat would not do: the kernel ignores one that
		// races with a write.
		if err := unix.Ftruncate(file, size); err != nil {
			return os.NewSyscallError("ftruncate", err)
		}
		return os.NewSyscallError("LOOP_SET_CAPACITY", unix.IoctlSetInt(dev, unix.LOOP_SET_CAPACITY, 0))
	})
}

func (t *loopTransport) abort(ctx context.Context) error {
	if err := t.file.Close(ctx); ctx.Err() == nil {
		return err
	}
	return nil // The kernel is cut off all the same.
}

func clearLoop(d blockdev.Device, o owner) error {
	return d.With(unix.O_RDONLY, func(fd int) error {
		// While the device is open, no other server can take it over.
		if !o.owns(d) {
			return nil
		}
		return os.NewSyscallError("LOOP_CLR_FD", unix.IoctlSetInt(fd, unix.LOOP_CLR_FD, 0))
	})
}

// loopIsDisconnected reports whether d is a loop device of o's whose FUSE connection
// has ended. That proves the death of a server in another PID namespace.
func loopIsDisconnected(d blockdev.Device, o owner) bool {
	if d.Attribute("loop/backing_file") == "" {
		return false
	}
	answer := make(chan error, 1)
	go func() {
		answer <- d.With(unix.O_RDONLY, func(fd int) error {
			_, err := unix.IoctlLoopGetStatus64(fd) // Stats the file.
			return err
		})
	}()
	select {
	case err := <-answer:
		return errors.Is(err, unix.ENOTCONN) && o.owns(d)
	case <-time.After(grace):
		return false // A server that is stopped, but alive.
	}
}
