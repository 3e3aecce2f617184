package manage

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

const (
	// BalloonName is the balloon's name in the file system's top folder.
	BalloonName = ".flashemu-balloon"
	// markName is an attribute that only root can set. It holds markVersion and the
	// balloon's inode number, so that a copy is not taken for the balloon.
	markName    = "trusted.flashemu.balloon"
	markVersion = "1"
)

// From linux/fs.h and linux/f2fs.h.
const (
	immutableFlag = 0x10
	noDumpFlag    = 0x40
	// pinnedFlag is FS_NOCOW_FL, by which f2fs shows a pinned file.
	pinnedFlag = 0x800000

	getAttributes = 0x801c581f // FS_IOC_FSGETXATTR
	realtimeFlag  = 0x1
	setPinFile    = 0x4004f50d // F2FS_IOC_SET_PIN_FILE
)

// A balloon is a file that is allocated and never written, to keep the file system
// from using its blocks. It is immutable except while it changes, so that its blocks
// stay its own while they are trimmed.
type balloon struct {
	// file is open for reading, and is nil while there is no balloon.
	file, root *os.File
	f2fs       bool
	// within is the file system's bytes of the drive.
	within control.Range
}

func (b *balloon) path() string { return filepath.Join(b.root.Name(), BalloonName) }

func (b *balloon) close() {
	if b.file != nil {
		b.file.Close()
	}
}

func (b *balloon) failure(doing string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrPermission) && os.Geteuid() != 0:
		return usage.Errorf("%s %s: %w; run manage as root", doing, b.path(), err)
	case errors.Is(err, unix.EROFS):
		return fmt.Errorf("%s %s: %w; remount it for writing", doing, b.path(), err)
	}
	return fmt.Errorf("%s %s: %w", doing, b.path(), err)
}

func procPath(fd int) string { return fmt.Sprint("/proc/self/fd/", fd) }

// open finds the balloon, if there is one. Anything else of its name is refused
// without being opened.
func (b *balloon) open() error {
	fd, err := unix.Openat(int(b.root.Fd()), BalloonName, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	if err != nil {
		return b.failure("opening", err)
	}
	defer func() { _ = unix.Close(fd) }()
	var st, top unix.Stat_t
	if err := errors.Join(unix.Fstat(fd, &st), unix.Fstat(int(b.root.Fd()), &top)); err != nil {
		return b.failure("opening", err)
	}
	var mark [64]byte
	n := 0
	if st.Mode&unix.S_IFMT == unix.S_IFREG && st.Dev == top.Dev {
		n, _ = unix.Getxattr(procPath(fd), markName, mark[:])
	}
	switch version, inode, marked := strings.Cut(string(mark[:max(n, 0)]), " "); {
	case !marked && os.Geteuid() != 0:
		return b.failure("opening", unix.EACCES)
	case marked && version != markVersion:
		return usage.Errorf("%s has format version %.20q, and this build reads version %s; use a later flashemu", b.path(), version, markVersion)
	case inode != fmt.Sprint(st.Ino):
		return usage.Errorf("%s is not a balloon that manage made on this file system, and is left alone; move it away", b.path())
	}
	if b.file, err = os.Open(procPath(fd)); err != nil {
		return b.failure("opening", err)
	}
	return nil
}

// create gives the balloon its name last, so that a crash leaves no unmarked file.
func (b *balloon) create() error {
	fd, err := unix.Openat(int(b.root.Fd()), ".", unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return b.failure("creating", err)
	}
	defer func() { _ = unix.Close(fd) }()
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil {
		err = unix.Fsetxattr(fd, markName, fmt.Append(nil, markVersion, " ", st.Ino), 0)
	}
	if err == nil && b.f2fs {
		// f2fs allocates real blocks before a write only to a pinned file.
		err = unix.IoctlSetPointerInt(fd, setPinFile, 1)
	}
	if err == nil {
		err = unix.Linkat(unix.AT_FDCWD, procPath(fd), int(b.root.Fd()), BalloonName, unix.AT_SYMLINK_FOLLOW)
	}
	if err != nil {
		return b.failure("creating", err)
	}
	return b.open()
}

// protect sets or clears the immutable flag, and gives the flags.
func (b *balloon) protect(on bool) (uint32, error) {
	fd := int(b.file.Fd())
	old, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	flags := old&^immutableFlag | noDumpFlag
	if on {
		flags |= immutableFlag
	}
	if err == nil && flags != old {
		err = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags))
	}
	return flags, b.failure("setting the flags of", err)
}

