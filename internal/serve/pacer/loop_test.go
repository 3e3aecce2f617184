package pacer

import (
	"errors"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
)

// delay is a device whose requests take as many nanoseconds as their offset.
type delay struct{ queue device.Queue }

func (*delay) Size() int64 { return 1 << 40 }

func (d *delay) Submit(r *device.Request) {
	d.queue.After(time.Duration(r.Offset), device.EventFunc(func() { r.Done(r) }))
}

type answer struct {
	call *Call
	at   time.Time
}

// client is a front end that passes each reply on once it is flushed.
type client struct {
	loop    *Loop
	port    *Port
	queued  []*Call
	answers chan answer
}

func (c *client) Ready(uint32)     {}
func (c *client) Reply(call *Call) { c.queued = append(c.queued, call) }

func (c *client) Flush() {
	for _, call := range c.queued {
		c.loop.RecordSent(call, c.loop.Clock())
		c.answers <- answer{call, time.Now()}
	}
	c.queued = nil
}

func start(t *testing.T, opts Options) *client {
	t.Helper()
	dev := new(delay)
	return startOn(t, &dev.queue, dev, opts)
}

func startOn(t *testing.T, queue *device.Queue, dev device.Device, opts Options) *client {
	t.Helper()
	loop, err := New(queue, dev, opts)
	if err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK)
	if err != nil {
		t.Fatal(err)
	}
	c := &client{loop: loop, answers: make(chan answer, 100)}
	if c.port, err = loop.Open(fd, unix.EPOLLIN, c); err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(loop.Run)
	t.Cleanup(func() {
		loop.Stop()
		running.Wait()
		_ = unix.Close(fd)
	})
	return c
}

func (c *client) submit(t *testing.T, requests ...device.Request) {
	t.Helper()
	if err := c.loop.Do(func() {
		c.loop.Advance()
		for _, r := range requests {
			c.port.Submit(&Call{Request: r})
		}
	}); err != nil {
		t.Fatal(err)
	}
}

func TestNoReplyLeavesEarly(t *testing.T) {
	for _, slowdown := range []time.Duration{1, 7} {
		c := start(t, Options{Slowdown: float64(slowdown)})
		for _, d := range []time.Duration{0, 500, 50 * time.Microsecond, 400 * time.Microsecond, 3 * time.Millisecond} {
			sent := time.Now()
			c.submit(t, device.Request{Offset: int64(d)})
			if took := (<-c.answers).at.Sub(sent); took < d*slowdown {
				t.Errorf("slowdown %d: a request of %v was answered after %v", slowdown, d, took)
			}
		}
		serving, lateness, err := c.loop.Report()
		if err != nil || serving.Replies != 5 || serving.Read.IOs != 5 || lateness.Max <= 0 {
			t.Errorf("report: %+v, %+v, %v", serving, lateness, err)
		}
	}
}

func TestTimingOffKeepsTheModelsOrderButNotItsTimes(t *testing.T) {
	c := start(t, Options{Off: true})
	c.submit(t, device.Request{Offset: int64(2 * time.Hour)}, device.Request{Offset: int64(time.Hour)})
	if first := (<-c.answers).call; first.Offset != int64(time.Hour) {
		t.Errorf("the slower request came first")
	}
	<-c.answers
}

func TestFlushAndFUAWaitForTheHostWhileOthersGoOn(t *testing.T) {
	outcome := make(chan error)
	c := start(t, Options{Sync: func() error { return <-outcome }})
	for _, r := range []device.Request{{Op: device.Flush}, {Op: device.Write, FUA: true}} {
		c.submit(t, r, device.Request{Op: device.Read, Offset: 1000})
		if first := (<-c.answers).call; first.Op != device.Read {
			t.Fatalf("%v was answered before the sync", first.Op)
		}
		outcome <- device.ErrIO
		if held := (<-c.answers).call; !errors.Is(held.Err, device.ErrIO) {
			t.Errorf("%v after a failed sync: %v", held.Op, held.Err)
		}
	}
}

func TestStoppedLoopRefusesWork(t *testing.T) {
	c := start(t, Options{})
	c.loop.Stop()
	if err := c.loop.Do(func() {}); !errors.Is(err, ErrStopped) {
		t.Errorf("got %v", err)
	}
}

// A rebuilding device always has an event, and its requests wait for the host.
type rebuilding struct {
	queue   device.Queue
	waiting *device.Request
}

func (*rebuilding) Size() int64                { return 1 << 40 }
func (d *rebuilding) Submit(r *device.Request) { d.waiting = r }
func (d *rebuilding) Fire()                    { d.queue.After(time.Microsecond, d) }

func TestWithTimingOffEndlessWorkDoesNotHoldUpAWaitForTheHost(t *testing.T) {
	dev := new(rebuilding)
	dev.Fire()
	c := startOn(t, &dev.queue, dev, Options{Off: true})
	c.submit(t, device.Request{})
	if err := c.loop.Do(func() { dev.waiting.Done(dev.waiting) }); err != nil {
		t.Fatal(err)
	}
	<-c.answers
}
