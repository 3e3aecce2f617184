package store

import (
	"math/bits"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// slowCopy is longer than a chunk usually takes to copy, and shorter than a disk takes.
const slowCopy = 20 * time.Microsecond

// A mapping reads a file's cached chunks with no system call, which at a million
// requests a second is most of a read's cost. The pages are the page cache's own, so
// they take no more memory, though they count in the process's resident size.
type mapping struct {
	bytes []byte
	// ready marks the chunks that were all in the page cache, and have been mapped.
	ready []atomic.Uint64
	// faults is majorFaults at the last look.
	faults atomic.Int64
}

// Map has reads through Nonblocking copy from memory where they can, from now on. Until
// the deadline it maps what is cached; the rest is mapped when it is next read. Where
// the file cannot be mapped, reads go on as before.
func (f *File) Map(deadline time.Time) {
	if f.mapping.Load() == nil {
		bytes, err := unix.Mmap(f.fd, 0, int(f.size), unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return
		}
		_ = unix.Madvise(bytes, unix.MADV_RANDOM) // Read-ahead would hold up replies.
		m := &mapping{bytes: bytes, ready: make([]atomic.Uint64, len(f.touched))}
		if m.faults.Store(majorFaults()); !f.mapping.CompareAndSwap(nil, m) {
			_ = unix.Munmap(bytes)
		}
	}
	m := f.mapping.Load()
	for word := range f.touched {
		for left := atomic.LoadUint64(&f.touched[word]) &^ m.ready[word].Load(); left != 0; left &= left - 1 {
			if time.Now().After(deadline) {
				return
			}
			i := int64(64*word + bits.TrailingZeros64(left))
			m.add(i)
			// Under a hypervisor, the first use of each page is slow too.
			var pages [chunk / 4096]int64
			for page := range pages {
				pages[page] = i*chunk + 4096*int64(page)
			}
			f.Prefetch(pages[:])
		}
	}
}

func (m *mapping) has(i int64) bool { return m.ready[i/64].Load()>>(i%64)&1 != 0 }

// add maps chunk i, if that takes no I/O.
func (m *mapping) add(i int64) {
	var resident [chunk / 4096]byte
	part := m.bytes[i*chunk : min((i+1)*chunk, int64(len(m.bytes)))]
	_, _, errno := unix.RawSyscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&part[0])), uintptr(len(part)), uintptr(unsafe.Pointer(&resident)))
	for page := 0; page*os.Getpagesize() < len(part); page++ {
		if errno != 0 || resident[page]&1 == 0 {
			return
		}
	}
	if unix.Madvise(part, unix.MADV_POPULATE_READ) == nil {
		m.ready[i/64].Or(1 << (i % 64))
	}
}

// forgetMapped follows the punching of a hole. Reading that through the mapping would
// fill the page cache with zeros, and on tmpfs give the hole its room back.
func (f *File) forgetMapped(offset, length int64) {
	m := f.mapping.Load()
	for i, end := offset/chunk, (offset+length+chunk-1)/chunk; m != nil && i < end; {
		width := min(end-i, 64-i%64)
		m.ready[i/64].And(^(^uint64(0) >> (64 - width) << (i % 64)))
		i += width
	}
}

// read reports false if it cannot fill p at once. m may be nil.
func (m *mapping) read(p []byte, offset int64) (done bool) {
	first, last := offset/chunk, (offset+int64(len(p))-1)/chunk
	for i := first; i <= last; i++ {
		if m == nil || !m.has(i) {
			return false
		}
	}
	// A page that was evicted and cannot be read again is a fault. pread names the cause.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { done = recover() == nil }()
	began := time.Since(epoch)
	copy(p, m.bytes[offset:])
	if time.Since(epoch)-began > slowCopy*time.Duration(1+last-first) {
		m.checkEviction()
	}
	return true
}

// checkEviction follows a slow use of the mapping. If that waited for the disk, the
// kernel has been evicting pages, and each of the others would hold up all replies in its
// turn. So every chunk must be found in the page cache again.
func (m *mapping) checkEviction() {
	if now := majorFaults(); m.faults.Swap(now) != now {
		for i := range m.ready {
			if m.ready[i].Load() != 0 {
				m.ready[i].Store(0)
			}
		}
	}
}

// majorFaults counts the times that this process has waited for a mapped page.
func majorFaults() int64 {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // It cannot fail.
	return int64(usage.Majflt)                   //nolint:unconvert // Its type differs by architecture.
}

// epoch lets the monotonic clock be read alone.
var epoch = time.Now()

// hit follows a read that found the page cache, and maps its first chunk. m may be nil.
func (m *mapping) hit(offset int64) {
	if m != nil && !m.has(offset/chunk) {
		m.add(offset / chunk)
	}
}

// Prefetch reads a byte at each offset that is mapped. Each misses the TLB, and read
// together the misses overlap.
func (f *File) Prefetch(offsets []int64) {
	m := f.mapping.Load()
	if m == nil {
		return
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }() // The read that follows meets the same fault.
	var sum byte
	began := time.Since(epoch)
	for _, offset := range offsets {
		if offset >= 0 && offset < f.size && m.has(offset/chunk) {
			sum += m.bytes[offset]
		}
	}
	if runtime.KeepAlive(sum); time.Since(epoch)-began > slowCopy {
		m.checkEviction()
	}
}
