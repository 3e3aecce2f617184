// Package store keeps bytes by logical address: in a sparse File, or, for a
// simulation that must leave one alone, behind Frozen.
package store

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"flashemu/device"
)

// chunk is the bytes that one bit of File.touched stands for.
const chunk = 64 << 10

// A File is a device.Store in a sparse file. A write has reached the host's page
// cache when it returns, so it outlives the process. Goroutines may use it at once,
// if none changes bytes that another uses.
type File struct {
	name string
	fd   int
	size int64
	// touched marks the chunks that may hold data. Reading a hole would cost a
	// system call and fill the host's page cache with zeros.
	touched []uint64

	// mapping is nil until Map.
	mapping atomic.Pointer[mapping]
	dirty   atomic.Bool
	syncing sync.Mutex
	// syncErr stays once set. Linux reports a failed writeback once and then
	// drops the pages, so a later sync that succeeds would be a lie.
	syncErr error
}

// Create makes a file of zeros that takes no room. It never overwrites.
func Create(path string, size int64) (*File, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return nil, &os.PathError{Op: "create", Path: path, Err: err}
	}
	f := newFile(path, fd, size)
	f.dirty.Store(true)
	if err := unix.Ftruncate(fd, size); err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("%s: this file system cannot hold a sparse file of %d bytes: %w", path, size, err)
	}
	return f, nil
}

// Scratch makes a file with no name, which goes when it is closed. It lies in
// $TMPDIR or else in /var/tmp, since /tmp is often memory.
func Scratch(size int64) (*File, error) {
	dir := os.Getenv("TMPDIR")
	if dir == "" && unix.Access("/var/tmp", unix.W_OK) == nil {
		dir = "/var/tmp"
	}
	private, err := os.MkdirTemp(dir, "flashemu")
	if err != nil {
		return nil, fmt.Errorf("no place for the drive's contents; set TMPDIR to a folder that you can write: %w", err)
	}
	defer func() { _ = os.RemoveAll(private) }()
	return Create(private+"/contents", size)
}

// Open opens a file that must be of the given size.
func Open(path string, size int64, writable bool) (*File, error) {
	flags := unix.O_RDONLY
	if writable {
		flags = unix.O_RDWR
	}
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if length, err := unix.Seek(fd, 0, unix.SEEK_END); err != nil || length != size {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("%s is %d bytes long, and should be %d", path, length, size)
	}
	f := newFile(path, fd, size)
	f.dirty.Store(writable) // A killed process may have left writes unsynced.
	for offset := f.seek(0, unix.SEEK_DATA); offset < size; {
		end := max(f.seek(offset, unix.SEEK_HOLE), offset+1)
		f.mark(offset, end-offset)
		offset = f.seek((end+chunk-1)/chunk*chunk, unix.SEEK_DATA)
	}
	return f, nil
}

// OpenOrReplace opens a file for writing, or makes it anew if it is missing or of
// another size.
func OpenOrReplace(path string, size int64) (*File, error) {
	if info, err := os.Stat(path); err == nil && info.Size() == size {
		return Open(path, size, true)
	}
	_ = os.Remove(path) // Create tells of what remains.
	return Create(path, size)
}

func newFile(name string, fd int, size int64) *File {
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) // Read-ahead would hold up replies.
	return &File{name: name, fd: fd, size: size, touched: make([]uint64, size/chunk/64+1)}
}

// seek gives the next data or hole. If it cannot tell, all the rest is data.
func (f *File) seek(offset int64, whence int) int64 {
	next, err := unix.Seek(f.fd, offset, whence)
	switch {
	case err == nil:
		return min(next, f.size)
	case errors.Is(err, unix.ENXIO) || whence == unix.SEEK_HOLE:
		return f.size
	}
	return offset
}

func (f *File) mark(offset, length int64) {
	for i := offset / chunk; i*chunk < offset+length; i++ {
		atomic.OrUint64(&f.touched[i/64], 1<<(i%64))
	}
}

func (f *File) untouched(offset, length int64) bool {
	for i := offset / chunk; i*chunk < offset+length; i++ {
		if atomic.LoadUint64(&f.touched[i/64])>>(i%64)&1 != 0 {
			return false
		}
	}
	return true
}

