package store

import (
	"bytes"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// repairWindow is the bytes that Repair compares at a time. It is whole chunks.
const repairWindow = 4 << 20

// Repair is for a file whose last writer did not end with a successful Sync. When
// writeback fails, Linux keeps the pages cached and marks them clean: they read back,
// later syncs succeed, and they are gone once evicted. The one process that is told may
// die before it can note that. So Repair compares what is cached with the disk, writes
// again what differs, and syncs.
//
// It reports whether it found signs of such a failure. If it fails, so does every Sync.
func (f *File) Repair() (found bool) {
	var fs unix.Statfs_t
	if unix.Fstatfs(f.fd, &fs) == nil && (uint32(fs.Type) == unix.TMPFS_MAGIC || uint32(fs.Type) == unix.RAMFS_MAGIC) {
		return false // The cache is all there is.
	}
	r := repair{File: f, found: unix.Fdatasync(f.fd) != nil, cached: make([]byte, min(f.size, repairWindow))}
	if err := r.run(); err != nil {
		f.syncErr = err
	}
	return f.Sync() != nil || r.found
}

type repair struct {
	*File
	// direct reads past the cache. It is -1 where the host cannot.
	direct         int
	cached, stored []byte
	found          bool
}

func (r *repair) run() (err error) {
	// Direct reads need a buffer that is aligned, as a mapping is.
	if r.stored, err = unix.Mmap(-1, 0, repairWindow, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON); err != nil {
		return r.failure("check", err)
	}
	defer func() { _ = unix.Munmap(r.stored) }()
	if r.direct, err = unix.Open(r.name, unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0); err == nil {
		defer unix.Close(r.direct)
	}
	page := int64(os.Getpagesize())
	for offset := int64(0); offset < r.size; offset += repairWindow {
		length := min(repairWindow, r.size-offset)
		if r.untouched(offset, length) {
			continue
		}
		resident := r.resident(offset, length)
		for first := int64(0); first < int64(len(resident)); {
			end := first
			for end < int64(len(resident)) && resident[end]&1 != 0 {
				end++
			}
			if end > first {
				if err := r.compare(offset+first*page, min(length, end*page)-first*page, page); err != nil {
					return err
				}
			}
			first = end + 1
		}
	}
	return nil
}

// resident has a byte for each page of a range, which is odd if the page may be cached.
func (r *repair) resident(offset, length int64) []byte {
	pages := bytes.Repeat([]byte{1}, (int(length)+os.Getpagesize()-1)/os.Getpagesize())
	if mapped, err := unix.Mmap(r.fd, offset, int(length), unix.PROT_READ, unix.MAP_SHARED); err == nil {
		_, _, _ = unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(length), uintptr(unsafe.Pointer(&pages[0])))
		_ = unix.Munmap(mapped)
	}
	return pages
}

// compare writes again the pages of a range that the disk lacks or, if the disk cannot
// be read, all that are not holes.
func (r *repair) compare(offset, length, page int64) error {
	cached := r.cached[:length]
	if err := r.Read(cached, offset); err != nil {
		return err
	}
	n, err := 0, error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		n, err = unix.Pread(r.direct, r.stored[:(length+page-1)/page*page], offset)
	}
	for at := int64(0); at < length; at += page {
		p := cached[at:min(length, at+page)]
		if end := at + int64(len(p)); end <= int64(n) {
			if bytes.Equal(p, r.stored[at:end]) {
				continue
			}
			r.found = true
		} else if run, hole := r.Extent(offset+at, end-at); hole && run == end-at {
			continue
		}
		if err := r.Write(p, offset+at); err != nil {
			return err
		}
	}
	return nil
}
