package manage

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
)

// openMount opens the top folder of the drive's file system, and names it in step.
func (m *manager) openMount(step *Step) (root *os.File, err error) {
	if m.stat.Serving.Device == "" {
		return nil, usage.Errorf("the drive at %s is not a block device, so it has no mounted file system to shrink; serve it with --attach", m.server.Path)
	}
	if m.device, err = blockdev.Find(m.stat.Serving.Device); err != nil {
		return nil, err
	}
	mounts, err := m.mounts()
	if err != nil {
		return nil, err
	}
	for _, mount := range mounts {
		if root, err = os.OpenFile(mount.Where, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err != nil {
			continue
		}
		// What was opened may be another file system, mounted over this one. Its
		// block numbers, taken for the drive's, would have the wrong data trimmed.
		if m.device.IsDirectlyUnder(root) {
			step.Mount, step.FileSystem = mount.Where, mount.FSType
			return root, nil
		}
		root.Close()
		err = fmt.Errorf("%s is hidden by another mount; unmount that one", mount.Where)
	}
	return nil, usage.Wrap(err)
}

// mounts gives at least one mount, or an error.
func (m *manager) mounts() ([]blockdev.Use, error) {
	mounts := m.device.Roots()
	if len(mounts) == 0 {
		return nil, usage.Errorf("no file system is mounted directly on %s; mount one that is on the whole device, with no partition or other layer between", m.device.Path)
	}
	if m.Mount == "" {
		return mounts, nil
	}
	point, err := filepath.Abs(m.Mount)
	if err == nil {
		point, err = filepath.EvalSymlinks(point)
	}
	if err != nil {
		return nil, usage.Wrap(err)
	}
	i := slices.IndexFunc(mounts, func(u blockdev.Use) bool { return u.Where == point })
	if i < 0 {
		return nil, usage.Errorf("%s is not a mount point of this drive; %v", m.Mount, mounts[0])
	}
	return mounts[i : i+1], nil
}

func spaceOf(root *os.File) (space, error) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(root.Fd()), &st); err != nil {
		return space{}, &os.PathError{Op: "statfs", Path: root.Name(), Err: err}
	}
	return space{int64(st.Bavail) * st.Bsize, int64(st.Bfree) * st.Bsize}, nil
}

// trimFreeSpace is fstrim. It tells a drive that is short of room about deleted
// files, so that the writes of the shrinking itself fit. They may fit without it.
func trimFreeSpace(root *os.File) {
	const fitrim = 0xc0185879
	whole := struct{ start, length, least uint64 }{length: math.MaxInt64}
	_, _ = ioctl(root, fitrim, unsafe.Pointer(&whole))
}

func ioctl(f *os.File, request uintptr, argument unsafe.Pointer) (int, error) {
	for {
		n, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), request, uintptr(argument))
		if errno == 0 {
			return int(n), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}
