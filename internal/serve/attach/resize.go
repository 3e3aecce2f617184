package attach

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// PrepareResize says why the device cannot take a size, or else empties its cache,
// so that the drive knows of all data before it agrees to shrink.
func (a *Attachment) PrepareResize(size int64) error {
	if err := checkSize(size, a.blockSize); err != nil {
		return err
	}
	return a.EmptyCache()
}

// EmptyCache writes back and drops the kernel's page cache of the device. It goes
// before and after a change that does not pass through the kernel. It does nothing
// once the device has been detached.
func (a *Attachment) EmptyCache() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.transport == nil || !a.owner.owns(a.device) {
		return nil
	}
	if err := errors.Join(a.dropPartitionCaches(), a.device.With(unix.O_RDONLY, dropCache)); err != nil {
		return fmt.Errorf("emptying the cache of %s: %w", a.Path(), err)
	}
	return nil
}
