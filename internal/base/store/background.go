package store

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// longTrim is the most that a trim punches at once on the caller's goroutine.
	longTrim = 256 << 10
	// punchSlice is the most that one system call punches. It holds the file's lock,
	// for which writes wait.
	punchSlice = 4 << 20
	// maxTransfers bounds the threads that wait for the host's disk.
	maxTransfers = 32
)

// Work is the part of an operation that may block. Any goroutine may run it. It gives
// the rest, for the File's own goroutine.
type Work func() (finish func() error)

// A Nonblocking does what it can of a File's operations at once, and gives the others
// as Work. Requests that overlap such a trim must wait until it is finished.
type Nonblocking struct {
	file *File
	// blocks is set for a file system that cannot tell a cached read from another.
	blocks    bool
	transfers chan struct{}
	// punches counts the trims that are Work. punching lets one run at a time.
	punches  int
	punching sync.Mutex
}

// Nonblocking gives a new one for f.
func (f *File) Nonblocking() *Nonblocking {
	return &Nonblocking{file: f, transfers: make(chan struct{}, maxTransfers)}
}

// Read gives Work for what is not in the page cache. The disk has been asked for it
// by then, so ReadCached may soon succeed instead.
func (n *Nonblocking) Read(p []byte, offset int64) (Work, error) {
	f := n.file
	switch mapping := f.mapping.Load(); {
	case f.untouched(offset, int64(len(p))):
		clear(p)
	case mapping.read(p, offset):
	case !n.blocks && n.ReadCached(p, offset):
		mapping.hit(offset)
	case n.blocks:
		defer mapping.hit(offset)
		return nil, f.Read(p, offset)
	default:
		return n.transfer(func() error { return f.transfer("read", Host.Read, p, offset) }), nil
	}
	return nil, nil
}

// ReadCached reports whether all of p was in the page cache. If not, it starts the I/O,
// which takes some microseconds, and does not wait for it.
func (n *Nonblocking) ReadCached(p []byte, offset int64) bool {
	read, err := Host.ReadCached(n.file.fd, p, offset)
	n.blocks = errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOSYS)
	return err == nil && read == len(p)
}

// Write gives Work while a trim may hold the file's lock.
func (n *Nonblocking) Write(p []byte, offset int64) (Work, error) {
	f := n.file
	if n.punches == 0 {
		return nil, f.Write(p, offset)
	}
	f.mark(offset, int64(len(p)))
	return n.transfer(func() error {
		defer f.dirty.Store(true)
		return f.transfer("write", pwriteSome, p, offset)
	}), nil
}

func (n *Nonblocking) transfer(move func() error) Work {
	return func() func() error {
		n.transfers <- struct{}{}
		err := move()
		<-n.transfers
		return func() error { return err }
	}
}

// Zero gives Work for a long range, and for any while another trim is Work.
func (n *Nonblocking) Zero(offset, length int64) (Work, error) {
	f := n.file
	if length <= longTrim && n.punches == 0 {
		return nil, f.Zero(offset, length)
	}
	if length <= 256*punchSlice && f.untouched(offset, length) {
		return nil, nil
	}
	n.punches++
	return func() func() error {
		err := n.punch(offset, offset+length)
		return func() error {
			if n.punches--; err != nil {
				return f.Zero(offset, length) // It knows what to do without holes, and names any other error.
			}
			f.unmark(offset, length)
			return nil
		}
	}, nil
}

func (n *Nonblocking) punch(offset, end int64) error {
	f := n.file
	n.punching.Lock()
	defer n.punching.Unlock()
	defer f.dirty.Store(true)
	for offset = f.seek(offset, unix.SEEK_DATA); offset < end; offset = f.seek(offset, unix.SEEK_DATA) {
		length := min(end-offset, punchSlice-offset%punchSlice)
		if err := f.punch(offset, length); err != nil {
			return err
		}
		offset += length
	}
	return nil
}
