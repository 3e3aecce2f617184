package blockdev

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A mount is a line of mountinfo, as proc(5) describes it.
type mount struct {
	id, parent, number    uint64
	point, fsType, source string
	// root is the folder of the file system that shows at point.
	root string
}

// unescape undoes the kernel's escapes in mountinfo and /proc/swaps.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\043`, "#", `\134`, `\`).Replace

// readMounts gives the mounts that a process sees, or none if it has ended.
func readMounts(process string) []mount {
	text, _ := os.ReadFile(filepath.Join(process, "mountinfo"))
	return parseMounts(string(text))
}

// readMountsAt is readMounts for an open folder of /proc. It does without package os,
// whose poller knows only the process's own descriptors.
func readMountsAt(process int) []mount {
	fd, err := unix.Openat(process, "mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer func() { _ = unix.Close(fd) }()
	var text []byte
	for chunk := make([]byte, os.Getpagesize()); ; {
		n, _ := unix.Read(fd, chunk)
		if n <= 0 {
			return parseMounts(string(text))
		}
		text = append(text, chunk[:n]...)
	}
}

// A foundMount is a mount of block devices in some namespace.
type foundMount struct {
	mount
	under []Device
	// pid is a process in that namespace, or 0 for this one.
	pid int
}

// allMounts looks through every mount namespace that has a process, this one's first.
func allMounts() (found []foundMount) {
	namespaces := map[string]bool{}
	for _, pid := range append([]int{0}, otherProcesses()...) {
		namespace, err := os.Readlink(procDir(pid) + "/ns/mnt")
		if err != nil && pid != 0 || namespaces[namespace] {
			continue
		}
		namespaces[namespace] = true
		for _, m := range readMounts(procDir(pid)) {
			if under := m.devices(); len(under) > 0 {
				found = append(found, foundMount{m, under, pid})
			}
		}
	}
	return found
}

func parseMounts(text string) []mount {
	var mounts []mount
	for line := range strings.SplitSeq(text, "\n") {
		before, after, _ := strings.Cut(line, " - ")
		head, tail := strings.Split(before, " "), strings.Split(after, " ")
		if len(head) < 5 || len(tail) < 2 {
			continue
		}
		id, err := strconv.ParseUint(head[0], 10, 64)
		parent, noParent := strconv.ParseUint(head[1], 10, 64)
		if number, ok := parseNumber(head[2]); ok && err == nil && noParent == nil {
			mounts = append(mounts, mount{id, parent, number, unescape(head[4]), tail[0], unescape(tail[1]), unescape(head[3])})
		}
	}
	return mounts
}

// devices gives the block devices under m. The number of a btrfs mount is no
// device's, and its source names only one of several.
func (m mount) devices() []Device {
	if d, err := byNumber(m.number); err == nil {
		return []Device{d}
	}
	if !strings.HasPrefix(m.source, "/dev/") {
		return nil
	}
	d, err := Find(m.source)
	if err != nil {
		return nil
	}
	pools, _ := filepath.Glob("/sys/fs/btrfs/*/devices")
	for _, pool := range pools {
		if members := matching(pool + "/*"); slices.ContainsFunc(members, d.same) {
			return members
		}
	}
	return []Device{d}
}

func (d Device) same(other Device) bool { return d.number == other.number }