// grow allocates length more bytes at offset. After ENOSPC it may have some of them.
func (b *balloon) grow(offset, length int64) error {
	if b.file == nil {
		if err := b.create(); err != nil {
			return err
		}
	}
	err := b.change("growing", func(fd int) error { return fallocate(fd, 0, offset, length) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return usage.Errorf("%s cannot allocate a file without writing it; make it with extents, as mkfs.ext4 does", b.root.Name())
	}
	return err
}

// punch gives ranges of the file back to the file system.
func (b *balloon) punch(ranges []control.Range) error {
	return b.change("shrinking", func(fd int) (err error) {
		for i := 0; i < len(ranges) && err == nil; i++ {
			err = fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, ranges[i].Offset, ranges[i].Length)
		}
		return err
	})
}

// truncate gives back all from length on. A balloon of no length is removed.
func (b *balloon) truncate(length int64) error {
	if b.file == nil {
		return nil
	}
	if err := b.change("shrinking", func(fd int) error { return unix.Ftruncate(fd, length) }); err != nil || length > 0 {
		return err
	}
	if _, err := b.protect(false); err != nil {
		return err
	}
	return b.failure("removing", unix.Unlinkat(int(b.root.Fd()), BalloonName, 0))
}

// change calls f with the balloon open for writing.
func (b *balloon) change(doing string, f func(fd int) error) error {
	if _, err := b.protect(false); err != nil {
		return err
	}
	writable, err := os.OpenFile(procPath(int(b.file.Fd())), os.O_WRONLY, 0)
	if err == nil {
		err = f(int(writable.Fd()))
		writable.Close()
	}
	_, unprotected := b.protect(true)
	return errors.Join(b.failure(doing, err), unprotected)
}

func fallocate(fd int, mode uint32, offset, length int64) (err error) {
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Fallocate(fd, mode, offset, length)
	}
	return err
}

// commit makes the balloon's allocation durable. Until then a crash would give its
// blocks back to the file system, or to the files that had them before.
func (b *balloon) commit() error {
	if b.f2fs { // Its fsync does not record blocks that were never written.
		return b.failure("syncing", unix.Syncfs(int(b.file.Fd())))
	}
	return b.failure("syncing", b.file.Sync())
}

// survey gives the balloon's extents, and where the file ends.
func (b *balloon) survey() (s survey, err error) {
	if b.file == nil {
		return s, nil
	}
	flags, err := b.protect(true)
	if err != nil {
		return s, err
	}
	var attributes [7]uint32
	if _, err := ioctl(b.file, getAttributes, unsafe.Pointer(&attributes)); err == nil && attributes[0]&realtimeFlag != 0 {
		return s, usage.Errorf("%s lies on the realtime device, and not on this drive; mount a file system without one", b.path())
	}
	if b.f2fs && flags&pinnedFlag == 0 {
		return s, fmt.Errorf("f2fs has unpinned %s, and may move it; remove it, and manage makes another: chattr -i %[2]s && rm %[2]s", b.path(), cmdline.Quote(b.path()))
	}
	s, err = readExtents(b.file, b.within.Offset, !b.f2fs)
	if n := len(s.ranges); err == nil && n > 0 && end(s.ranges[n-1]) > end(b.within) {
		return survey{}, usage.Errorf("%s has blocks past the drive's end; manage needs a file system on this one device", b.path())
	}
	return s, b.failure("listing the blocks of", err)
}

// identity changes whenever anyone changes the balloon.
func (b *balloon) identity() (id [2]int64) {
	var st unix.Stat_t
	if b.file != nil && unix.Fstat(int(b.file.Fd()), &st) == nil {
		id = [2]int64{int64(st.Ino), st.Ctim.Nano()}
	}
	return id
}
