package crashtest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/store"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/rawdisk"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

const (
	// The first maxKept failures are shrunk and kept. Shrinking one takes at most
	// shrinkTries checks, and starts none after shrinkTime.
	maxKept     = 3
	shrinkTries = 100
	shrinkTime  = 2 * time.Minute
	// maxListed is the most lost writes that a failure lists, and maxMark the most of a mark.
	maxListed, maxMark = 20, 200
)

// A verdict says why a state failed. The zero value is a pass.
type verdict struct{ reason, output string }

func (t *test) checkStates(ctx context.Context, report *result.Crashtest) error {
	began := time.Now()
	defer func() { report.Seconds = time.Since(began).Seconds() }()
	h := &t.history
	choose := newChooser(h, t.States-1, t.runEnd, t.Sector, t.Seed)
	// The first state has all of the run. If that fails, no power cut is to blame.
	s, more := h.stateAt(len(h.cuts)-1, true), true
	for choose.isNew(s); more; s, more = choose.next() {
		v, err := t.check(ctx, s)
		if err != nil {
			return err
		}
		if report.States++; v != (verdict{}) {
			failure, err := t.explain(ctx, s, v, report)
			if report.Failures = append(report.Failures, failure); err != nil || !t.KeepGoing || report.States == 1 {
				return err
			}
		}
		if t.Progress(float64(report.States) / float64(t.States)); report.States == t.States {
			break
		}
	}
	return nil
}

func (t *test) contents(s state) device.Store {
	return stateStore{t.before, &t.history, t.history.spans(s)}
}

// check gives an error if it cannot tell.
func (t *test) check(ctx context.Context, s state) (v verdict, err error) {
	size := t.stack.Size()
	shown := watchedStore{store.NewOverlay(t.contents(s), t.scratch, size), &t.seen}
	if err := t.show(ctx, storeDevice{shown, t.stack.Queue, size}); err != nil {
		return v, fmt.Errorf("changing to the next state: %w", err)
	}
	defer func() {
		if failure := t.seen.failure.Load(); failure != nil {
			v, err = verdict{}, fmt.Errorf("a state could not be checked, as a temporary file failed; make room in %s, or set TMPDIR: %w", os.TempDir(), *failure)
		}
	}()
	marks, err := t.tempFile()
	if err != nil {
		return v, err
	}
	defer marks.Close()
	if _, err := marks.WriteAt(t.marksAt(s.cut), 0); err != nil {
		return v, err
	}
	if err := t.fs.mount(ctx); err != nil {
		return verdict{"the file system does not mount", err.Error()}, cmp.Or(ctx.Err(), t.fs.unmount(ctx))
	}
	if output, err := t.capture(ctx, marks, "sh", "-c", t.Check); err != nil {
		v = verdict{"--check " + err.Error(), output}
	}
	if err := t.fs.unmount(ctx); err != nil {
		return v, err
	}
	if t.Fsck && v == (verdict{}) {
		if output, err := t.capture(ctx, nil, append(slices.Clone(t.fs.fsck), t.fs.device)...); err != nil {
			v = verdict{t.fs.fsck[0] + " " + err.Error(), output}
		}
	}
	return v, ctx.Err()
}

// explain shrinks and keeps a failing state, unless there have been enough.
func (t *test) explain(ctx context.Context, s state, v verdict, report *result.Crashtest) (f result.CrashFailure, err error) {
	keep := len(report.Failures) < maxKept && t.Run != ""
	if began := time.Now(); keep && len(s.lost()) > 0 {
		t.Log.Info().Msgf("state %d fails; looking for fewer lost writes that do", report.States)
		s = shrink(s, shrinkTries, func(fewer state) bool {
			if err != nil || time.Since(began) > shrinkTime {
				return false
			}
			var got verdict
			if got, err = t.check(ctx, fewer); err != nil || got == (verdict{}) {
				return false
			}
			v = got
			return true
		})
	}
	f = t.describe(s, v)
	if f.State, f.Whole = report.States, report.States == 1; keep && err == nil {
		err = t.keep(ctx, s, &f)
	}
	return f, err
}

func (t *test) describe(s state, v verdict) result.CrashFailure {
	h, marks := &t.history, t.marksAt(s.cut)
	f := result.CrashFailure{
		Reason: v.reason, Output: v.output, AfterWrites: h.cuts[s.cut].writes, AfterRun: s.cut >= t.runEnd,
		Marks: bytes.Count(marks, []byte{'\n'}), Unflushed: len(h.stateAt(s.cut, true).volatile), Lost: []result.LostWrite{},
	}
	if f.Marks > 0 {
		last := marks[bytes.LastIndexByte(marks[:len(marks)-1], '\n')+1 : len(marks)-1]
		f.LastMark = printable(string(last[:min(len(last), maxMark)]))
	}
	previous := -1
	for _, i := range s.lost() {
		p := s.volatile[i]
		if w := h.writes[p.Write]; len(f.Lost) < maxListed {
			f.Lost = append(f.Lost, result.LostWrite{Number: p.Write + 1, Op: w.op.String(), Offset: p.Offset, Length: p.Length, Torn: p.Length < w.length})
		}
		if p.Write != previous {
			f.LostWrites, previous = f.LostWrites+1, p.Write
		}
	}
	return f
}

// keep makes a folder with the state as an image, and its marks.
func (t *test) keep(ctx context.Context, s state, f *result.CrashFailure) error {
	err := os.MkdirAll(t.Keep, 0o777)
	var folder string
	if err == nil {
		folder, err = os.MkdirTemp(t.Keep, "crash-")
	}
	if err != nil {
		return fmt.Errorf("cannot keep the failing state; name another folder with --keep: %w", err)
	}
	path, marks := filepath.Join(folder, "image"), filepath.Join(folder, "marks")
	if err := errors.Join(t.saveImage(ctx, s, path), os.WriteFile(marks, t.marksAt(s.cut), 0o666), os.Chmod(folder, 0o755)); err != nil {
		return errors.Join(fmt.Errorf("cannot keep the failing state: %w", err), os.RemoveAll(folder))
	}
	f.Image, f.Repeat = path, t.Repeat(path, marks)
	return nil
}

// plainDrive gives a drive of the test's size, as the contents alone matter. It has the
// default profile, with fewer dies if it is too small for that.
func (t *test) plainDrive() (c profile.Choice) {
	if _, err := profile.Load(profile.Choice{Size: t.stack.Size()}); err != nil {
		c.Set = []string{"geometry.channels=1", "geometry.dies_per_channel=1"}
	}
	(&rawdisk.Source{Size: t.stack.Size()}).Fit(&c)
	return c
}

func (t *test) saveImage(ctx context.Context, s state, path string) error {
	im, err := image.Create(path)
	if err != nil {
		return err
	}
	defer im.Abandon()
	kept, err := stack.New(im, stack.Plan{Drive: t.plainDrive()})
	if err != nil {
		return err
	}
	if err := t.instant(t.contents(s)).CopyTo(ctx, rawdisk.Disk{Queue: kept.Queue, Device: kept}); err != nil {
		return err
	}
	if err := kept.Renew(); err != nil {
		return err
	}
	return kept.Close()
}
