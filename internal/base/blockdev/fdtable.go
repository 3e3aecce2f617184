package blockdev

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// WithPrivateFDTable runs f on a thread with a descriptor table of its own. Of the
// process's descriptors f may use only those in keep, and it must close what it
// opens.
//
// It is how a process waits on a device that it serves itself. Such a wait
// ignores SIGKILL, and descriptors close only when the last thread that shares
// them has ended. On an ordinary thread, kill -9 would end the serving but leave
// its socket or /dev/fuse open, and so the wait would never end.
func WithPrivateFDTable(f func() error, keep ...int) error {
	done := make(chan error)
	go func() {
		// A goroutine that ends while locked takes its thread with it.
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end. Holding it forces the choice of another.
			defer runtime.UnlockOSThread()
			done <- WithPrivateFDTable(f, keep...)
			return
		}
		err := unshareDescriptors(keep)
		if err == nil {
			err = f()
		}
		for _, fd := range keep {
			_ = unix.Close(fd) // This thread's copy, which would outlast the return.
		}
		done <- err
	}()
	return <-done
}

func unshareDescriptors(keep []int) error {
	const table = "/proc/thread-self/fd/"
	// The first open starts Go's poller, whose descriptors both tables need.
	if _, err := os.ReadFile("/proc/thread-self/comm"); err != nil {
		return err
	}
	if err := unix.Unshare(unix.CLONE_FILES); err != nil {
		return fmt.Errorf("giving a thread its own descriptors: %w", err)
	}
	entries, err := os.ReadDir(table)
	for _, e := range entries {
		fd, _ := strconv.Atoi(e.Name())
		target, err := os.Readlink(table + e.Name())
		// Go's runtime may use its epoll and its eventfd from any thread.
		if err == nil && fd > unix.Stderr && !slices.Contains(keep, fd) && !strings.HasPrefix(target, "anon_inode:[event") {
			_ = unix.Close(fd) // The process's own stays open.
		}
	}
	return err
}
