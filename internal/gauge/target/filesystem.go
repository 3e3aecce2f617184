package target

import (
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
)

// flagNoCOW is FS_NOCOW_FL of <linux/fs.h>, with which btrfs keeps no checksums.
const flagNoCOW = 0x00800000

const cachedReads = "its file system serves direct reads of it from the page cache, as for compressed data, " +
	"so they measure memory and not a drive; use an uncompressed file, or the block device"

// inspectFileSystem looks for the ways in which a file system takes O_DIRECT and still
// uses the page cache.
func (t *Target) inspectFileSystem(fd int, size int64, write bool) error {
	var fs unix.Statfs_t
	_ = unix.Fstatfs(fd, &fs) // Without it the type is unknown.
	kind := uint32(fs.Type)
	switch kind {
	case unix.TMPFS_MAGIC:
		t.Warnings = append(t.Warnings, "the file is on tmpfs, so this measures memory and not a drive")
		return nil
	case unix.FUSE_SUPER_MAGIC: // Its server does the reading, out of our sight.
		return nil
	case unix.BTRFS_SUPER_MAGIC:
		// It states no alignment, and serves anything finer than its block from the page cache.
		t.Align = max(t.Align, int64(fs.Bsize)) //nolint:unconvert // It is narrower on some machines.
		if flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS); write && err == nil && flags&flagNoCOW == 0 {
			t.Warnings = append(t.Warnings, "btrfs may take direct writes to a file with checksums through the page cache, one at a time; "+
				"for the drive's own rate, use a file that had chattr +C while empty")
		}
	}
	if len(blockdev.Under(t.Name)) == 0 || !readsAreCached(fd, size, t.Align) {
		return nil
	}
	if kind == unix.BTRFS_SUPER_MAGIC && !write { // Writes of random data undo the compression.
		return usage.Errorf("%s cannot be measured: %s", t.Name, cachedReads)
	}
	t.Warnings = append(t.Warnings, t.Name+": "+cachedReads)
	return nil
}

// readsAreCached reads a few of the file's blocks twice, and reports whether a second
// read sent nothing to a block device.
func readsAreCached(fd int, size, block int64) bool {
	const samples = 8
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if _, err := os.Stat("/proc/thread-self/io"); err != nil {
		return false // This kernel does not count a thread's I/O.
	}
	buffer := aligned(block)
	for i := range int64(samples) {
		at, err := unix.Seek(fd, size/samples*i, unix.SEEK_DATA)
		var used [2]unix.Rusage
		for pass := 0; pass < len(used) && err == nil; pass++ {
			if _, err = unix.Pread(fd, buffer, at/block*block); err == nil {
				err = unix.Getrusage(unix.RUSAGE_THREAD, &used[pass])
			}
		}
		// Space that was never written is no read of the drive either, and has its own warning.
		if err == nil && used[1].Inblock == used[0].Inblock && slices.Max(buffer) > 0 {
			return true
		}
	}
	return false
}
