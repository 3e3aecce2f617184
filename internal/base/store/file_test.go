package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"flashemu/device"
)

func TestFileMatchesAPlainArray(t *testing.T) {
	const size = 5*chunk + 512
	path := filepath.Join(t.TempDir(), "contents")
	rapid.Check(t, func(t *rapid.T) {
		check := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		check(os.RemoveAll(path))
		f, err := Create(path, size)
		check(err)
		defer func() { check(f.Close()) }()
		want := make([]byte, size)
		draw := func(t *rapid.T) (int64, []byte) {
			offset := 512 * rapid.Int64Range(0, size/512-1).Draw(t, "sector")
			return offset, want[offset:][:512*rapid.Int64Range(1, (size-offset)/512).Draw(t, "sectors")]
		}
		zero := func(how func(*File, int64, int64) error) func(*rapid.T) {
			return func(t *rapid.T) {
				offset, area := draw(t)
				clear(area)
				check(how(f, offset, int64(len(area))))
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				offset, area := draw(t)
				copy(area, bytes.Repeat([]byte{rapid.ByteMin(1).Draw(t, "byte")}, len(area)))
				check(f.Write(area, offset))
			},
			"zero":               zero((*File).Zero),
			"zero without holes": zero((*File).writeZeros),
			"reopen": func(*rapid.T) {
				check(f.Close())
				f, err = Open(path, size, true)
				check(err)
			},
			"": func(t *rapid.T) {
				offset, area := draw(t)
				got := bytes.Repeat([]byte{0xee}, len(area))
				check(f.Read(got, offset))
				length, hole := f.Extent(offset, int64(len(area)))
				if !bytes.Equal(got, area) || length <= 0 || length%512 != 0 || hole && bytes.Count(area[:length], []byte{0}) != int(length) {
					t.Fatalf("%d bytes at %d differ, or their extent (%d, hole %v) is wrong", len(area), offset, length, hole)
				}
			},
		})
	})
}

func TestFullHostDiskIsNoSpace(t *testing.T) {
	fd, err := unix.Open("/dev/full", unix.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	f := newFile("full", fd, chunk)
	defer func() { _ = f.Close() }()
	if err := f.Write(make([]byte, 512), 0); !errors.Is(err, device.ErrNoSpace) {
		t.Errorf("got %v", err)
	}
	// This device cannot sync either, and that failure must not be forgotten.
	if first, second := f.Sync(), f.Sync(); !errors.Is(first, device.ErrIO) || !errors.Is(second, device.ErrIO) {
		t.Errorf("syncs gave %v and %v", first, second)
	}
}
