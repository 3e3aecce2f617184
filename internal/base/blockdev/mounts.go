package blockdev

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A mount is a line of mountinfo, as proc(5) describes it.
type mount struct {
	id, number            uint64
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

func parseMounts(text string) []mount {
	var mounts []mount
	for line := range strings.SplitSeq(text, "\n") {
		before, after, _ := strings.Cut(line, " - ")
		head, tail := strings.Split(before, " "), strings.Split(after, " ")
		if len(head) < 5 || len(tail) < 2 {
			continue
		}
		id, err := strconv.ParseUint(head[0], 10, 64)
		if number, ok := parseNumber(head[2]); ok && err == nil {
			mounts = append(mounts, mount{id, number, unescape(head[4]), tail[0], unescape(tail[1]), unescape(head[3])})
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
