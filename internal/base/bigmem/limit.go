package bigmem

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
)

// Check refuses tables of the given size if they cannot fit this process, since
// Go cannot recover from running out of memory.
func Check(bytes int64) error {
	for _, limit := range []struct {
		name  string
		bytes int64
	}{
		{"this machine's memory", machineMemory()},
		{"this control group's memory limit", groupLimit()},
		{"the room left under ulimit -v", roomUnder(unix.RLIMIT_AS, 0)},
		{"the room left under ulimit -d", roomUnder(unix.RLIMIT_DATA, 5)},
	} {
		if bytes > limit.bytes {
			return fmt.Errorf("the drive's tables need %s of memory, and %s is %s; use a smaller --size",
				units.Size(bytes), limit.name, units.Size(limit.bytes))
		}
	}
	return nil
}

func machineMemory() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return math.MaxInt64
	}
	return int64(info.Totalram+info.Totalswap) * int64(info.Unit)
}

// groupLimit is the least memory.max of this process's cgroup and its parents.
func groupLimit() int64 {
	limit := int64(math.MaxInt64)
	groups, _ := os.ReadFile("/proc/self/cgroup")
	for line := range strings.Lines(string(groups)) {
		group, unified := strings.CutPrefix(strings.TrimSpace(line), "0::")
		for ; unified; group = filepath.Dir(group) {
			text, _ := os.ReadFile(filepath.Join("/sys/fs/cgroup", group, "memory.max"))
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
				limit = min(limit, n)
			}
			unified = group != filepath.Dir(group)
		}
	}
	return limit
}

// roomUnder is a resource limit less what is in use, which is a column of
// /proc/self/statm, and less two of the Go heap's 64 MiB arenas.
func roomUnder(resource, column int) int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil || limit.Cur > math.MaxInt64 {
		return math.MaxInt64
	}
	var pages int64
	text, _ := os.ReadFile("/proc/self/statm")
	if columns := strings.Fields(string(text)); column < len(columns) {
		pages, _ = strconv.ParseInt(columns[column], 10, 64)
	}
	return max(0, int64(limit.Cur)-pages*int64(os.Getpagesize())-128*units.MiB)
}
