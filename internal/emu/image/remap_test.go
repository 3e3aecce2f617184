package image

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/emu/profile"
)

const (
	smallSize = 1 << 20
	unit      = 4096
)

// A killable is a small drive in an image, and a plain array beside it.
type killable struct {
	opened
	t    *testing.T
	path string
	want []byte
}

func newKillable(t *testing.T, capacity string) *killable {
	k := &killable{t: t, path: filepath.Join(t.TempDir(), "drive"), want: make([]byte, smallSize)}
	p, err := profile.Load(profile.Choice{Size: smallSize, Set: []string{
		"geometry.channels=1", "geometry.dies_per_channel=8", "ftl.overprovision=0.3", "ftl.capacity=" + capacity,
	}})
	check(t, err)
	im, err := Create(k.path)
	check(t, err)
	_, err = im.NewDrive(".", new(device.Queue), p)
	check(t, errors.Join(err, im.Close()))
	k.opened = open(t, k.path, ReadWrite)
	return k
}

func (k *killable) matches() bool {
	got := make([]byte, k.drive.Size())
	k.do(k.t, device.Read, 0, k.drive.Size(), got)
	return bytes.Equal(got, k.want)
}

// kill drops the process's state, and looks at the image as a reader and as a writer.
func (k *killable) kill(t *rapid.T) {
	for _, mode := range []Mode{ReadOnly, ReadWrite} {
		k.Abandon()
		if k.opened = open(k.t, k.path, mode); !k.matches() {
			t.Fatalf("opened in mode %d, the drive differs from the array", mode)
		}
		entries, _ := private.Of(k.drive).Map()
		for u := range len(k.want) / unit {
			if k.want[u*unit] != 0 && entries[u] == 0 {
				t.Fatalf("unit %d has contents, and is not mapped", u)
			}
		}
		if want := len(k.want) - bytes.Count(k.want, []byte{0}); k.drive.Profile.Variant() && k.inUse() != int64(want) {
			t.Fatalf("opened in mode %d, %d bytes are in use, and should be %d", mode, k.inUse(), want)
		}
	}
	if k.Has(remapFile) || k.Has(copiedFile) {
		t.Fatalf("opening left a remap's record")
	}
}

// pickRange draws a range of whole units within the first so many bytes.
func pickRange(t *rapid.T, size int64) (offset, length int64) {
	first := rapid.Int64Range(0, size/unit-1).Draw(t, "first")
	return first * unit, rapid.Int64Range(1, min(64, size/unit-first)).Draw(t, "units") * unit
}

func (k *killable) pickMove(t *rapid.T) store.Move {
	half := k.drive.Size() / 2 / unit * unit
	offset, length := pickRange(t, half)
	other := half + rapid.Int64Range(0, (half-length)/unit).Draw(t, "other")*unit
	if rapid.Bool().Draw(t, "upwards") {
		return store.Move{Dst: other, Src: offset, Length: length}
	}
	return store.Move{Dst: offset, Src: other, Length: length}
}

func (k *killable) moved(m store.Move) {
	copy(k.want[m.Dst:], k.want[m.Src:][:m.Length])
	clear(k.want[m.Src:][:m.Length])
}

// killedRemap takes the steps of a remap up to some point, the last perhaps in part.
func (k *killable) killedRemap(t *rapid.T) {
	m, file := k.pickMove(t), k.drive.Contents.(*store.File)
	whole, part := file.Mover(m), file.Mover(store.Move{Dst: m.Dst, Src: m.Src, Length: m.Length / 2})
	steps := []func() error{
		whole.Reserve,
		func() error { k.moved(m); return (&contents{file: file, drive: k.drive}).commit(whole) },
		func() error { k.drive.allocation.copy(m); return nil }, part.Copy, whole.Copy,
		func() error { return os.Rename(k.drive.path(remapFile), k.drive.path(copiedFile)) },
		func() error { k.drive.allocation.remove(m.Src, m.Length); return nil },
		func() error { return file.Zero(m.Src, m.Length/2+1) }, whole.ZeroSource,
	}
	for _, step := range steps[:rapid.IntRange(1, len(steps)).Draw(t, "steps")] {
		check(k.t, step())
	}
	k.kill(t)
}

