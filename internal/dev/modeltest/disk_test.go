package modeltest

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/store"
)

const page = 4096

// A disk is a store.Disk. The real files are its page cache, and it remembers what the
// medium beneath may hold instead.
type disk struct {
	store.Disk
	dice
	mu    sync.Mutex
	dir   string
	files map[uint64]*file
	// pause lets other goroutines run.
	pause func()

	// free is the pages that it says it has. They run out only while it is full.
	free int64
	full bool
	// fails, if not nil, picks the calls that get EIO.
	fails func(call string, f *file) bool
	// refusals counts the ENOSPCs that it has given, and failures the EIOs.
	refusals, failures int
	// cold is the share of reads that miss the page cache.
	cold float64

	// onCrash, if not nil, is called in place of the change after so many more. No change
	// works from then on.
	onCrash     func()
	changesLeft int
	crashed     bool
}

// A file is also a folder. It is kept open, so that no other gets its inode.
type file struct {
	*os.File
	name      string
	allocated map[int64]bool
	// unsynced has what the medium may hold of each page that has changed. nil is a hole.
	unsynced map[int64][][]byte
	// dropped has the pages whose writeback failed. Linux does not try them again.
	dropped map[int64]bool
	// listing is a folder with links to the files that this one had at its last sync.
	listing string
}

