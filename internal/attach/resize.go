package attach

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// PrepareResize says why the device cannot take a size, or else writes back its
// page cache, so that the drive knows of all data before it agrees to shrink. It
// does nothing on a nil Attachment.
func (a *Attachment) PrepareResize(size int64) error {
	if a == nil {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := checkSize(size, a.blockSize); err != nil || a.transport == nil || !a.owner.owns(a.device) {
		return err
	}
	if err := a.device.With(unix.O_RDONLY, unix.Fsync); err != nil {
		return fmt.Errorf("writing back the cache of %s: %w", a.Path(), err)
	}
	return nil
}
