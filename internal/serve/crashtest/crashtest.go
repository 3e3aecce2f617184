// Package crashtest checks that a program survives power cuts. A [Run] records what the
// program asks of a drive (history.go), picks states that a cut could have left
// (state.go), and shows each to the user's check (disk.go). A rig serves all that to
// the commands (rig.go).
package crashtest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"flashemu/device"
	"flashemu/internal/base/store"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/rawdisk"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/serve/attach"
)

// Limits.
const (
	MaxStates = 1_000_000
	MaxMarks  = 64 << 20
)

// Options describe a test.
type Options struct {
	// The commands are for sh. Without Run, the drive is checked once as it stands, after
	// Marks.
	Setup, Run, Check string
	Marks             []byte
	Timeout           time.Duration

	// FS is one of FileSystems, or "". With Reuse, it is made only on a blank drive.
	FS, MountOptions string
	Reuse, Fsck      bool
	Attach           attach.Options
	// Sector is the bytes that are never torn.
	Sector int64

	States int
	Seed   uint64
	// KeepGoing checks all states, even after a failure.
	KeepGoing bool
	// Keep is the folder in which a failing state gets its own, and Repeat gives the
	// command that checks the image and the marks in that.
	Keep   string
	Repeat func(image, marks string) string

	Log zerolog.Logger
	// Progress is told the share of the states that has been checked.
	Progress func(done float64)
}

// CheckHost finds what would make a test fail whatever the drive.
func (o *Options) CheckHost() error {
	if o.FS == "" {
		return nil
	}
	if err := o.Attach.Check(); err != nil {
		return err
	}
	return fileSystems[o.FS].findTools()
}

// A test is one Run.
type test struct {
	*Options
	rig
	stack   *stack.Stack
	history history
	// before has the contents from before the run, and scratch what a check changes.
	before, scratch *store.File
	seen            stateAccess
	// marks is all that the run printed, and runEnd the cut at which it ended.
	marks  []byte
	runEnd int
	// runWrites is 0 if the run wrote nothing, though the unmount after it may.
	runWrites int
}

// Run tests on a stack that keeps contents, and changes those. A failing state is in the
// result, and no error.
func Run(ctx context.Context, s *stack.Stack, o Options) (report result.Crashtest, err error) {
	t := &test{Options: &o, stack: s}
	var written *store.File
	for file, size := range map[**store.File]int64{&t.before: s.Size(), &t.scratch: s.Size(), &written: maxWritten} {
		if *file, err = store.Scratch(size); err != nil {
			return report, err
		}
		defer func() { _ = (*file).Close() }() // It has no name, so nothing is lost.
	}
	t.history = history{data: written, protected: s.Protected()}
	defer func() { err = errors.Join(err, t.close()) }()
	if err := t.start(s, &o); err != nil {
		return report, err
	}
	if o.Run == "" {
		err = t.takeAsItStands(ctx)
	} else if err = t.setUp(ctx); err == nil {
		err = t.record(ctx)
	}
	if err != nil {
		return report, err
	}
	report = t.describeRun()
	if err = t.checkStates(ctx, &report); err == nil && len(report.Failures) == 0 && !t.seen.read.Load() {
		report.Warnings = append(report.Warnings, "--check read nothing from the drive, so no state could fail; read through $FLASHEMU_URI")
	}
	return report, err
}

func (t *test) setUp(ctx context.Context) error {
	if err := t.mountFirst(ctx); err != nil {
		return err
	}
	if t.Setup != "" {
		if err := t.runCommand(ctx, "--setup", t.Setup, os.Stderr); err != nil {
			return err
		}
	}
	if t.attached != nil {
		return t.attached.WriteBack()
	}
	return nil
}

// mountFirst makes the file system, unless an image has contents to start from.
func (t *test) mountFirst(ctx context.Context) error {
	used := false
	if t.fs != nil && t.Reuse {
		// A superblock or a partition table would lie here.
		head := make([]byte, min(units.MiB, t.stack.Size()))
		var unread error
		if err := t.whenIdle(ctx, func() { unread = t.stack.Peek(head, 0) }); err != nil || unread != nil {
			return cmp.Or(err, unread)
		}
		used = len(bytes.TrimLeft(head, "\x00")) > 0
	}
	if !used {
		if err := t.fs.make(ctx); err != nil {
			return usage.Wrap(err)
		}
		return usage.Wrap(t.fs.mount(ctx))
	}
	if err := t.fs.mount(ctx); err != nil {
		return cmp.Or(ctx.Err(), usage.Errorf("the image is not blank, and does not mount as %s; "+
			"give --block-size 512 if it was made for such sectors, or leave out IMAGE for a new file system\n%w", t.FS, err))
	}
	t.Log.Info().Msgf("using the %s that the image holds", t.FS)
	return nil
}

