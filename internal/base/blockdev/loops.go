package blockdev

import "golang.org/x/sys/unix"

// A loop is a loop device that is bound to a file or to another device.
type loop struct {
	Device
	// beneath is that device, or the devices that may store that file.
	beneath []Device
	onFile  bool
}

// boundLoops leaves out emulated drives, whose files lie on no device. Without files it
// also leaves out loops on regular files, which answer only as their file systems do.
func boundLoops(files bool) (loops []loop) {
	for _, d := range Disks("loop") {
		path := d.Attribute("loop/backing_file")
		if path == "" || d.IsEmulated() || !files && isRegular(path) {
			continue
		}
		if l := resolveLoop(d, path); files || !l.onFile {
			loops = append(loops, l)
		}
	}
	return loops
}

func isRegular(path string) bool {
	var st unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG
}

// resolveLoop asks the device, if it may. The path in sysfs leads elsewhere, or
// nowhere, once the file is covered or deleted, or if it is another namespace's.
func resolveLoop(d Device, path string) loop {
	var info *unix.LoopInfo64
	if d.With(unix.O_RDONLY, func(fd int) (err error) { info, err = unix.IoctlLoopGetStatus64(fd); return err }) != nil {
		_, notBlock := Find(path)
		return loop{d, beneathFile(path), notBlock != nil}
	}
	if lower, err := byNumber(info.Rdevice); err == nil {
		return loop{d, []Device{lower}, false}
	}
	if lower, err := byNumber(info.Device); err == nil {
		return loop{d, []Device{lower}, true}
	}
	var st unix.Stat_t
	if unix.Stat(path, &st) == nil && st.Dev == info.Device && st.Ino == info.Inode {
		return loop{d, beneathFile(path), true}
	}
	// The number of a btrfs subvolume is no device's, so it may be any of these.
	return loop{d, matching("/sys/fs/btrfs/*/devices/*"), true}
}
