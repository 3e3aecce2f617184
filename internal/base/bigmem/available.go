package bigmem

import (
	"os"
	"regexp"
	"strconv"

	"flashemu/internal/base/units"
)

// Available is about how many bytes new processes can take without swapping,
// within this control group's limit.
func Available() int64 {
	free := machineMemory()
	info, _ := os.ReadFile("/proc/meminfo")
	if m := regexp.MustCompile(`MemAvailable: *(\d+) kB`).FindSubmatch(info); m != nil {
		kib, _ := strconv.ParseInt(string(m[1]), 10, 64)
		free = kib * units.KiB
	}
	return min(free, groupLimit())
}
