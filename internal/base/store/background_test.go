package store

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestSlowOperationsBecomeWork(t *testing.T) {
	f, err := Scratch(16 << 20)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	want, got := bytes.Repeat([]byte{7}, 16<<20), make([]byte, 16<<20)
	n := f.Nonblocking()
	atOnce := func(work Work, err error) {
		t.Helper()
		if work != nil || err != nil {
			t.Fatalf("it was put off, or failed: %v", err)
		}
	}
	var pending []Work
	putOff := func(work Work, err error) {
		t.Helper()
		if pending = append(pending, work); work == nil {
			t.Fatalf("it was done at once: %v", err)
		}
	}
	atOnce(n.Write(want, 0))
	atOnce(n.Read(got[:4096], 0))
	atOnce(n.Zero(0, 4096))
	putOff(n.Zero(1<<20+512, 9<<20))
	putOff(n.Write([]byte("beside the trim"), 12<<20))
	for _, work := range pending {
		if err := work()(); err != nil {
			t.Fatal(err)
		}
	}
	clear(want[:4096])
	clear(want[1<<20+512:][:9<<20])
	copy(want[12<<20:], "beside the trim")
	atOnce(n.Zero(2<<20, 4<<20))

	if err := errors.Join(f.Sync(), unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED)); err != nil {
		t.Fatal(err)
	}
	// A quick disk may finish a read while it is being started, but not every one.
	var cold int
	var work Work
	for at := 0; at < len(got) && err == nil; at += 64 << 10 {
		if work, err = n.Read(got[at:][:64<<10], int64(at)); work != nil {
			cold, err = cold+1, work()()
		}
	}
	if err != nil || cold == 0 && !n.blocks || !bytes.Equal(got, want) {
		t.Errorf("a cold read was done at once, or is wrong: %v", err)
	}
}

func TestMappedReadsSeeEveryChange(t *testing.T) {
	const size = 4*chunk + 512
	f, err := Scratch(size)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	want, got := bytes.Repeat([]byte{1}, size), make([]byte, size)
	_ = f.Write(want, 0)
	f.Map(time.Now().Add(time.Hour))
	m := f.mapping.Load()
	if !m.read(got, 0) || !bytes.Equal(got, want) {
		t.Fatal("a cached file was not mapped")
	}
	copy(want[chunk-3:], "across")
	clear(want[2*chunk+512:][:8192])
	_, _ = f.Write([]byte("across"), chunk-3), f.Zero(2*chunk+512, 8192)
	if f.Map(time.Now().Add(time.Hour)); m.read(got, 0) && !bytes.Equal(got, want) {
		t.Error("the mapping shows old bytes")
	}
	if _ = unix.Ftruncate(f.fd, 0); m.read(got[:512], 3*chunk) {
		t.Error("a read past the end of a file that was cut short succeeded")
	}
}

func TestReadsLeaveTheHolesOfAMappedFileOnTmpfs(t *testing.T) {
	t.Setenv("TMPDIR", "/dev/shm")
	const size, part = 4 << 20, 1 << 20
	f, err := Scratch(size)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	n, got := f.Nonblocking(), make([]byte, 4096)
	_ = f.Write(bytes.Repeat([]byte{1}, size), 0)
	f.Map(time.Now().Add(time.Hour))
	work, _ := n.Zero(0, part)
	mover := f.Mover(Move{Dst: 2 * part, Src: 3 * part, Length: part})
	if err := errors.Join(work()(), f.Zero(part, 4096), mover.Copy(), mover.ZeroSource()); err != nil {
		t.Fatal(err)
	}
	for _, offset := range []int64{0, part, 3 * part} {
		f.Prefetch([]int64{offset})
		_, err := n.Read(got, offset)
		if _, hole := f.Extent(offset, 4096); err != nil || !hole {
			t.Errorf("a read filled the hole at %d: %v", offset, err)
		}
	}
}

func TestEvictedContentsAreNotReadThroughTheMapping(t *testing.T) {
	const size = 64 * chunk
	for name, use := range map[string]func(n *Nonblocking, offset int64){
		"read":     func(n *Nonblocking, offset int64) { n.file.mapping.Load().read(make([]byte, 4096), offset) },
		"prefetch": func(n *Nonblocking, offset int64) { n.file.Prefetch([]int64{offset, offset + 4096}) },
	} {
		f, err := Scratch(size)
		if err != nil {
			t.Fatal(err)
		}
		_ = f.Write(bytes.Repeat([]byte{1}, size), 0)
		f.Map(time.Now().Add(time.Hour))
		m, n := f.mapping.Load(), f.Nonblocking()
		if err := errors.Join(f.Sync(), unix.Madvise(m.bytes, unix.MADV_DONTNEED), unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED)); err != nil {
			t.Fatal(err)
		}
		before := majorFaults()
		for offset := int64(chunk); offset < size; offset += 8192 {
			use(n, offset)
		}
		// On tmpfs nothing is evicted.
		if waits := majorFaults() - before; waits > 0 && m.has(0) {
			t.Errorf("%s: after %d waits for the disk, the mapping is still trusted", name, waits)
		}
		_ = f.Close()
	}
}