func (t *test) runCommand(ctx context.Context, flag, command string, stdout *os.File) error {
	err := t.run(ctx, [3]*os.File{nil, stdout, os.Stderr}, "sh", "-c", command)
	if err != nil && ctx.Err() == nil {
		return usage.Errorf("%s %w, so nothing was checked", flag, err)
	}
	return err
}

// instant gives a store of the drive's size as a disk with a queue of its own.
func (t *test) instant(s device.Store) rawdisk.Disk {
	queue := new(device.Queue)
	return rawdisk.Disk{Queue: queue, Device: storeDevice{s, queue, t.stack.Size()}}
}

// begin copies the contents as they stand, and then calls f on the loop.
func (t *test) begin(ctx context.Context, f func()) error {
	var copied error
	err := t.whenIdle(ctx, func() {
		copied = t.instant(stackStore{stack: t.stack}).CopyTo(ctx, t.instant(t.before))
		f()
	})
	return cmp.Or(err, copied)
}

func (t *test) takeAsItStands(ctx context.Context) error {
	t.marks, t.history.cuts, t.States = t.Marks, []cut{{marks: int64(len(t.Marks))}}, 1
	return t.begin(ctx, func() {})
}

// record goes on through the unmount, as the kernel writes back then what the run has
// left in its cache.
func (t *test) record(ctx context.Context) (err error) {
	marks, err := newMarkPipe()
	if err != nil {
		return err
	}
	defer func() {
		var tooMany error
		t.marks, tooMany = marks.close()
		err = cmp.Or(tooMany, err)
	}()
	h := &t.history
	h.printed = marks.printed
	if err := t.begin(ctx, func() { t.disk.history = h }); err != nil {
		return err
	}
	if err := t.runCommand(ctx, "--run", t.Run, marks.in); err != nil {
		return err
	}
	if err := t.loop.Do(func() { t.runEnd, t.runWrites = len(h.cuts), len(h.writes) }); err != nil {
		return err
	}
	if t.runWrites == 0 { // Or all of them are still in the kernel's cache.
		t.fs.sync(ctx)
		if err := t.loop.Do(func() { t.runWrites = len(h.writes) }); err != nil {
			return err
		}
	}
	if err := t.fs.unmount(ctx); err != nil {
		return err
	}
	if err := t.whenIdle(ctx, func() { t.disk.history = nil; h.addCut() }); err != nil {
		return err
	}
	return h.err
}

// marksAt gives the whole lines from before a cut. The run's last needs no newline.
func (t *test) marksAt(cut int) []byte {
	marks := t.marks[:min(t.history.cuts[cut].marks, int64(len(t.marks)))]
	if n := len(marks); n > 0 && n == len(t.marks) && cut >= t.runEnd && marks[n-1] != '\n' {
		return append(slices.Clip(marks), '\n')
	}
	return marks[:bytes.LastIndexByte(marks, '\n')+1]
}

func (t *test) describeRun() result.Crashtest {
	h := &t.history
	report := result.Crashtest{
		Kind: result.KindCrashtest, Version: result.CrashtestVersion, Seed: t.Seed, Failures: []result.CrashFailure{},
		Writes: len(h.writes), BytesWritten: h.written, Flushes: h.flushes, Marks: bytes.Count(t.marksAt(len(h.cuts)-1), []byte{'\n'}),
	}
	warn := func(format string, args ...any) {
		report.Warnings = append(report.Warnings, fmt.Sprintf(format, args...))
	}
	switch {
	case t.Run == "":
	case h.failure != nil:
		warn("the drive refused writes of --run, which no state has: %v", h.failure)
	case t.runWrites == 0:
		warn("--run wrote nothing to the drive, so no power cut can change anything; write through $FLASHEMU_URI or, with --fs, in $FLASHEMU_MOUNT")
	case report.Marks > 1 && t.runEnd > 4 && h.cuts[t.runEnd-1].marks == 0:
		warn("all marks came after the run's last flush, so the check can demand nothing before that; flush standard output after each, as with stdbuf -oL")
	}
	return report
}
