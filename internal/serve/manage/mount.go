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
func (m *manager) openMount(step *Step) (fs *fileSystem, err error) {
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
		fs = new(fileSystem)
		if fs.device, err = blockdev.Find(mount.Device); err != nil {
			continue
		}
		if fs.root, err = os.OpenFile(mount.Where, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0); err != nil {
			continue
		}
		// What was opened may be another file system, mounted over this one. Its
		// block numbers, taken for the drive's, would have the wrong data trimmed.
		if fs.device.IsDirectlyUnder(fs.root) {
			step.Mount, step.FileSystem, m.chosen = mount.Where, mount.FSType, mount.Device
			return fs, nil
		}
		fs.root.Close()
		err = fmt.Errorf("%s is hidden by another mount; unmount that one", mount.Where)
	}
	return nil, usage.Wrap(err)
}

// mounts gives at least one mount, all of one file system, or an error.
func (m *manager) mounts() ([]blockdev.Use, error) {
	var mounts []blockdev.Use
	for _, d := range append(m.device.Partitions(), m.device) {
		roots := d.Roots()
		if len(roots) > 0 && d.Path == m.chosen && m.Mount == "" {
			return roots, nil
		}
		mounts = append(mounts, roots...)
	}
	if len(mounts) == 0 {
		return nil, usage.Errorf("no file system is mounted directly on %s; mount one that is on the device or on a partition of it, with no other layer between", m.device.Path)
	}
	if m.Mount == "" {
		if last := mounts[len(mounts)-1]; last.Device != mounts[0].Device {
			return nil, usage.Errorf("%v, and %v; name the mount point that is to shrink", mounts[0], last)
		}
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
	return space{int64(st.Bavail) * st.Bsize, int64(st.Bfree) * st.Bsize, st.Bsize}, nil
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
