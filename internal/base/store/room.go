package store

import (
	"errors"
	"math"

	"golang.org/x/sys/unix"
)

// Reserve has the host set aside room for a range, where it can. No byte changes.
func (f *File) Reserve(offset, length int64) error {
	f.mark(offset, length) // Zero must give the room back.
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = Host.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, offset, length)
	}
	if err == nil || errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return f.failure("making room in", err)
}

// HostFree is the bytes that are free on the file's disk. A file system that does not
// say counts as endless.
func (f *File) HostFree() int64 {
	s, err := Host.Statfs(f.fd)
	if err != nil || s.Blocks == 0 {
		return math.MaxInt64
	}
	return int64(min(float64(s.Bavail)*float64(s.Bsize), 1<<62))
}
