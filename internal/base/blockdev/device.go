// Package blockdev asks the kernel about block devices. A [Device] is a disk or
// a partition. A [Use] is a mount, or anything else that would notice if the
// device changed or went away.
//
// Some calls open the device, so the goroutine that serves it must make none.
package blockdev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrNotBlock is Find's answer for a file of another kind.
var ErrNotBlock = errors.New("not a block device")

// sysfsSector is the unit of a device's size in sysfs, whatever its block size.
const sysfsSector = 512

// A Device is a disk or a partition.
type Device struct {
	// Path is its node, such as /dev/loop0.
	Path string

	number uint64
	dir    string // in sysfs
}

// Find gives the device whose node, or a link to it, is at path.
func Find(path string) (Device, error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return Device{}, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	if st.Mode&unix.S_IFMT != unix.S_IFBLK {
		return Device{}, fmt.Errorf("%s: %w", path, ErrNotBlock)
	}
	d, err := byNumber(st.Rdev)
	if err != nil {
		return Device{}, fmt.Errorf("%s is not in /sys: %w", path, err)
	}
	d.Path, err = filepath.EvalSymlinks(path)
	if err == nil {
		d.Path, err = filepath.Abs(d.Path)
	}
	return d, err
}

func byNumber(number uint64) (Device, error) {
	return inSysfs(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))
}

// inSysfs gives the device whose folder in sysfs, or a link to it, is dir.
func inSysfs(dir string) (Device, error) {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return Device{}, err
	}
	// sysfs writes a slash in a name as "!".
	d := Device{Path: "/dev/" + strings.ReplaceAll(filepath.Base(dir), "!", "/"), dir: dir}
	var ok bool
	if d.number, ok = parseNumber(d.Attribute("dev")); !ok {
		return Device{}, fmt.Errorf("%s has no device number", dir)
	}
	return d, nil
}

// parseNumber reads MAJOR:MINOR.
func parseNumber(text string) (uint64, bool) {
	var major, minor uint32
	_, err := fmt.Sscanf(text, "%d:%d", &major, &minor)
	return unix.Mkdev(major, minor), err == nil
}

// matching gives the devices whose folders in sysfs match pattern.
func matching(pattern string) []Device {
	dirs, _ := filepath.Glob(pattern) // Fails only for a malformed pattern.
	var found []Device
	for _, dir := range dirs {
		// One that fails has been removed since, or is not a device.
		if d, err := inSysfs(dir); err == nil {
			found = append(found, d)
		}
	}
	return found
}

// Disk gives the disk that the kernel knows by name, such as "loop0", whether or
// not it has a node.
func Disk(name string) (Device, error) { return inSysfs("/sys/block/" + name) }

// Disks gives every disk whose name starts with prefix, such as "loop".
func Disks(prefix string) []Device { return matching("/sys/block/" + prefix + "*") }

// Attribute gives one of the device's files in sysfs, such as
// "queue/rotational", or "" if it has none of that name.
func (d Device) Attribute(name string) string {
	text, _ := os.ReadFile(filepath.Join(d.dir, name))
	return strings.TrimSuffix(string(text), "\n")
}

// Backend names what backs a loop or NBD device: the loop device's file, without the
// leading slash, or the identifier that the NBD server gave.
func (d Device) Backend() string {
	if file, ok := strings.CutPrefix(d.Attribute("loop/backing_file"), "/"); ok {
		return file
	}
	return d.Attribute("backend")
}

// IsEmulated reports whether a flashemu server has attached d.
func (d Device) IsEmulated() bool { return strings.HasPrefix(d.Backend(), "flashemu:") }

// SetAttribute writes one of the device's files in sysfs.
func (d Device) SetAttribute(name, value string) error {
	// Many settings wait for the requests in flight.
	return WithPrivateFDTable(func() error { return os.WriteFile(filepath.Join(d.dir, name), []byte(value), 0) })
}

// With opens the device, calls f and closes it, all through [WithPrivateFDTable].
func (d Device) With(flags int, f func(fd int) error, keep ...int) error {
	return WithPrivateFDTable(func() error {
		fd, err := unix.Open(d.Path, flags|unix.O_CLOEXEC, 0)
		if err != nil {
			return &os.PathError{Op: "open", Path: d.Path, Err: err}
		}
		return errors.Join(f(fd), unix.Close(fd))
	}, keep...)
}

// Size is the kernel's present idea of the device's size, in bytes.
func (d Device) Size() (int64, error) {
	sectors, err := strconv.ParseInt(d.Attribute("size"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s has no size in %s", d.Path, d.dir)
	}
	return sectors * sysfsSector, nil
}

// Start is where a partition begins on its disk, in bytes. It is 0 for a disk.
func (d Device) Start() int64 {
	sectors, _ := strconv.ParseInt(d.Attribute("start"), 10, 64) // A disk has none.
	return sectors * sysfsSector
}

// Partitions gives the partitions that the kernel knows on d.
func (d Device) Partitions() []Device {
	return matching(filepath.Join(d.dir, filepath.Base(d.dir)+"*"))
}

// Holds reports whether the file at path is stored on d: directly, or through
// partitions, loop devices, device-mapper, md or btrfs.
func (d Device) Holds(path string) bool {
	seen := map[uint64]bool{}
	for todo := beneathFile(path); len(todo) > 0; todo = todo[1:] {
		if next := todo[0]; !seen[next.number] {
			seen[next.number] = true
			todo = append(todo, next.beneath()...)
		}
	}
	return seen[d.number]
}

// beneath gives the devices that d is made of.
func (d Device) beneath() []Device {
	if d.Attribute("partition") != "" {
		return matching(filepath.Dir(d.dir))
	}
	if file := d.Attribute("loop/backing_file"); file != "" {
		return beneathFile(file)
	}
	return matching(filepath.Join(d.dir, "slaves", "*"))
}

// Under gives the device that path is, or those of its file system: several for a
// btrfs that spans them, and none for one like NFS.
func Under(path string) []Device { return beneathFile(path) }

// Dir is the device's folder in sysfs.
func (d Device) Dir() string { return d.dir }

// beneathFile gives the device that path is, or those of its file system.
func beneathFile(path string) []Device {
	// AT_STATX_DONT_SYNC keeps a stalled FUSE or network server out of it.
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_MNT_ID, &st) != nil {
		return nil
	}
	number := unix.Mkdev(st.Dev_major, st.Dev_minor)
	if st.Mode&unix.S_IFMT == unix.S_IFBLK {
		number = unix.Mkdev(st.Rdev_major, st.Rdev_minor)
	}
	if d, err := byNumber(number); err == nil {
		return []Device{d}
	}
	for _, m := range readMounts("/proc/self") {
		if m.id == st.Mnt_id {
			return m.devices()
		}
	}
	return nil
}