func (k *killable) actions() map[string]func(*rapid.T) {
	await := func(start func(done func(error))) error {
		err := errors.New("no answer")
		start(func(outcome error) { err = outcome })
		k.queue.Run()
		return err
	}
	return map[string]func(*rapid.T){
		"write": func(t *rapid.T) {
			offset, length := pickRange(t, k.drive.Size())
			random := rand.New(rand.NewPCG(uint64(offset), rapid.Uint64().Draw(t, "seed")))
			for i := range length {
				k.want[offset+i] = byte(1 + random.IntN(255))
			}
			k.do(k.t, device.Write, offset, length, k.want[offset:][:length])
		},
		"trim": func(t *rapid.T) {
			offset, length := pickRange(t, k.drive.Size())
			clear(k.want[offset:][:length])
			k.do(k.t, device.Trim, offset, length, nil)
		},
		"remap": func(t *rapid.T) {
			m := k.pickMove(t)
			check(k.t, await(func(done func(error)) { k.drive.Remap(m.Dst, m.Src, m.Length, done) }))
			k.moved(m)
		},
		"shrink": func(t *rapid.T) {
			size := max(16*unit, k.drive.Size()-rapid.Int64Range(0, 40).Draw(t, "units")*unit)
			vacant := !slices.ContainsFunc(k.want[size:], func(b byte) bool { return b != 0 })
			if err := await(func(done func(error)) { k.drive.Shrink(size, done) }); vacant != (err == nil) {
				t.Fatalf("shrink to %d: %v", size, err)
			} else if vacant {
				check(k.t, k.SaveState(Directly))
				k.want = k.want[:size]
			}
		},
		"checkpoint":      func(*rapid.T) { check(k.t, k.Checkpoint(Directly)) },
		"kill in a remap": k.killedRemap,
	}
}

func TestRemapAndShrinkSurviveKills(t *testing.T) {
	t.Setenv("TMPDIR", "/dev/shm") // The histories sync thousands of times.
	rapid.Check(t, func(r *rapid.T) {
		k := newKillable(t, rapid.SampledFrom([]string{"fixed", "variant"}).Draw(r, "capacity"))
		defer func() {
			k.Abandon()
			check(t, os.RemoveAll(k.path))
		}()
		actions := k.actions()
		names := []string{"write", "write", "write", "trim", "remap", "shrink", "checkpoint", "kill in a remap"}
		for _, name := range rapid.SliceOfN(rapid.SampledFrom(names), 4, 8).Draw(r, "history") {
			actions[name](r)
		}
		k.kill(r)
	})
}

// The server stops while the bytes move, so the drive never hears of the end.
func TestClosingDuringARemap(t *testing.T) {
	k := newKillable(t, "variant")
	copy(k.want, bytes.Repeat([]byte{5}, 8*unit))
	k.do(t, device.Write, 0, 8*unit, k.want[:8*unit])
	k.post = func(func()) error { return errors.New("stopped") }
	m := store.Move{Dst: smallSize / 2, Length: 8 * unit}
	k.drive.Remap(m.Dst, m.Src, m.Length, func(error) { t.Error("the remap ended") })
	k.queue.Run()
	check(t, k.Close())
	k.moved(m)
	if k.opened = open(t, k.path, ReadWrite); !k.matches() || k.drive.Stats().Variance.InUse != 8*unit {
		t.Errorf("%+v", k.drive.Stats().Variance)
	}
}

func FuzzRemapRecord(f *testing.F) {
	record, _ := seal(remapKind, store.Move{Src: unit, Length: unit})
	f.Add(record)
	f.Fuzz(func(t *testing.T, data []byte) {
		if unseal(remapKind, data, new(store.Move)) == nil && !bytes.HasPrefix(data, []byte("flashemu remap 1 ")) {
			t.Errorf("accepted %q", data)
		}
	})
}

func TestARemapThatCannotBeCompletedStillReadsRight(t *testing.T) {
	k := newKillable(t, "fixed")
	copy(k.want, bytes.Repeat([]byte{5}, 8*unit))
	k.do(t, device.Write, 0, 8*unit, k.want[:8*unit])
	obstacle := k.drive.path(copiedFile)
	check(t, os.Mkdir(obstacle, 0o777))
	m := store.Move{Dst: smallSize / 2, Length: 8 * unit}
	k.drive.Remap(m.Dst, m.Src, m.Length, func(err error) { check(t, err) })
	write := &device.Request{Op: device.Write, Length: unit, Data: bytes.Repeat([]byte{6}, unit), Done: func(*device.Request) {}}
	k.drive.Submit(write)
	k.queue.Run()
	if k.moved(m); write.Err == nil || !k.matches() {
		t.Fatalf("a write to the source gave %v", write.Err)
	}
	check(t, errors.Join(k.Close(), os.Remove(obstacle)))
	if k.opened = open(t, k.path, ReadWrite); !k.matches() || k.Has(remapFile) {
		t.Error("opening did not complete the remap")
	}
}