func (f *File) Read(p []byte, offset int64) error {
	if f.untouched(offset, int64(len(p))) {
		clear(p)
		return nil
	}
	return f.transfer("read", Host.Read, p, offset)
}

func (f *File) Write(p []byte, offset int64) error {
	f.mark(offset, int64(len(p)))
	defer f.dirty.Store(true)
	return f.transfer("write", pwriteSome, p, offset)
}

// maxWrite is the most that one system call writes. Linux caches a file in
// folios as large as the writes that filled it, and a later small write costs
// ext4 a walk over all blocks of its folio: several times the write's own cost
// after a fill with 1 MiB writes.
const maxWrite = 32 << 10

func pwriteSome(fd int, p []byte, offset int64) (int, error) {
	return Host.Write(fd, p[:min(int64(len(p)), maxWrite-offset%maxWrite)], offset)
}

func (f *File) transfer(op string, call func(int, []byte, int64) (int, error), p []byte, offset int64) error {
	if err := transferAll(call, f.fd, p, offset); err != nil {
		return f.failure(op, err)
	}
	return nil
}

// Zero makes a hole of a range, or writes zeros where the host has no holes.
func (f *File) Zero(offset, length int64) error {
	if f.untouched(offset, length) {
		return nil
	}
	defer f.dirty.Store(true)
	err := f.punch(offset, length)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return f.writeZeros(offset, length)
	}
	if err != nil {
		return f.failure("trim", err)
	}
	f.unmark(offset, length)
	return nil
}

func (f *File) punch(offset, length int64) error {
	defer f.forgetMapped(offset, length)
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = Host.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	}
	return err
}

// unmark forgets the chunks that lie wholly in a range, a word at a time.
func (f *File) unmark(offset, length int64) {
	for i, end := (offset+chunk-1)/chunk, (offset+length)/chunk; i < end; {
		width := min(end-i, 64-i%64)
		atomic.AndUint64(&f.touched[i/64], ^(^uint64(0) >> (64 - width) << (i % 64)))
		i += width
	}
}

var zeros [chunk]byte

func (f *File) writeZeros(offset, length int64) error {
	for end := offset + length; offset < end; {
		n := min(end-offset, chunk-offset%chunk)
		if !f.untouched(offset, n) {
			if err := f.Write(zeros[:n], offset); err != nil {
				return err
			}
		}
		offset += n
	}
	return nil
}

// Extent implements device.Sparse.
func (f *File) Extent(offset, limit int64) (length int64, hole bool) {
	if limit <= chunk && f.untouched(offset, limit) {
		return limit, true
	}
	if data := f.seek(offset, unix.SEEK_DATA) &^ (device.SectorSize - 1); data > offset {
		return min(limit, data-offset), true
	}
	end := (f.seek(offset, unix.SEEK_HOLE) + device.SectorSize - 1) &^ (device.SectorSize - 1)
	return min(limit, max(end-offset, device.SectorSize)), false
}

// Sync makes all that has been written durable on the host's disk.
func (f *File) Sync() error {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	if f.syncErr == nil && f.dirty.Swap(false) {
		if err := Host.Fdatasync(f.fd); err != nil {
			f.syncErr = f.failure("sync", err)
		}
	}
	return f.syncErr
}

// Name is the path that the file was opened by.
func (f *File) Name() string { return f.name }

// Close closes the file without syncing it.
func (f *File) Close() error {
	if m := f.mapping.Swap(nil); m != nil {
		_ = unix.Munmap(m.bytes) // It was only read.
	}
	return os.NewSyscallError("close", unix.Close(f.fd))
}

func (f *File) failure(op string, cause error) error {
	return HostError(fmt.Errorf("%s %s: %w", op, f.name, cause))
}

// HostError makes a request's error of a failure of the host's disk.
func HostError(cause error) error {
	if errors.Is(cause, device.ErrIO) || errors.Is(cause, device.ErrNoSpace) {
		return cause
	}
	kind := device.ErrIO
	if errors.Is(cause, unix.ENOSPC) || errors.Is(cause, unix.EDQUOT) || errors.Is(cause, unix.EFBIG) {
		kind = device.ErrNoSpace
	}
	return fmt.Errorf("%w on the host: %w", kind, cause)
}
