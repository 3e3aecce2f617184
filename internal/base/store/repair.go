package store

import (
	"bytes"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// repairWindow is the bytes that Repair compares at a time. It is whole folios of the
// page cache, which can only be evicted whole.
const repairWindow = 4 << 20

// Repair is for a file whose last writer did not end with a successful Sync. When
// writeback fails, Linux keeps the pages cached and marks them clean: they read back,
// later syncs succeed, and they are gone once evicted. The one process that is told may
// die before it can note that. So Repair compares what is cached with the disk, and
// writes again what differs.
//
// It reports whether it found signs of such a failure. If it fails, so does every Sync.
func (f *File) Repair() (found bool) {
	if fs, err := Host.Statfs(f.fd); err == nil && (uint32(fs.Type) == unix.TMPFS_MAGIC || uint32(fs.Type) == unix.RAMFS_MAGIC) {
		return false // The cache is all there is.
	}
	r := repair{File: f, page: int64(os.Getpagesize()), found: Host.Fdatasync(f.fd) != nil}
	if err := r.run(); err != nil {
		f.syncErr = err
	}
	return f.syncErr != nil || r.found
}

type repair struct {
	*File
	page int64
	// direct reads past the cache. It is -1 where the host cannot.
	direct int
	// cached and stored hold a window, as the cache and the disk have it.
	cached, stored []byte
	found          bool
}

func (r *repair) run() error {
	// Direct reads need a buffer that is aligned, as a mapping is.
	buffers, err := unix.Mmap(-1, 0, 2*repairWindow, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return r.failure("check", err)
	}
	defer func() { _ = unix.Munmap(buffers) }()
	r.cached, r.stored = buffers[:repairWindow], buffers[repairWindow:]
	if r.direct, err = unix.Open(r.name, unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0); err == nil {
		defer func() { _ = unix.Close(r.direct) }()
	}
	for offset := int64(0); offset < r.size; offset += repairWindow {
		if length := min(repairWindow, r.size-offset); !r.untouched(offset, length) {
			if err := r.window(offset, length); err != nil {
				return err
			}
		}
	}
	return r.Sync()
}

// window repairs one. Writing the pages again is not enough on ext4, which then leaves
// their extents marked unwritten, so they must be evicted first. That waits until the
// disk has shown that it takes writes, as the cache has the only copy.
func (r *repair) window(offset, length int64) error {
	lacking, zeros, err := r.compare(offset, length)
	if err != nil {
		return err
	}
	rewrite := func() error {
		for _, at := range lacking {
			if err := r.Write(r.cached[at:min(length, at+r.page)], offset+at); err != nil {
				return err
			}
		}
		return r.Sync()
	}
	if err := rewrite(); err != nil || len(lacking) == 0 && !zeros {
		return err
	}
	_ = unix.Fadvise(r.fd, offset, repairWindow, unix.FADV_DONTNEED) // It cannot fail on an open file.
	return rewrite()
}

// compare reads the cached pages of a window, and gives where those lie in it that the
// disk lacks or, if it cannot be read, that are not holes. zeros says that some page is
// all zeros, and so may have failed without differing.
func (r *repair) compare(offset, length int64) (lacking []int64, zeros bool, err error) {
	resident := r.resident(offset, length)
	for from := int64(0); from < length; from += r.page {
		to := from
		for to < length && resident[to/r.page]&1 != 0 {
			to += r.page
		}
		if to == from {
			continue
		}
		if err := r.Read(r.cached[from:min(to, length)], offset+from); err != nil {
			return nil, false, err
		}
		read, err := 0, error(unix.EINTR)
		for errors.Is(err, unix.EINTR) {
			read, err = Host.ReadDirect(r.direct, r.stored[from:to], offset+from)
		}
		for readTo := from + int64(read); from < to; from += r.page {
			end := min(length, from+r.page)
			p := r.cached[from:end]
			zeros = zeros || bytes.Count(p, []byte{0}) == len(p)
			if end > readTo {
				if run, hole := r.Extent(offset+from, end-from); !hole || run < end-from {
					lacking = append(lacking, from)
				}
			} else if !bytes.Equal(p, r.stored[from:end]) {
				lacking, r.found = append(lacking, from), true
			}
		}
	}
	return lacking, zeros, nil
}

// resident has a byte for each page of a range, which is odd if the page may be cached.
func (r *repair) resident(offset, length int64) []byte {
	pages := bytes.Repeat([]byte{1}, int((length+r.page-1)/r.page))
	if mapped, err := unix.Mmap(r.fd, offset, int(length), unix.PROT_READ, unix.MAP_SHARED); err == nil {
		_, _, _ = unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(length), uintptr(unsafe.Pointer(&pages[0])))
		_ = unix.Munmap(mapped)
	}
	return pages
}
