package watch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
)

const sector = 512

// deviceDir gives the folder in sysfs of the one block device that is or holds name.
func deviceDir(name string) (string, error) {
	if _, err := os.Stat(name); err != nil {
		return "", usage.Errorf("%w; give a block device, a path on one, or a control socket", err)
	}
	var paths []string
	devices := blockdev.Under(name)
	for _, d := range devices {
		paths = append(paths, d.Path)
	}
	switch len(devices) {
	case 0:
		return "", usage.Errorf("%s is not on a block device; give the device itself, or a control socket", name)
	case 1:
		return devices[0].Dir(), nil
	}
	return "", usage.Errorf("%s is spread over %s; watch one of them", name, units.List(paths))
}

func openKernel(ctx context.Context, name string) (*Source, error) {
	dir, err := deviceDir(name)
	if err != nil {
		return nil, err
	}
	// A partition shares its disk's queue. Device-mapper and md have the switch too.
	queue := filepath.Join(diskOf(dir), "queue")
	if number(queue+"/iostats", 1) == 0 {
		return nil, usage.Errorf("the kernel keeps no counters for %s; write 1 to %s/iostats", name, queue)
	}
	s := &Source{
		Name: name, Description: "the kernel's counters for /dev/" + filepath.Base(dir), Slowdown: 1,
		block: max(number(queue+"/logical_block_size", sector), sector),
	}
	if e := target.Beneath(ctx, name); e != nil {
		s.Slowdown = e.Slowdown
		if stat, err := e.Stat(ctx); err == nil && stat.Serving.Compensates() {
			s.Warning = "this emulator replies early by what applications wait outside the kernel's count, so that count shows less latency " +
				"than they see; for the model's, watch " + e.Control
		}
		e.Close()
	}
	k := kernel{tick: time.Millisecond.Seconds() / s.Slowdown}
	s.step = k.tick
	flushes := newFlushSource(dir, k.tick)
	began := time.Now()
	s.sample = func(context.Context) (totals, error) {
		t, err := k.read(dir)
		t.seconds = time.Since(began).Seconds()
		if err == nil {
			t.flushes, err = flushes.read(t)
		}
		return t, err
	}
	return s, nil
}

// diskOf gives the disk of a partition, and any other device as it is.
func diskOf(dir string) string {
	if number(dir+"/partition", 0) > 0 {
		return filepath.Dir(dir)
	}
	return dir
}

// number gives the first number in one of the kernel's files.
func number(path string, otherwise int64) (n int64) {
	text, _ := os.ReadFile(path) // No text has no number.
	if _, err := fmt.Sscan(string(text), &n); err != nil {
		return otherwise
	}
	return n
}

// kernel reads /sys/block/NAME/stat, as Linux's Documentation/block/stat.rst has it.
type kernel struct {
	// tick is a millisecond of wall time on the drive's clock.
	tick float64
	// The sums of latency, of reads, writes and flushes, are milliseconds in 32 bits,
	// which a busy drive wraps in hours. last holds them as read, and ticks unwrapped.
	last  [3]uint32
	ticks [3]uint64
}

func (k *kernel) read(dir string) (totals, error) {
	line, err := os.ReadFile(filepath.Join(dir, "stat"))
	if err != nil {
		return totals{}, fmt.Errorf("the device is gone: %w", err)
	}
	return k.parse(string(line))
}

func (k *kernel) parse(line string) (totals, error) {
	// Reads and then writes have requests, merges, sectors and milliseconds. Since
	// Linux 5.5 the line ends with the flushes and their milliseconds.
	const required, flushesAt = 8, 15
	var t totals
	var n [flushesAt + 2]uint64
	fields := strings.Fields(line)
	for i := range min(max(len(fields), required), len(n)) {
		err := strconv.ErrSyntax
		if i < len(fields) {
			n[i], err = strconv.ParseUint(fields[i], 10, 54)
		}
		if err != nil && (i < required || i >= flushesAt) {
			return t, fmt.Errorf("the kernel's counters are not as expected: %.200q", line)
		}
	}
	seconds := func(i int, now uint64) float64 {
		k.ticks[i], k.last[i] = k.ticks[i]+uint64(uint32(now)-k.last[i]), uint32(now)
		return float64(k.ticks[i]) * k.tick
	}
	for i, side := range []*result.Totals{&t.read, &t.write} {
		*side = result.Totals{IOs: int64(n[4*i]), Bytes: int64(n[4*i+2]) * sector, Seconds: seconds(i, n[4*i+3])}
	}
	t.flushes = flushCounters{ios: int64(n[flushesAt]), seconds: seconds(2, n[flushesAt+1]), writes: t.write.IOs}
	return t, nil
}