func newDisk(d dice, dir string) *disk {
	return &disk{Disk: store.Host, dice: d, dir: dir, files: map[uint64]*file{}, cold: pick(d, 0, 0.3, 0.9), free: 1 << 30, pause: func() {}}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func (d *disk) close() {
	for _, f := range d.files {
		f.Close()
	}
}

// lock gives a descriptor's file. The caller unlocks d.mu.
func (d *disk) lock(fd int) *file {
	d.mu.Lock()
	var st unix.Stat_t
	check(unix.Fstat(fd, &st))
	if f := d.files[st.Ino]; f != nil {
		return f
	}
	path, mode := fmt.Sprint("/proc/self/fd/", fd), os.O_RDWR
	if st.Mode&unix.S_IFDIR != 0 {
		mode = os.O_RDONLY
	}
	own, err := os.OpenFile(path, mode, 0)
	check(err)
	name, _ := os.Readlink(path)
	f := &file{File: own, name: strings.TrimSuffix(filepath.Base(name), " (deleted)"),
		allocated: map[int64]bool{}, unsynced: map[int64][][]byte{}, dropped: map[int64]bool{}}
	d.files[st.Ino] = f
	return f
}

// mayChange comes before each change to a page, and each sync.
func (d *disk) mayChange(call string, f *file) error {
	if d.changesLeft--; d.changesLeft < 0 {
		d.crash()
	}
	if d.crashed {
		return unix.EIO
	}
	if d.fails != nil && d.fails(call, f) {
		d.failures++
		return unix.EIO
	}
	return nil
}

func (d *disk) crash() {
	if f := d.onCrash; f != nil {
		d.onCrash, d.crashed = nil, true
		f()
	}
}

func (d *disk) allocate(f *file, n int64) error {
	switch {
	case f.allocated[n] || !d.full:
	case d.free == 0:
		d.refusals++
		return unix.ENOSPC
	case !strings.HasSuffix(f.name, ".new"): // That frees the file that it replaces.
		d.free--
	}
	f.allocated[n] = true
	return nil
}

// remember comes before a page changes.
func (f *file) remember(n int64) {
	const mostVersions = 4
	var old []byte
	if f.allocated[n] {
		old = make([]byte, page)
		_, _ = f.ReadAt(old, n*page) // The last page may be short.
	}
	versions := f.unsynced[n]
	f.unsynced[n] = append(versions[:min(len(versions), mostVersions-1)], old)
	delete(f.dropped, n)
}

func (d *disk) Write(fd int, p []byte, offset int64) (int, error) {
	f := d.lock(fd)
	if f.name != "allocation" && d.oneIn(4) { // That one is written under a lock.
		d.mu.Unlock()
		d.pause()
		d.mu.Lock()
	}
	defer d.mu.Unlock()
	for at := offset; at < offset+int64(len(p)); at += page - at%page {
		err := d.mayChange("write", f)
		if err == nil {
			f.remember(at / page)
			err = d.allocate(f, at/page)
		}
		if err != nil && at == offset {
			return 0, err
		} else if err != nil {
			p = p[:at-offset]
		}
	}
	return d.Disk.Write(fd, p, offset)
}

func (d *disk) Fallocate(fd int, mode uint32, offset, length int64) error {
	f := d.lock(fd)
	defer d.mu.Unlock()
	if err := d.mayChange("fallocate", f); err != nil {
		return err
	}
	first, end := offset/page, (offset+length+page-1)/page
	if mode&unix.FALLOC_FL_PUNCH_HOLE == 0 {
		var err error
		for n := first; n < end && err == nil; n++ {
			err = d.allocate(f, n)
		}
		return err
	}
	for n := range f.allocated {
		if n < first || n >= end {
			continue
		}
		if f.remember(n); n*page >= offset && (n+1)*page <= offset+length {
			delete(f.allocated, n)
			d.free++
		}
	}
	return d.Disk.Fallocate(fd, mode, offset, length)
}

func (d *disk) Fdatasync(fd int) error { return d.Fsync(fd) }

func (d *disk) Fsync(fd int) error {
	f := d.lock(fd)
	defer d.mu.Unlock()
	err := d.mayChange("sync", f)
	for n := range f.unsynced {
		if err != nil && !d.crashed && f.allocated[n] { // A hole is in the file system's journal.
			f.dropped[n] = true
		} else if err == nil && !f.dropped[n] {
			delete(f.unsynced, n)
		}
	}
	if info, _ := f.Stat(); err == nil && info.IsDir() {
		f.listing = filepath.Join(d.dir, fmt.Sprint("listing", f.Fd()))
		_ = os.Mkdir(f.listing, 0o777) // It may be there already.
		relink(f.listing, fmt.Sprint("/proc/self/fd/", fd))
	}
	return err
}

// relink gives a folder the files of another.
func relink(to, from string) {
	each := func(dir string, f func(name string) error) {
		entries, err := os.ReadDir(dir)
		check(err)
		for _, e := range entries {
			if e.Type().IsRegular() {
				check(f(e.Name()))
			}
		}
	}
	each(to, func(name string) error { return os.Remove(filepath.Join(to, name)) })
	each(from, func(name string) error { return os.Link(filepath.Join(from, name), filepath.Join(to, name)) })
}

func (d *disk) ReadCached(fd int, p []byte, offset int64) (int, error) {
	if d.Float64() < d.cold {
		return 0, unix.EAGAIN
	}
	return d.Read(fd, p, offset)
}

// ReadDirect writes back what is dirty first, as Linux does.
func (d *disk) ReadDirect(fd int, p []byte, offset int64) (int, error) {
	read, err := d.Read(fd, p, offset)
	if err != nil {
		return 0, err
	}
	f := d.lock(fd)
	defer d.mu.Unlock()
	for at := 0; at < read; at += page {
		if n := (offset + int64(at)) / page; f.dropped[n] {
			f.unsynced[n] = f.unsynced[n][:1] // The medium must go on holding what it has shown.
			clear(p[at:][:page])
			copy(p[at:], f.unsynced[n][0])
		}
	}
	return read, nil
}

func (d *disk) Statfs(int) (unix.Statfs_t, error) {
	return unix.Statfs_t{Bsize: page, Blocks: 1 << 31, Bavail: uint64(d.free)}, nil
}

// losePower leaves each sector, and each folder, as it was at some moment since its
// last sync.
func (d *disk) losePower() {
	for _, inode := range slices.Sorted(maps.Keys(d.files)) {
		f, lost := d.files[inode], pick(d, 0, 0.03, 0.5, 1, 1)
		if folder := fmt.Sprint("/proc/self/fd/", f.Fd()); f.listing != "" && !f.removed() {
			if d.oneIn(2) {
				relink(folder, f.listing)
			} else {
				relink(f.listing, folder) // What outlasts one loss outlasts the next.
			}
		}
		for _, n := range slices.Sorted(maps.Keys(f.unsynced)) {
			d.revert(f, n, lost)
		}
		clear(f.unsynced)
		clear(f.dropped)
	}
}

func (f *file) removed() bool {
	var st unix.Stat_t
	check(unix.Fstat(int(f.Fd()), &st))
	return st.Nlink == 0
}

// revert gives a share of a page's sectors one of their earlier contents.
func (d *disk) revert(f *file, n int64, share float64) {
	versions, p := f.unsynced[n], make([]byte, page)
	length, _ := f.ReadAt(p, n*page) // The last page may be short.
	for at := 0; at < length; at += sector {
		if old := versions[d.IntN(len(versions))*d.IntN(2)]; f.dropped[n] || d.Float64() < share {
			clear(p[at:][:sector])
			copy(p[at:][:sector], old[min(at, len(old)):])
		}
	}
	if (versions[0] == nil || !f.allocated[n]) && bytes.Count(p, []byte{0}) == page {
		delete(f.allocated, n)
		check(d.Disk.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, n*page, page))
		return
	}
	f.allocated[n] = true
	_, err := f.WriteAt(p[:length], n*page)
	check(err)
}

func (d *disk) fill() string {
	d.full, d.free = true, pick[int64](d, 0, 0, 3, 40, 400)
	return fmt.Sprint(d.free, " pages are left")
}

func (d *disk) startFailing() string {
	calls, name, oneIn := pick(d, "sync", "sync", "write fallocate", "write fallocate sync"), pick(d, "", "", "contents"), pick(d, 1, 5, 100)
	d.fails = func(call string, f *file) bool {
		return strings.Contains(calls, call) && (name == "" || name == f.name) && d.oneIn(oneIn)
	}
	return fmt.Sprintf("one in %d of %q fails, on files named %q", oneIn, calls, name)
}

func (d *disk) inTrouble() bool { return d.full || d.fails != nil }

// mend may leave little room, which an array's log takes care with.
func (d *disk) mend() { d.full, d.fails, d.free = false, nil, pick[int64](d, 1<<30, 1<<30, 3000) }
