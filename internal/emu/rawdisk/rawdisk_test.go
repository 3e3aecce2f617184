package rawdisk

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

// memory is a device that cannot tell its holes.
type memory struct {
	queue *device.Queue
	bytes []byte
}

func (m memory) Size() int64 { return int64(len(m.bytes)) }

func (m memory) Submit(r *device.Request) {
	err := r.Check(m.Size())
	if err == nil && r.Op == device.Write {
		copy(m.bytes[r.Offset:], r.Data)
	} else if err == nil {
		copy(r.Data, m.bytes[r.Offset:])
	}
	m.queue.Complete(r, err)
}

func newDisk(size int64) Disk {
	q := new(device.Queue)
	return Disk{q, memory{q, make([]byte, size)}}
}

func quiet(float64) {}

func TestAnySparseFileComesBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "raw")
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.Int64Range(1, 3*batch).Draw(t, "size")
		want := make([]byte, roundUp(size, device.SectorSize))
		f, err := os.Create(path)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		err = f.Truncate(size)
		for range rapid.IntRange(0, 4).Draw(t, "runs") {
			at := rapid.Int64Range(0, size-1).Draw(t, "at")
			run := bytes.Repeat([]byte{rapid.ByteRange(0, 3).Draw(t, "fill")}, rapid.IntRange(1, int(size-at)).Draw(t, "length"))
			copy(want[at:], run)
			_, failed := f.WriteAt(run, at)
			err = errors.Join(err, failed)
		}
		source, failed := Open(path, false)
		if err = errors.Join(err, failed); err != nil {
			t.Fatal(err)
		}
		defer source.Close()
		var got bytes.Buffer
		disk := newDisk(int64(len(want)))
		in, err := source.Import(context.Background(), disk, quiet)
		out, failed := disk.ExportStream(context.Background(), &got, quiet)
		if err = errors.Join(err, failed); err != nil || in.Raw != size || in.Data != out.Data || !bytes.Equal(got.Bytes(), want) {
			t.Fatalf("%+v in, %+v out: %v", in, out, err)
		}
	})
}

func TestAnInterruptedExportLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	_, err := newDisk(4*batch).Export(ctx, filepath.Join(dir, "raw"), func(float64) { cancel() })
	if left, _ := os.ReadDir(dir); !errors.Is(err, context.Canceled) || len(left) > 0 {
		t.Errorf("%v, and left %v", err, left)
	}
}

func TestExportKeepsAFileThatAppearsMeanwhile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "raw")
	_, err := newDisk(batch).Export(t.Context(), path, func(float64) { _ = os.WriteFile(path, []byte("mine"), 0o666) })
	if kept, _ := os.ReadFile(path); !errors.Is(err, os.ErrExist) || string(kept) != "mine" {
		t.Errorf("%v, and the file has %d bytes", err, len(kept))
	}
}

func FuzzFormat(f *testing.F) {
	f.Add([]byte("QFI\xfb"), []byte(vhdMagic))
	f.Fuzz(func(t *testing.T, head, tail []byte) {
		if refuseFormat("raw", head, tail) == nil && bytes.HasPrefix(head, []byte("QFI\xfb")) {
			t.Error("qcow2 passed for raw")
		}
	})
}
