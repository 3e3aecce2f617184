package watch

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"

	"flashemu/internal/result"
)

// Linux counts the flush that fsync asks for twice: as a flush, and as a write of no
// bytes. A flush that goes with a write of data, as with a journal's commit, adds no
// write. No counter tells the two apart, so this file estimates how many of the
// writes were empty.

// flushCounters are those of the disks that do a device's flushing.
type flushCounters struct {
	ios     int64
	seconds float64
	// writes are those disks' own, of which a partition has only a share.
	writes int64
	// ofJournals is how many of the flushes went with a file system's commits.
	ofJournals int64
}

// A flushSource reads the flushCounters of the device in dir. Partitions,
// device-mapper and md count no flushes of their own.
type flushSource struct {
	dir   string
	disks map[string]*kernel
	// journals holds the flushes that each commit takes, by the kernel's name of a
	// device that a file system may be on.
	journals map[string]int64
}

func newFlushSource(dir string, tick float64) flushSource {
	f := flushSource{dir, map[string]*kernel{}, map[string]int64{}}
	// A commit is flushed before, and also after on a disk without FUA.
	perCommit := 2 - number(diskOf(dir)+"/queue/fua", 0)
	for todo := []string{dir}; len(todo) > 0; todo = todo[1:] {
		disk := diskOf(todo[0])
		below := resolve(disk + "/slaves/*")
		if todo = append(todo, below...); len(below) == 0 {
			f.disks[disk] = &kernel{tick: tick}
		}
	}
	for todo := []string{dir}; len(todo) > 0; todo = todo[1:] {
		f.journals[filepath.Base(todo[0])] = perCommit
		todo = append(todo, resolve(todo[0]+"/holders/*")...)
		for _, marker := range resolve(todo[0] + "/*/partition") {
			if filepath.Dir(filepath.Dir(marker)) == todo[0] {
				todo = append(todo, filepath.Dir(marker))
			}
		}
	}
	return f
}

// resolve gives the real paths of the files that match pattern.
func resolve(pattern string) (paths []string) {
	matches, _ := filepath.Glob(pattern) // The kernel's names hold no pattern.
	for _, match := range matches {
		if path, err := filepath.EvalSymlinks(match); err == nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// read adds the counters up. own is the device's, read just now.
func (f flushSource) read(own totals) (sum flushCounters, err error) {
	for dir, k := range f.disks {
		t := own
		if dir != f.dir {
			if t, err = k.read(dir); err != nil {
				return sum, err
			}
		}
		sum.ios, sum.seconds, sum.writes = sum.ios+t.flushes.ios, sum.seconds+t.flushes.seconds, sum.writes+t.write.IOs
	}
	for name, perCommit := range f.journals {
		sum.ofJournals += perCommit * commits(name)
	}
	return sum, nil
}

// commits counts the journal's commits of an ext4 or XFS on the named device.
func commits(name string) (n int64) {
	for _, info := range resolve("/proc/fs/jbd2/" + name + "-*/info") {
		n += number(info, 0)
	}
	stats, _ := os.ReadFile("/sys/fs/xfs/" + name + "/stats/stats") // Most devices have none.
	if match := xfsLogWrites.FindSubmatch(stats); match != nil {
		_, _ = fmt.Sscan(string(match[1]), &n) // They are digits.
	}
	return n
}

var xfsLogWrites = regexp.MustCompile(`(?m)^log (\d+)`)

// separateFlushes takes the empty writes out of an interval's writes, and gives the
// device's flushes. block is the device's smallest write.
func separateFlushes(counted result.Totals, from, to flushCounters, block int64) (writes, flushes result.Totals) {
	share := min(float64(counted.IOs)/float64(max(to.writes-from.writes, 1)), 1)
	flushes = result.Totals{IOs: int64(math.Round(share * float64(to.ios-from.ios))), Seconds: share * (to.seconds - from.seconds)}
	if flushes.IOs <= 0 {
		return counted, result.Totals{}
	}
	// An fsync follows at least one write of data.
	empty := min(max(flushes.IOs-max(to.ofJournals-from.ofJournals, 0), 0), counted.IOs/2)
	if 10*flushes.IOs >= 9*counted.IOs && counted.Bytes >= counted.IOs*pageSize {
		empty = 0 // A flush with every write is O_DSYNC on a disk without FUA.
	}
	empty = max(empty, counted.IOs-counted.Bytes/block)
	writes = counted
	writes.IOs -= empty
	writes.Seconds = max(writes.Seconds-flushes.Seconds*min(float64(empty)/float64(flushes.IOs), 1), 0)
	return writes, flushes
}

// pageSize is the smallest write that file systems and most programs make.
const pageSize = 4096
