package nbd

import (
	"bytes"
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

const (
	diskSize = 1 << 33
	// hang ends a test that is stuck. It is no measure of speed.
	hang = 2 * time.Minute
)

// disk is a sparse device in memory. Tests change it through fixture.do.
type disk struct {
	queue   device.Queue
	size    int64
	sectors map[int64][]byte
	// blank makes it keep no contents, and leave a read's buffer alone.
	blank bool
	// hold picks requests that wait in held until the test lets them go.
	hold func(*device.Request) bool
	held []*device.Request
	fail error
	last device.Request
}

func (d *disk) Size() int64 { return d.size }

func (d *disk) Submit(r *device.Request) {
	d.last = *r
	if d.hold != nil && d.hold(r) {
		d.held = append(d.held, r)
		return
	}
	err := r.Check(d.size)
	if err == nil && !d.blank {
		d.apply(r)
	}
	if err == nil {
		err = d.fail
	}
	d.queue.Complete(r, err)
}

func (d *disk) apply(r *device.Request) {
	for at := 0; at < len(r.Data); at += device.SectorSize {
		if p := r.Data[at : at+device.SectorSize]; r.Op == device.Write {
			d.sectors[r.Offset+int64(at)] = bytes.Clone(p)
		} else {
			copy(p, d.sectors[r.Offset+int64(at)])
		}
	}
	if r.Op == device.Trim || r.Op == device.WriteZeroes {
		for at := range d.sectors {
			if at >= r.Offset && at < r.Offset+r.Length {
				delete(d.sectors, at)
			}
		}
	}
}

func (d *disk) Extent(offset, limit int64) (length int64, hole bool) {
	if hole = d.sectors[offset] == nil; hole {
		for at := range d.sectors {
			if at > offset {
				limit = min(limit, at-offset)
			}
		}
		return limit, true
	}
	for length < limit && d.sectors[offset+length] != nil {
		length += device.SectorSize
	}
	return length, false
}

// A fixture is a running server with its disk.
type fixture struct {
	*Server
	t    testing.TB
	disk *disk
	addr net.Addr

	logMu  sync.Mutex
	logged strings.Builder
}

// shortTimeouts drops stalled clients soon; but only those that others wait for, so a
// loaded machine cannot make it drop a test's honest client.
var shortTimeouts = timeouts{handshake: hang, stall: hang, slow: 100 * time.Millisecond, sweep: 20 * time.Millisecond}

func newFixture(t testing.TB, network string, p timeouts) *fixture {
	t.Helper()
	f := &fixture{t: t, disk: &disk{size: diskSize, sectors: map[int64][]byte{}}}
	loop, err := pacer.New(&f.disk.queue, f.disk, pacer.Options{})
	must(t, err)
	f.Server, err = New(loop, func(err error) {
		f.logMu.Lock()
		defer f.logMu.Unlock()
		f.logged.WriteString(err.Error() + "\n")
	})
	must(t, err)
	f.timeouts = p
	l := listener(t, network)
	f.addr = l.Addr()
	var running sync.WaitGroup
	running.Go(loop.Run)
	running.Go(func() {
		if err := f.Serve(l); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() { // After the clients', so every connection must end.
		f.letGo()
		if err := f.shutdown(); err != nil {
			t.Error(err)
		}
		loop.Stop()
		running.Wait()
		if _, whole := f.pool.arena.Take(sharedBytes); !whole || len(f.pool.waiters) > 0 {
			t.Error("the pool has not got all its memory back")
		}
	})
	return f
}

func start(t testing.TB) *fixture { return newFixture(t, "unix", defaultTimeouts) }

func listener(t testing.TB, network string) net.Listener {
	address := "127.0.0.1:0"
	if network == "unix" {
		dir, err := os.MkdirTemp("", "nbd") // Shorter than t.TempDir.
		must(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		address = filepath.Join(dir, "s")
	}
	l, err := net.Listen(network, address)
	must(t, err)
	return l
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func (f *fixture) do(fn func()) { must(f.t, f.loop.Do(fn)) }

func (f *fixture) shutdown() error {
	ctx, cancel := context.WithTimeout(context.Background(), hang)
	defer cancel()
	return f.Shutdown(ctx)
}

// until waits for something about the loop's state.
func (f *fixture) until(what string, ok func() bool) {
	f.t.Helper()
	for deadline, done := time.Now().Add(hang), false; ; time.Sleep(time.Millisecond) {
		if f.do(func() { done = ok() }); done {
			return
		}
		if time.Now().After(deadline) {
			f.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (f *fixture) untilLogged(text string) {
	f.t.Helper()
	f.until("the log to say "+text, func() bool {
		f.logMu.Lock()
		defer f.logMu.Unlock()
		return strings.Contains(f.logged.String(), text)
	})
}

func (f *fixture) holdAll() {
	f.do(func() { f.disk.hold = func(*device.Request) bool { return true } })
}

func (f *fixture) untilHeld(n int) {
	f.t.Helper()
	f.until("the device to hold its requests", func() bool { return len(f.disk.held) == n })
}

func (f *fixture) letGo() {
	f.do(func() {
		held := f.disk.held
		f.disk.hold, f.disk.held = nil, nil
		for _, r := range held {
			f.disk.Submit(r)
		}
	})
}
