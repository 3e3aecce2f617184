package attach

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
)

func (a *Attachment) live() bool { return a.transport != nil && a.owner.owns(a.device) }

// WriteBack sends the drive all that the kernel has cached for the device and for
// whatever is stacked or mounted on it.
func (a *Attachment) WriteBack() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.live() {
		return nil
	}
	if err := a.device.Sync(); err != nil {
		return fmt.Errorf("writing back the cache of %s: %w", a.Path(), err)
	}
	return nil
}

// Replace calls change, which alters the contents beneath the kernel, and then has
// the kernel forget what it knew of them. Nothing can mount the device meanwhile.
// If it is in use, the error is a blockdev.InUseError.
func (a *Attachment) Replace(ctx context.Context, change func() error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.live() {
		return change()
	}
	if uses := a.persistentUses(ctx); len(uses) > 0 {
		return blockdev.InUseError(uses)
	}
	if err := a.flush(); err != nil {
		return fmt.Errorf("writing back the cache of %s: %w", a.Path(), err)
	}
	err := a.device.With(unix.O_RDONLY|unix.O_EXCL, func(fd int) error {
		// With runs this on a thread with a private descriptor table, and change needs
		// the process's own, so it runs on another goroutine.
		changed := make(chan error)
		go func() { changed <- change() }()
		return errors.Join(<-changed, a.invalidateCache(fd))
	})
	if errors.Is(err, unix.EBUSY) {
		return blockdev.InUseError{{Device: a.Path(), Kind: blockdev.Claimed}}
	}
	return err
}

// invalidateCache drops the page cache of the disk, which fd has open, and reads its
// partition table again.
func (a *Attachment) invalidateCache(fd int) error {
	if err := errors.Join(dropCache(fd), a.dropPartitionCaches()); err != nil {
		return fmt.Errorf("the contents have changed, but the kernel may still cache the old ones; run blockdev --flushbufs %s: %w", a.Path(), err)
	}
	// EINVAL is from a device that cannot have partitions.
	if err := unix.IoctlSetInt(fd, unix.BLKRRPART, 0); err != nil && !errors.Is(err, unix.EINVAL) {
		a.log.Warn().Msgf("the kernel keeps the partitions that it knew on %s: %v", a.Path(), err)
	}
	return nil
}

func dropCache(fd int) error { return unix.IoctlSetInt(fd, unix.BLKFLSBUF, 0) }

// dropPartitionCaches is needed as each has a page cache of its own.
func (a *Attachment) dropPartitionCaches() (err error) {
	for _, part := range a.device.Partitions() {
		err = errors.Join(err, part.With(unix.O_RDONLY, dropCache))
	}
	return err
}
