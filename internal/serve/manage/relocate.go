package manage

import (
	"context"
	"errors"
	"fmt"
	"os"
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

// restFactor is how many times its own duration a failed resize waits for the next
// try, as each may have copied much data.
const restFactor = 10

// A setback is the last resize that failed.
type setback struct {
	err   error
	until time.Time
}

// relocate is the paper's data relocation: btrfs copies what lies past the new end,
// and then the drive shrinks.
func (m *manager) relocate(ctx context.Context, root *os.File, g goal, step *Step) error {
	id, used, err := btrfsDevice(root)
	if err != nil {
		return err
	}
	free, err := spaceOf(root)
	if err != nil {
		return err
	}
	// btrfs may use less than the drive: a user, or a pass that was cut short, has
	// resized it. Its "free" also counts the second copy of metadata, which is not.
	size := m.stat.SizeBytes
	free.available += max(0, size-used)
	free.free = free.available
	if err := g.check(size, free, step.Mount); err != nil {
		return err
	}
	target := size
	if take := g.take(size, free); take > 0 {
		target = max((size-take)/units.MiB*units.MiB, min(leastBtrfs, size))
	}
	if target < size {
		err = m.shrinkBtrfs(root, id, min(target, used))
		if err == nil {
			_, err = control.Discard.Ask(ctx, m.server, control.DiscardArgs{Ranges: []control.Range{{Offset: target, Length: size - target}}})
		}
		if err != nil {
			return err
		}
	}
	// The block device may lag the drive, if an earlier shrink failed halfway.
	if attached, _ := m.device.Size(); attached != target {
		if err := call(ctx, m, control.Shrink, control.ShrinkArgs{Size: target}); err != nil {
			return err
		}
	}
	step.LimitBytes, step.ShrunkBytes = target, size-target
	if target > g.limit && target <= leastBtrfs {
		return fmt.Errorf("%s can shrink no further, as btrfs needs at least %s", step.Mount, units.Size(leastBtrfs))
	}
	return nil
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
