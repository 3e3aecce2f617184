package blockdev

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Sync sends d all that the kernel has cached for it: for its partitions, for the
// devices stacked on those or on their files, and for every file system among them.
// It goes from the top down, as each level writes into the cache of the next.
func (d Device) Sync() error {
	s := syncer{mounts: allMounts(), loops: boundLoops(true), seen: map[uint64]bool{}}
	return s.sync(d)
}

type syncer struct {
	mounts []foundMount
	loops  []loop
	seen   map[uint64]bool
}

// sync goes on after an error, so that a forced detach saves what it can.
func (s *syncer) sync(d Device) error {
	if s.seen[d.number] {
		return nil
	}
	s.seen[d.number] = true
	above := slices.Concat(d.Partitions(), d.holders())
	for _, l := range s.loops {
		if slices.ContainsFunc(l.beneath, d.same) {
			above = append(above, l.Device)
		}
	}
	var errs []error
	for _, upper := range above {
		errs = append(errs, s.sync(upper))
	}
	errs = append(errs, s.syncFileSystem(d))
	if node, err := Find(d.Path); err != nil || !node.same(d) {
		syncAll() // A container may lack the node.
	} else if err := d.With(unix.O_RDONLY, unix.Fsync); err != nil {
		errs = append(errs, fmt.Errorf("%s: %w", d.Path, err))
	}
	return errors.Join(errs...)
}

// syncFileSystem syncs the file system that is directly on d, if there is one.
func (s *syncer) syncFileSystem(d Device) error {
	mounts := slices.DeleteFunc(slices.Clone(s.mounts), func(m foundMount) bool { return !slices.ContainsFunc(m.under, d.same) })
	for _, how := range []func(foundMount) error{foundMount.syncInPlace, foundMount.syncUncovered} {
		for _, m := range mounts {
			if err := WithPrivateFDTable(func() error { return how(m) }); err == nil {
				return nil
			} else if !errors.Is(err, errOutOfReach) {
				return fmt.Errorf("%s: %w", m.point, err)
			}
		}
	}
	if len(mounts) > 0 || d.hasHiddenClaim() {
		syncAll()
	}
	return nil
}

// hasHiddenClaim reports whether d, which has no mount in sight, may have one out of
// sight: lazily unmounted, say. A claim on a partition also refuses one on its disk.
func (d Device) hasHiddenClaim() bool {
	return d.claimed() && len(d.holders()) == 0 && !slices.ContainsFunc(d.Partitions(), Device.claimed)
}

// syncAll is sync(2), which alone reaches a file system that no path leads to. It is
// the last resort, as it waits for every other one too and reports no error.
func syncAll() {
	_ = WithPrivateFDTable(func() error { unix.Sync(); return nil })
}

// errOutOfReach says that a mount could not be opened, so that nothing was tried.
var errOutOfReach = errors.New("out of reach")

func (m foundMount) syncInPlace() error {
	return syncMount(procDir(m.pid)+"/root"+m.point, m.id)
}

// syncUncovered syncs a mount that others hide, by taking those off in a copy of its
// namespace. It needs a thread that ends afterwards.
func (m foundMount) syncUncovered() error {
	var fds [3]int
	for i, path := range []string{"/proc/thread-self", "/proc/thread-self/ns/mnt", procDir(m.pid) + "/ns/mnt"} {
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return errOutOfReach
		}
		defer func() { _ = unix.Close(fd) }()
		fds[i] = fd
	}
	thread, home, theirs := fds[0], fds[1], fds[2]
	if unix.Unshare(unix.CLONE_FS) != nil || unix.Setns(theirs, unix.CLONE_NEWNS) != nil {
		return errOutOfReach
	}
	// Leaving frees the copy now, and with it its hold on every file system.
	defer func() { _ = unix.Setns(home, unix.CLONE_NEWNS) }()
	// Only once the copy is private does an unmount stay within it.
	if unix.Unshare(unix.CLONE_NEWNS) != nil || unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "") != nil {
		return errOutOfReach
	}
	mounts := readMountsAt(thread)
	i := slices.IndexFunc(mounts, func(c mount) bool { return c.number == m.number })
	if i < 0 {
		return errOutOfReach
	}
	uncover(mounts[i], mounts)
	return syncMount(mounts[i].point, mounts[i].id)
}

// uncover unmounts whatever lies on the way to m and does not carry it.
func uncover(m mount, mounts []mount) {
	parents, carries := map[uint64]uint64{}, map[uint64]bool{}
	for _, other := range mounts {
		parents[other.id] = other.parent
	}
	for id := m.id; !carries[id]; id = parents[id] {
		carries[id] = true
	}
	for end := 2; end <= len(m.point); end++ {
		for path := m.point[:end]; end == len(m.point) || m.point[end] == '/'; {
			if id, ok := mountID(unix.AT_FDCWD, path); !ok || carries[id] || unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) != nil {
				break
			}
		}
	}
}

// syncMount syncs the file system at path, if that is the mount with that ID.
func syncMount(path string, id uint64) error {
	isIt := func(dir int, path string) bool { found, ok := mountID(dir, path); return ok && found == id }
	if !isIt(unix.AT_FDCWD, path) { // Opening what covers it could wait, or do something.
		return errOutOfReach
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EIO) {
		return err // The file system has shut down.
	} else if err != nil {
		return errOutOfReach
	}
	defer func() { _ = unix.Close(fd) }()
	if !isIt(fd, "") {
		return errOutOfReach
	}
	return os.NewSyscallError("syncfs", unix.Syncfs(fd))
}

func mountID(dir int, path string) (uint64, bool) {
	var st unix.Statx_t
	const flags = unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT | unix.AT_STATX_DONT_SYNC
	err := unix.Statx(dir, path, flags, unix.STATX_MNT_ID, &st)
	return st.Mnt_id, err == nil
}
