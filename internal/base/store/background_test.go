package store

import (
	"bytes"
	"errors"
	"testing"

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
	work, err := n.Read(got, 0)
	if work != nil {
		err = work()()
	}
	// Without cachestat, a quick disk may finish the read while it is being started.
	knowsCache := !n.blocks && unix.Cachestat(uint(f.fd), new(unix.CachestatRange), new(unix.Cachestat_t), 0) == nil
	if err != nil || work == nil && knowsCache || !bytes.Equal(got, want) {
		t.Errorf("a cold read was done at once, or is wrong: %v", err)
	}
}
