package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

// anyConn is for the loop's goroutine.
func (f *fixture) anyConn(ok func(*conn) bool) bool {
	for c := range f.conns {
		if ok(c) {
			return true
		}
	}
	return false
}

func (f *fixture) untilConns(n int) {
	f.t.Helper()
	f.until("connections to end", func() bool { return len(f.conns) == n })
}

func TestRequestsBeforeTheEndAreAnswered(t *testing.T) {
	for name, last := range map[string][]byte{"disconnect": header{command: cmdDisc}.bytes(), "garbage": filled(1, 100)} {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			c := f.connect(true)
			f.holdAll()
			c.put(append(c.encode(write(0, 512), filled(1, 512)), last...))
			f.until("the end", func() bool { return f.anyConn(func(c *conn) bool { return c.readClosed }) })
			f.letGo()
			if r := c.reply(); r.errno != 0 {
				t.Errorf("%+v", r)
			}
			c.wantClosed()
			if name == "garbage" {
				f.untilLogged("wrong magic number")
			}
		})
	}
}

func TestClientThatLeavesHasItsWholeWritesDone(t *testing.T) {
	f := start(t)
	c := f.connect(false)
	f.holdAll()
	// More than are taken at once, so some are unread when the client leaves.
	stream := bytes.Repeat(header{command: cmdFlush}.bytes(), maxInFlight+10)
	c.put(slices.Concat(stream, write(0, 512).bytes(), filled(1, 512), write(512, 1024).bytes(), filled(2, 1000)))
	f.untilHeld(maxInFlight)
	must(t, c.Close())
	f.until("the hang-up", func() bool { return f.anyConn(func(c *conn) bool { return c.writeClosed }) })
	f.letGo()
	f.untilConns(0)
	if got := f.connect(false).ask(read(0, 1536), nil, 0); !bytes.Equal(got, append(filled(1, 512), filled(0, 1024)...)) {
		t.Error("want the whole write and nothing of the broken one")
	}
}

func TestVanishedClientsBuffersOutliveIt(t *testing.T) {
	f := newFixture(t, "tcp", defaultTimeouts)
	c := f.connect(false)
	f.holdAll()
	c.send(read(0, 4096), nil)
	c.send(write(4096, 2*ownBytes), filled(5, 2*ownBytes))
	f.untilHeld(2)
	must(t, c.Conn.(*net.TCPConn).SetLinger(0)) // Close resets.
	must(t, c.Close())
	f.until("the reset", func() bool { return f.anyConn(func(c *conn) bool { return c.readClosed }) })
	f.letGo()
	f.untilConns(0)
	if got := f.connect(false).ask(read(4096, 2*ownBytes), nil, 0); !bytes.Equal(got, filled(5, 2*ownBytes)) {
		t.Error("the write was spoilt")
	}
}

func TestBytesInFlightAreBounded(t *testing.T) {
	f := start(t)
	f.do(func() { f.disk.blank = true })
	// Writes that never come whole take memory without touching it.
	for range sharedBytes/maxPayload + 2 {
		f.adopt().send(write(0, maxPayload), nil)
	}
	f.until("the pool to run out", func() bool { return len(f.pool.waiters) == 2 })
	f.connect(false).ask(read(0, ownBytes), nil, 0)
}

func TestOneClientCannotTakeThePool(t *testing.T) {
	f := start(t)
	f.do(func() { f.disk.blank = true })
	f.holdAll()
	const fit = maxBorrowed / pacer.MaxTransfer
	c := f.connect(false)
	for range fit + 3 {
		c.send(read(0, pacer.MaxTransfer), nil)
	}
	f.untilHeld(fit)
	f.connect(false).send(read(0, pacer.MaxTransfer), nil)
	f.untilHeld(fit + 1)
	f.letGo()
	for len(c.sent) > 0 {
		c.reply()
	}
}

func TestStalledClientsAreDroppedButNotIdleOrAdoptedOnes(t *testing.T) {
	p := shortTimeouts
	p.stall = 100 * time.Millisecond
	f := newFixture(t, "unix", p)
	f.do(func() { f.disk.blank = true })
	idle, kernel := f.connect(false), f.adopt()
	kernel.send(read(0, 8<<20), nil)
	for _, sent := range [][]byte{read(0, 512).bytes()[:10], write(0, 512).bytes(), read(0, 8<<20).bytes()} {
		f.connect(false).put(sent)
	}
	f.untilLogged("neither finished its request nor read its replies")
	f.untilConns(2)
	idle.ask(read(0, 512), nil, 0)
	kernel.reply()
}

func TestStalledClientsCannotStarveOthers(t *testing.T) {
	f := newFixture(t, "unix", shortTimeouts)
	f.do(func() { f.disk.blank = true })
	const stalled = 64
	for range stalled {
		f.connect(false).send(write(0, maxPayload), nil)
	}
	f.adopt().ask(read(0, 4*ownBytes), nil, 0)
	f.untilLogged("memory that others wait for")
}

