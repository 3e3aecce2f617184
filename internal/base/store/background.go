package store

import (
	"os"
	"sync"
	"unsafe"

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
	// waryReads is how many reads after a miss ask first whether they are cached.
	waryReads = 1000
)

// Work is the part of an operation that may block. Any goroutine may run it. It gives
// the rest, for the File's own goroutine.
type Work func() (finish func() error)

// A Nonblocking does what it can of a File's operations at once, and gives the others
// as Work. Requests that overlap such a trim must wait until it is finished.
type Nonblocking struct {
	file *File
	// blocks is set for a file system that cannot tell a cached read from another.
	blocks bool
	// wary counts down those reads.
	wary      int
	transfers chan struct{}
	// punches counts the trims that are Work. punching lets one run at a time.
	punches  int
	punching sync.Mutex
}

// Nonblocking gives a new one for f.
func (f *File) Nonblocking() *Nonblocking {
	n := &Nonblocking{file: f, wary: waryReads, transfers: make(chan struct{}, maxTransfers)}
	// A file in memory never caches its holes, so each would count as a miss.
	var fs unix.Statfs_t
	n.blocks = unix.Fstatfs(f.fd, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
	return n
}

// Read gives Work for what is not in the page cache.
func (n *Nonblocking) Read(p []byte, offset int64) (Work, error) {
	f := n.file
	if n.blocks || f.untouched(offset, int64(len(p))) {
		return nil, f.Read(p, offset)
	}
	if n.wary > 0 && !n.mayBeCached(offset, len(p)) {
		// A hole is not cached either. To ask for it takes the lock that a trim holds.
		if n.punches == 0 && f.seek(offset, unix.SEEK_DATA) >= offset+int64(len(p)) {
			clear(p)
			return nil, nil
		}
		return n.readLater(p, offset), nil
	}
	// This cannot block, so Go's scheduler need not know.
	vector := unix.Iovec{Base: &p[0]}
	vector.SetLen(len(p))
	read, _, errno := unix.RawSyscall6(unix.SYS_PREADV2, uintptr(f.fd), uintptr(unsafe.Pointer(&vector)), 1,
		uintptr(offset), uintptr(offset>>32), unix.RWF_NOWAIT)
	switch {
	case errno == 0 && int(read) == len(p):
		return nil, nil
	case errno == unix.EOPNOTSUPP || errno == unix.ENOSYS:
		n.blocks = true
		return nil, f.Read(p, offset)
	}
	return n.readLater(p, offset), nil
}

func (n *Nonblocking) readLater(p []byte, offset int64) Work {
	n.wary = waryReads
	return n.transfer(func() error { return n.file.transfer("read", unix.Pread, p, offset) })
}

// mayBeCached spares the caller a read that misses. RWF_NOWAIT does not wait for the
// disk, but it does start the I/O, which takes tens of microseconds. Before Linux 6.5
// there is no cachestat, and that cost remains.
func (n *Nonblocking) mayBeCached(offset int64, length int) bool {
	n.wary--
	var stat unix.Cachestat_t
	err := unix.Cachestat(uint(n.file.fd), &unix.CachestatRange{Off: uint64(offset), Len: uint64(length)}, &stat, 0)
	page := int64(os.Getpagesize())
	return err != nil || int64(stat.Cache) > (offset+int64(length)-1)/page-offset/page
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
