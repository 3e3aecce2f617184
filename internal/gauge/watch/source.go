package watch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
)

// totals are a drive's counters after so many seconds of wall time. Their sums
// of latency are on the drive's clock.
type totals struct {
	seconds     float64
	read, write result.Totals
}

// A Source is the counters of a block device in the kernel, or of an emulator.
type Source struct {
	Name, Description string
	Slowdown          float64

	sample func(context.Context) (totals, error)
	// step is the resolution of the latency sums, in seconds.
	step float64
}

// Open finds the counters for name: a control socket, an emulator's NBD URI or
// image, a block device, or any path on a file system that has one.
func Open(ctx context.Context, name string) (*Source, error) {
	switch {
	case target.IsURI(name):
		t, err := target.Open(ctx, name, target.Options{})
		if err != nil {
			return nil, err
		}
		e := t.Emulator
		t.Emulator = nil // It outlasts the target.
		if err := t.Close(); err != nil {
			return nil, err
		}
		if e == nil || e.Control == "" {
			return nil, usage.Errorf("%s offers no counters; give a flashemu control socket or a block device", name)
		}
		return emulatorSource(name, e), nil
	case control.IsSocket(name), image.Is(name):
		e, _, err := target.Reach(ctx, name)
		if err != nil {
			return nil, err
		}
		return emulatorSource(name, e), nil
	}
	return openKernel(ctx, name)
}

func emulatorSource(name string, e *target.Emulator) *Source {
	s := &Source{Name: name, Description: "the emulator at " + e.Control + "; latency is the model's, without the transport", Slowdown: e.Slowdown}
	if e.Timing == "off" {
		s.Description = "the emulator at " + e.Control + ", which runs with --timing off, so its rates say nothing of flash"
	}
	s.sample = func(ctx context.Context) (totals, error) {
		stat, err := e.Stat(ctx)
		if err != nil {
			return totals{}, fmt.Errorf("the drive is gone: %v", err) //nolint:errorlint // By now it is no error of usage.
		}
		return totals{stat.Serving.Seconds, stat.Serving.Read, stat.Serving.Write}, nil
	}
	return s
}

func openKernel(ctx context.Context, name string) (*Source, error) {
	var st unix.Stat_t
	if err := unix.Stat(name, &st); err != nil {
		return nil, usage.Errorf("%s: %w; give a block device, a path on one, or a control socket", name, err)
	}
	number := st.Dev
	if st.Mode&unix.S_IFMT == unix.S_IFBLK {
		number = st.Rdev
	}
	dir, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))
	if err != nil {
		return nil, usage.Errorf("%s is not on one block device; give the device itself, or a control socket", name)
	}
	// A partition shares its disk's queue. Device-mapper and md have the switch too.
	for _, queue := range []string{dir, filepath.Dir(dir)} {
		path := filepath.Join(queue, "queue/iostats")
		if on, _ := os.ReadFile(path); string(on) == "0\n" {
			return nil, usage.Errorf("the kernel keeps no counters for %s; write 1 to %s", name, path)
		}
	}
	s := &Source{Name: name, Description: "the kernel's counters for /dev/" + filepath.Base(dir), Slowdown: 1}
	if e := target.Beneath(ctx, name); e != nil {
		s.Slowdown = e.Slowdown
		e.Close()
	}
	k := kernel{tick: time.Millisecond.Seconds() / s.Slowdown}
	s.step = k.tick
	began := time.Now()
	s.sample = func(context.Context) (totals, error) {
		line, err := os.ReadFile(filepath.Join(dir, "stat"))
		if err != nil {
			return totals{}, fmt.Errorf("the device is gone: %w", err)
		}
		t, err := k.parse(string(line))
		t.seconds = time.Since(began).Seconds()
		return t, err
	}
	return s, nil
}

// kernel reads /sys/block/NAME/stat, as Linux's Documentation/block/stat.rst has it.
type kernel struct {
	// tick is a millisecond of wall time on the drive's clock.
	tick float64
	// The sums of latency are milliseconds in 32 bits, which a busy drive wraps
	// in hours. last holds them as read, and ticks unwrapped.
	last  [2]uint32
	ticks [2]uint64
}

func (k *kernel) parse(line string) (totals, error) {
	const sector = 512
	var t totals
	fields := strings.Fields(line)
	var n [8]uint64 // Requests, merges, sectors and milliseconds: of reads, then of writes.
	for i := range n {
		err := strconv.ErrSyntax
		if i < len(fields) {
			n[i], err = strconv.ParseUint(fields[i], 10, 54)
		}
		if err != nil {
			return t, fmt.Errorf("the kernel's counters are not as expected: %.200q", line)
		}
	}
	for i, side := range []*result.Totals{&t.read, &t.write} {
		now := uint32(n[4*i+3])
		k.ticks[i], k.last[i] = k.ticks[i]+uint64(now-k.last[i]), now
		*side = result.Totals{IOs: int64(n[4*i]), Bytes: int64(n[4*i+2]) * sector, Seconds: float64(k.ticks[i]) * k.tick}
	}
	return t, nil
}
