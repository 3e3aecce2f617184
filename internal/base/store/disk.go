package store

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Disk is the system calls whose outcome depends on the host's disk.
type Disk interface {
	Read(fd int, p []byte, offset int64) (int, error)
	// ReadCached gives what the page cache has, and asks the disk for the rest.
	ReadCached(fd int, p []byte, offset int64) (int, error)
	// ReadDirect is Read for a file that was opened with O_DIRECT.
	ReadDirect(fd int, p []byte, offset int64) (int, error)
	Write(fd int, p []byte, offset int64) (int, error)
	Fallocate(fd int, mode uint32, offset, length int64) error
	Fdatasync(fd int) error
	Fsync(fd int) error
	Statfs(fd int) (unix.Statfs_t, error)
}

// Host takes those calls for all files of an image. The model test puts a disk here
// that fills, fails and loses power.
var Host Disk = kernel{}

// WriteAndSync gives a new file its data, and makes that durable. With no data it
// syncs a folder.
func WriteAndSync(f *os.File, data []byte) error {
	fd := int(f.Fd())
	if err := transferAll(Host.Write, fd, data, 0); err != nil {
		return &os.PathError{Op: "write", Path: f.Name(), Err: err}
	}
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = Host.Fsync(fd)
	}
	if err != nil {
		return &os.PathError{Op: "sync", Path: f.Name(), Err: err}
	}
	return nil
}

// transferAll repeats a read or a write until all of p has moved.
func transferAll(call func(int, []byte, int64) (int, error), fd int, p []byte, offset int64) error {
	for len(p) > 0 {
		n, err := call(fd, p, offset)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return errors.New("the file has been cut short")
		default:
			p, offset = p[n:], offset+int64(n)
		}
	}
	return nil
}

type kernel struct{}

func (kernel) Read(fd int, p []byte, offset int64) (int, error) { return unix.Pread(fd, p, offset) }

func (kernel) ReadCached(fd int, p []byte, offset int64) (int, error) {
	vector := unix.Iovec{Base: &p[0]}
	vector.SetLen(len(p))
	// This cannot block, so Go's scheduler need not know.
	read, _, errno := unix.RawSyscall6(unix.SYS_PREADV2, uintptr(fd), uintptr(unsafe.Pointer(&vector)), 1,
		uintptr(offset), uintptr(offset>>32), unix.RWF_NOWAIT)
	if errno != 0 {
		return 0, errno
	}
	return int(read), nil
}

func (k kernel) ReadDirect(fd int, p []byte, offset int64) (int, error) { return k.Read(fd, p, offset) }

func (kernel) Write(fd int, p []byte, offset int64) (int, error) { return unix.Pwrite(fd, p, offset) }

func (kernel) Fallocate(fd int, mode uint32, offset, length int64) error {
	return unix.Fallocate(fd, mode, offset, length)
}

func (kernel) Fdatasync(fd int) error { return unix.Fdatasync(fd) }

func (kernel) Fsync(fd int) error { return unix.Fsync(fd) }

func (kernel) Statfs(fd int) (s unix.Statfs_t, err error) {
	err = unix.Fstatfs(fd, &s)
	return s, err
}
