package fusefile

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/pacer"
)

// A File is a loop's device as a file. Its methods are for goroutines other
// than the loop's.
type File struct {
	name    string
	mount   int
	conn    *conn
	closing sync.Once
}

// Mount starts serving the device of a running loop. The kernel shows the file
// as "/name". blockSize is the granularity of discards.
func Mount(loop *pacer.Loop, name string, blockSize int) (*File, error) {
	// An os.File would join Go's poller, which every request would then wake.
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/fuse", Err: err}
	}
	f := &File{name: name}
	if f.mount, err = mountDetached(fd); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("mounting a FUSE file system: %w", err)
	}
	if f.conn, err = newConn(loop, fd, blockSize); err != nil {
		_ = unix.Close(fd)
		_ = unix.Close(f.mount)
		return nil, fmt.Errorf("serving a FUSE file system: %w", err)
	}
	return f, nil
}

// mountDetached makes the file system of the connection fd, with no mount point, and
// gives a descriptor of its root.
func mountDetached(fd int) (int, error) {
	fs, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(fs) }()
	for _, option := range [][2]string{
		{"source", "flashemu"}, {"fd", strconv.Itoa(fd)}, {"rootmode", strconv.FormatInt(unix.S_IFDIR, 8)},
		{"user_id", strconv.Itoa(os.Geteuid())}, {"group_id", strconv.Itoa(os.Getegid())},
		{"max_read", strconv.Itoa(maxTransfer)},
	} {
		if err := unix.FsconfigSetString(fs, option[0], option[1]); err != nil {
			return 0, fmt.Errorf("option %s: %w", option[0], err)
		}
	}
	// Whoever may open the loop device may ask for its status, which stats the file.
	if err := unix.FsconfigSetFlag(fs, "allow_other"); err != nil {
		return 0, fmt.Errorf("option allow_other: %w", err)
	}
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, err
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NOATIME|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOSUID)
}

// Port is the file's on the loop.
func (f *File) Port() *pacer.Port { return f.conn.port }

// With opens the file for direct I/O along with the block device d, and calls
// use, all through [blockdev.WithPrivateFDTable]. Truncating the file changes the size that it
// reports, and leaves the served device alone.
func (f *File) With(d blockdev.Device, use func(file, dev int) error) error {
	return d.With(unix.O_RDWR, func(dev int) error {
		file, err := unix.Openat(f.mount, f.name, unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening the FUSE file: %w", err)
		}
		defer func() { _ = unix.Close(file) }()
		return use(file, dev)
	}, f.mount)
}

// Close fails all I/O on the file from now on. It then waits until the device
// has finished the requests that it had, or until ctx ends.
func (f *File) Close(ctx context.Context) error {
	var err error
	f.closing.Do(func() {
		err = f.conn.loop.Do(f.conn.close)
		_ = unix.Close(f.mount) // A path has no data to lose.
	})
	if err != nil {
		return err
	}
	select {
	case <-f.conn.drained:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
