package target

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	// maxDirect is below the 2 GiB at which Linux cuts a transfer short.
	maxDirect = units.GiB
	// maxExtents bounds the search for a file's holes.
	maxExtents = 1 << 20
)

func openFile(ctx context.Context, t *Target, opts Options) error {
	info, err := os.Stat(t.Name)
	if err != nil {
		return usage.Errorf("%w; give an NBD URI, a block device or a file that exists", err)
	}
	switch mode := info.Mode(); {
	case mode.Type() == os.ModeDevice:
		t.Kind = Block
	case mode.IsRegular():
		t.Kind = File
	case mode.Type() == os.ModeSocket:
		return usage.Errorf("%s is a socket; if it speaks NBD, write 'nbd+unix:///?socket=%[1]s', or if vhost-user, vhost-user:%[1]s", t.Name)
	case mode.IsDir():
		return usage.Errorf("%s is a folder; give a file or a block device, or serve a flashemu image and give its URI", t.Name)
	default:
		return usage.Errorf("%s is neither a block device nor a regular file", t.Name)
	}
	file, err := openDirect(t, opts.Write)
	if err != nil {
		return err
	}
	size, err := t.inspect(file, opts.Write)
	var engine *aio
	if err == nil {
		engine, err = newAIO(file, size, t.Kind == Block, opts)
	}
	if err != nil {
		file.Close()
		return err
	}
	t.engine, t.MaxRequest, t.Emulator = engine, maxDirect, Beneath(ctx, t.Name)
	return nil
}

func openDirect(t *Target, write bool) (*os.File, error) {
	flags := os.O_RDONLY | unix.O_DIRECT
	if write {
		flags = os.O_RDWR | unix.O_DIRECT
		check := checkFileUnused
		if t.Kind == Block {
			// The kernel then refuses a mount for as long as the load runs.
			check, flags = checkDeviceUnused, flags|os.O_EXCL
		}
		if err := check(t.Name); err != nil {
			return nil, usage.Errorf("will not write to %s: %w", t.Name, err)
		}
	}
	file, err := os.OpenFile(t.Name, flags, 0)
	switch {
	case errors.Is(err, unix.EINVAL):
		return nil, errNoDirect(t.Name)
	case errors.Is(err, os.ErrPermission) && t.Kind == Block:
		return nil, usage.Errorf("%w; a block device needs root, or membership of its group", err)
	case err != nil:
		return nil, usage.Wrap(err)
	case write && t.Kind == File && errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK):
		file.Close()
		return nil, usage.Errorf("will not write to %s: another program has locked it", t.Name)
	}
	return file, nil
}

func errNoDirect(name string) error {
	return usage.Errorf("%s cannot do direct I/O, without which the page cache would be measured; "+
		"use a file on ext4, XFS or the like, or the block device", name)
}

// harmlessOpeners open a device without depending on its contents: udev and its
// probes after any change, and the emulator that serves it.
var harmlessOpeners = []string{"udev", "blkid", "flashemu"}

func checkDeviceUnused(path string) error {
	d, err := blockdev.Find(path)
	if err != nil {
		return err
	}
	uses := slices.Concat(d.Claims(), slices.DeleteFunc(d.Openers(), func(u blockdev.Use) bool {
		return slices.ContainsFunc(harmlessOpeners, func(name string) bool { return strings.Contains(u.Where, name) })
	}))
	if len(uses) > 0 {
		return fmt.Errorf("%w; release it first, or use a load that only reads", blockdev.InUseError(uses))
	}
	return nil
}

func checkFileUnused(path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	for _, loop := range blockdev.Disks("loop") {
		if err == nil && loop.Attribute("loop/backing_file") == path {
			err = fmt.Errorf("it holds the contents of %s; detach that first, or use a load that only reads", loop.Path)
		}
	}
	return err
}

// inspect gives the size, and learns the alignment and what may mislead.
func (t *Target) inspect(file *os.File, write bool) (int64, error) {
	fd := int(file.Fd())
	size, err := unix.Seek(fd, 0, unix.SEEK_END)
	if err != nil {
		return 0, fmt.Errorf("finding the size of %s: %w", t.Name, err)
	}
	if t.Kind == Block {
		sector, err := unix.IoctlGetUint32(fd, unix.BLKSSZGET)
		t.Align = max(int64(sector), device.SectorSize)
		return size, err
	}
	t.Align = device.SectorSize
	t.holes = func(end int64) int64 { return holesBefore(fd, end) }
	var st unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &st) == nil && st.Mask&unix.STATX_DIOALIGN != 0 {
		if st.Dio_offset_align == 0 { // The open succeeds, and I/O goes through the cache.
			return 0, errNoDirect(t.Name)
		}
		t.Align = max(t.Align, int64(st.Dio_offset_align))
	}
	return size, t.inspectFileSystem(fd, size, write)
}

// holesBefore also counts space from fallocate, unless it has been read through
// the page cache.
func holesBefore(fd int, end int64) (bytes int64) {
	for at, extents := int64(0), 0; at < end && extents < maxExtents; extents++ {
		hole, err := unix.Seek(fd, at, unix.SEEK_HOLE)
		if err != nil || hole >= end {
			break
		}
		if at, err = unix.Seek(fd, hole, unix.SEEK_DATA); err != nil {
			at = end
		}
		bytes += min(at, end) - hole
	}
	return bytes
}