func TestSoakKeepsMemoryFlat(t *testing.T) {
	f := newFixture(t, "unix", defaultTimeouts)
	f.do(func() { f.disk.blank = true })
	const stalled, busy = 16, 48
	for range stalled {
		c := f.connect(false)
		for range 4 {
			c.send(read(0, ownBytes), nil)
		}
	}
	type use struct{ heap, descriptors int }
	round := func() use {
		// A subtest, so that the clients themselves are freed.
		t.Run("round", func(t *testing.T) {
			var clients sync.WaitGroup
			for i := range busy {
				clients.Go(func() { comeAndGo(t, f.addr, uint32(512<<(i%13))) })
			}
			clients.Wait()
		})
		f.until("the clients to be gone", func() bool {
			f.mu.Lock()
			defer f.mu.Unlock()
			return f.admitted <= stalled
		})
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		fds, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return use{int(m.HeapAlloc), len(fds)}
	}
	round()
	first := round()
	for range 3 {
		round()
	}
	// The heap may hold some of a round's connections until the next. A leak only adds up.
	last := round()
	for tries := 0; tries < 8 && last.heap > first.heap+512<<10; tries++ {
		last = round()
	}
	if last.heap > first.heap+512<<10 || last.descriptors > first.descriptors+busy {
		t.Errorf("use grew from %+v to %+v", first, last)
	}
}

// comeAndGo connects three times, and leaves in the middle of its work.
func comeAndGo(t *testing.T, addr net.Addr, size uint32) {
	for range 3 {
		c := dial(t, addr, 3)
		c.option(optGo, make([]byte, 6), repInfo, repInfo, repAck)
		c.send(read(0, size), nil)
		_, err := io.CopyN(io.Discard, c, 16+int64(size))
		must(t, err)
		c.put(append(read(0, size).bytes(), write(0, size).bytes()...))
		must(t, c.Close())
	}
}

func TestShutdownDrains(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		idle, greeted := f.connect(false), dial(t, f.addr, 3)
		f.holdAll()
		c.send(read(1<<20, 1<<20), nil)
		c.send(write(0, 1024), filled(1, 512))
		f.until("half a write", func() bool { return f.anyConn(func(c *conn) bool { return c.in.writing != nil }) })
		done := make(chan error)
		go func() { done <- f.shutdown() }()
		idle.wantClosed()
		greeted.wantClosed()

		c.put(filled(1, 512))
		c.ask(write(1024, 512), filled(2, 512), errnoShutdown)
		f.letGo()
		for len(c.sent) > 0 {
			if r := c.reply(); r.errno != 0 {
				t.Errorf("a request in flight got error %d", r.errno)
			}
		}
		c.wantClosed()
		must(t, <-done)
		f.do(func() {
			if len(f.disk.sectors) != 2 {
				t.Errorf("%d sectors were written, want 2", len(f.disk.sectors))
			}
		})
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		must(t, err)
		must(t, unix.Close(pair[1]))
		if _, err := f.Adopt(pair[0]); !errors.Is(err, errShutdown) {
			t.Errorf("Adopt after Shutdown: %v", err)
		}
	})
}

func TestShutdownDoesNotWaitForAStalledClient(t *testing.T) {
	f := newFixture(t, "unix", shortTimeouts)
	f.connect(false).send(write(0, 512), nil)
	f.until("the header", func() bool { return f.anyConn((*conn).awaitsClient) })
	must(t, f.shutdown())
	f.untilLogged("during the shutdown")
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	f := start(t)
	c := f.adopt()
	f.holdAll()
	c.send(read(0, 512), nil)
	f.untilHeld(1)
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := f.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	c.wantClosed()
}

// steady is a device without holes whose requests all take 1 ms.
type steady struct{ queue device.Queue }

func (*steady) Size() int64 { return diskSize }

func (s *steady) Submit(r *device.Request) {
	s.queue.After(time.Millisecond, device.EventFunc(func() { r.Done(r) }))
}

func TestServe(t *testing.T) {
	l, dev := listener(t, "tcp"), new(steady)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- Serve(ctx, l, &dev.queue, dev, pacer.Options{Slowdown: 5, Sync: func() error { return device.ErrNoSpace }}, nil)
	}()
	c := dial(t, l.Addr(), 3)
	c.option(optListMetaContext, queries(), repAck)
	c.option(optGo, make([]byte, 6), repInfo, repInfo, repAck)
	sent := time.Now()
	c.ask(read(0, 512), nil, 0)
	if took := time.Since(sent); took < 5*time.Millisecond {
		t.Errorf("answered after %v, before its time", took)
	}
	c.ask(header{command: cmdFlush}, nil, errnoNoSpace)
	cancel()
	must(t, <-done)
	c.wantClosed()

	if err := Serve(context.Background(), l, &dev.queue, dev, pacer.Options{}, nil); !errors.Is(err, net.ErrClosed) {
		t.Errorf("on a closed listener: %v", err)
	}
}
