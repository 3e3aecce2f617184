package manage

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

// From linux/btrfs.h.
const (
	btrfsResize  = 0x50009403
	btrfsDevInfo = 0xd000941e
	btrfsFSInfo  = 0x8400941f
	// leastBtrfs is the least size that btrfs_ioctl_resize takes.
	leastBtrfs = 256 * units.MiB
)

// resizeMark is an attribute of the top folder, from before a resize until the drive
// has trimmed what that freed. It holds the old size. By it a later manager tells the
// rest of a pass that was cut short from other data past the file system's end.
const resizeMark = "trusted.flashemu.resizing"

// sizeBeforeResize gives 0 if there is no resizeMark.
func sizeBeforeResize(root *os.File) int64 {
	var text [20]byte
	n, _ := unix.Fgetxattr(int(root.Fd()), resizeMark, text[:])
	size, _ := strconv.ParseInt(string(text[:max(n, 0)]), 10, 64)
	return size
}

// restFactor is how many times its own duration a failed resize waits for the next
// try, as each may have copied much data.
const restFactor = 10

// A setback is the last resize that failed.
type setback struct {
	err   error
	until time.Time
}

// relocate is the paper's data relocation: btrfs copies what lies past the new end,
// and then the drive shrinks, unless it has partitions or other data there.
func (m *manager) relocate(ctx context.Context, fs *fileSystem, g goal, step *Step) error {
	id, used, err := btrfsDevice(fs.root)
	if err != nil {
		return err
	}
	free, err := spaceOf(fs.root)
	if err != nil {
		return err
	}
	// btrfs uses less than size after a pass that was cut short. Its "free" also counts
	// the second copy of metadata, which is not.
	size, limit, alone := fs.Length, fs.limit, fs.device.Path == m.device.Path
	free.available += max(0, size-used)
	free.free = free.available
	// --size also names the drive's size, so it may be more than that of btrfs.
	if err := g.check(max(limit, min(m.Size, rangeOf(fs.device).Length)), free, step.Mount); err != nil {
		return err
	}
	if take := g.take(limit, free); take > 0 {
		fs.Length = max((size-take)/units.MiB*units.MiB, min(leastBtrfs, size))
	}
	if fs.Length = min(fs.Length, used); fs.Length < size {
		if err := m.cutBtrfs(ctx, fs, id, size); err != nil {
			return err
		}
	}
	driveSize := m.stat.SizeBytes
	if alone && fs.other == 0 && (fs.Length < size || g.exact) {
		driveSize = min(driveSize, max(fs.limit, m.Size/units.MiB*units.MiB))
	}
	// The block device may lag the drive, if an earlier shrink failed halfway.
	if attached, _ := m.device.Size(); attached != driveSize {
		if err := call(ctx, m, control.Shrink, control.ShrinkArgs{Size: driveSize}); err != nil {
			return err
		}
	}
	_ = unix.Fremovexattr(int(fs.root.Fd()), resizeMark) // Usually there is none.
	step.LimitBytes, step.OtherBytes, step.ShrunkBytes = fs.limit, fs.other, limit-fs.limit
	if fs.limit > g.most() && fs.Length <= leastBtrfs {
		return fmt.Errorf("%s can shrink no further, as btrfs needs at least %s", step.Mount, units.Size(leastBtrfs))
	}
	return nil
}

// cutBtrfs shrinks fs from size to its Length, and trims what that frees.
func (m *manager) cutBtrfs(ctx context.Context, fs *fileSystem, id uint64, size int64) error {
	// The resize commits the mark. Without one, a kill would only leave stale data.
	_ = unix.Fsetxattr(int(fs.root.Fd()), resizeMark, fmt.Append(nil, size), 0)
	if err := m.shrinkBtrfs(fs.root, id, fs.Length); err != nil {
		return err
	}
	freed := control.Range{Offset: end(fs.Range), Length: size - fs.Length}
	if _, err := control.Discard.Ask(ctx, m.server, control.DiscardArgs{Ranges: []control.Range{freed}}); err != nil {
		return err
	}
	if size == m.stat.SizeBytes { // Nothing else is on the drive.
		fs.limit = m.widen(fs.Range, m.mappingUnit()).Length
		return nil
	}
	return m.weigh(ctx, fs)
}

// shrinkBtrfs returns nil only once btrfs has nothing past size, on the drive too.
func (m *manager) shrinkBtrfs(root *os.File, id uint64, size int64) error {
	began := time.Now()
	if began.Before(m.setback.until) {
		return m.setback.err
	}
	// Even a btrfs that has this size is asked: it shows the size from the start of a
	// resize, and refuses a second while the first still copies.
	var args struct {
		fd   int64
		name [4088]byte
	}
	copy(args.name[:], fmt.Sprintf("%d:%d", id, size))
	busy, err := ioctl(root, btrfsResize, unsafe.Pointer(&args))
	switch {
	case errors.Is(err, unix.EPERM):
		return usage.Errorf("resizing %s: %w; run manage as root", root.Name(), err)
	case errors.Is(err, unix.ENOSPC):
		err = errors.New("it has no room for the data past that; delete files, or run btrfs balance")
	case err == nil && busy != 0:
		err = errors.New("a balance, or another change of its devices, is under way")
	case err == nil:
		var now int64
		if _, now, err = btrfsDevice(root); err == nil && now > size {
			err = fmt.Errorf("it still has %s", units.Size(now))
		}
	}
	if err != nil {
		err = fmt.Errorf("btrfs cannot shrink %s to %s: %w", root.Name(), units.Size(size), err)
		m.setback = setback{err, time.Now().Add(restFactor * time.Since(began))}
	}
	return err
}

// btrfsDevice gives the number of a btrfs's only device, and the bytes it uses of it.
func btrfsDevice(root *os.File) (id uint64, size int64, err error) {
	var fs struct {
		maxID, devices uint64
		_              [1008]byte
	}
	var dev struct {
		id               uint64
		_                [16]byte
		allocated, total uint64
		_                [4056]byte
	}
	if _, err = ioctl(root, btrfsFSInfo, unsafe.Pointer(&fs)); err == nil && fs.devices != 1 {
		return 0, 0, usage.Errorf("%s is a btrfs on %d devices; manage needs one that is on this drive alone", root.Name(), fs.devices)
	}
	if dev.id = fs.maxID; err == nil {
		_, err = ioctl(root, btrfsDevInfo, unsafe.Pointer(&dev))
	}
	if err != nil {
		return 0, 0, fmt.Errorf("asking btrfs for the size of %s: %w", root.Name(), err)
	}
	return dev.id, int64(dev.total), nil
}
