package attach

import (
	"errors"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"

	"flashemu/internal/serve/pacer"
)

// setIOFlusher tells the kernel that this process is on the path of block I/O, so
// that its allocations never wait for writeback to its own device. That needs
// CAP_SYS_RESOURCE. The flag is per thread, and new threads inherit it.
func setIOFlusher(loop *pacer.Loop) error {
	_, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0)
	switch errno {
	case 0:
		return nil
	case unix.ENOTSUP:
		// A build with cgo cannot reach all threads, so mark the one that serves.
		var err error
		stopped := loop.Do(func() {
			runtime.LockOSThread()
			if err = unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0); err != nil {
				runtime.UnlockOSThread()
			}
		})
		return errors.Join(stopped, err)
	}
	return errno
}
