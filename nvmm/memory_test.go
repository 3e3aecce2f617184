package nvmm

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"flashemu/device"
)

func openMemory(dir string) (*Memory, error) {
	queue, c := new(device.Queue), config(4*PageSize, 64*kib)
	return OpenMemory(dir, queue, &fakeDrive{queue: queue, size: c.DriveSize()}, c)
}

func TestMemory(t *testing.T) {
	dir := t.TempDir()
	is := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
	m, err := openMemory(dir)
	is(err, nil)
	holds := func(a Address, want string) {
		t.Helper()
		got := make([]byte, len(want))
		if is(m.Read(a, got), nil); string(got) != want {
			t.Fatalf("%#x holds %q, and not %q", a, got, want)
		}
	}
	if _, err := openMemory(dir); err == nil {
		t.Fatal("it opens twice")
	}
	a, err := m.Alloc()
	is(err, nil)
	b := a + PageSize
	is(m.Write(b-2, []byte("span")), nil) // This allocates b.
	c, err := m.Alloc()
	if is(err, nil); c != b+PageSize {
		t.Fatalf("the third page is at %#x", c)
	}
	_, err = m.Alloc()
	is(err, device.ErrNoSpace)
	is(m.Read(0, make([]byte, 1)), device.ErrRange)
	is(m.Write(c+PageSize-1, make([]byte, 2)), device.ErrRange)

	is(m.SetPerms(b, Readable|Permanent), nil)
	is(m.Write(b-2, []byte("nope")), ErrPermission)
	is(m.Delete(b), ErrPermission)
	is(m.SetPerms(b, 0x40), device.ErrInvalid)
	holds(b-2, "span")
	token, err := m.Sync()
	is(err, nil)

	is(m.SetPerms(b, Writable), nil)
	is(m.Read(b, make([]byte, 1)), ErrPermission)
	is(m.Delete(b), nil)
	is(m.Delete(b), device.ErrInvalid)
	if again, err := m.Alloc(); err != nil || again != b {
		t.Fatalf("got %#x, %v", again, err)
	}
	holds(b, "\x00\x00")
	is(m.Rollback(token), nil)
	holds(b-2, "span")
	is(m.Delete(b), ErrPermission)

	m.files.close() // The process dies, and its temporary pages with it.
	m, err = openMemory(dir)
	is(err, nil)
	holds(b-2, "\x00\x00an")
	is(m.Rollback(token), nil)
	holds(b-2, "span")
	is(m.Close(), nil)
	is(m.Write(b, nil), os.ErrClosed)

	is(os.Remove(filepath.Join(dir, "pages")), nil)
	_, err = openMemory(dir)
	is(err, ErrDamaged)
}
