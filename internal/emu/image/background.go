package image

import (
	"path/filepath"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
)

// A Loop is the goroutine that owns an image's drives while they are served.
type Loop interface {
	// Post has the loop run f soon.
	Post(f func()) error
	// HeldByHost is private.Background's Held.
	HeldByHost(d time.Duration)
}

// ServeOn has whatever waits for the host's disk do so on a goroutine of its own, and
// come back through loop.
func (im *Image) ServeOn(loop Loop) {
	im.post, im.held = loop.Post, loop.HeldByHost
	im.scheduler, _ = loop.(Scheduler)
}

// A Scheduler is a Loop that decides when such goroutines run, as the model test's does.
type Scheduler interface{ Go(f func()) }

// inBackground runs f off the loop. Closing the image waits for it.
func (im *Image) inBackground(f func()) {
	if im.scheduler == nil {
		im.working.Go(f)
		return
	}
	im.working.Add(1)
	im.scheduler.Go(func() {
		defer im.working.Done()
		f()
	})
}

// Serving implements private.Background. Flash memory shares its drive's store, and
// needs each request applied when it is submitted.
func (c *contents) Serving() bool {
	return c.drive.image.post != nil && c.file != nil && !c.drive.Profile.HasMemory()
}

// Soon implements private.Background.
func (c *contents) Soon(f func()) { _ = c.drive.image.post(f) } // A stopped loop has no one left to answer.

// Held implements private.Background.
func (c *contents) Held(d time.Duration) { c.drive.image.held(d) }

// Prefetch implements private.Prefetcher.
func (c *contents) Prefetch(offsets []int64) {
	if c.file != nil {
		c.file.Prefetch(offsets)
	}
}

// Begin implements private.Background.
func (c *contents) Begin(r *device.Request, w private.Waiter) (pending bool, err error) {
	if file, plain := c.Store.(*store.File); !plain || file != c.file {
		return false, private.Apply(c, r)
	}
	if err := c.beforeChange(r); err != nil {
		return false, err
	}
	if c.nonblocking == nil {
		c.nonblocking = c.file.Nonblocking()
	}
	var work store.Work
	switch r.Op {
	case device.Read:
		work, err = c.nonblocking.Read(r.Data, r.Offset)
	case device.Write:
		work, err = c.nonblocking.Write(r.Data, r.Offset)
	default:
		work, err = c.nonblocking.Zero(r.Offset, r.Length)
	}
	if work == nil {
		return false, c.afterChange(r, err)
	}
	if r.Op != device.Read {
		c.run(r, work, w)
		return true, nil
	}
	c.working.Add(1)
	if c.cold = append(c.cold, coldRead{r, w, work, time.Now()}); len(c.cold) == 1 {
		c.Soon(c.pollCold)
	}
	return true, nil
}

// A coldRead waits for the host's disk.
type coldRead struct {
	request *device.Request
	waiter  private.Waiter
	work    store.Work
	began   time.Time
}

// pollCold looks whether the oldest cold reads have reached the page cache. Waking a
// thread for each would take longer than a fast disk does, so only slow ones get one.
func (c *contents) pollCold() {
	const perRound, slow = 2, time.Millisecond
	for i, looked := 0, 0; i < len(c.cold) && looked < perRound; looked++ {
		switch read := c.cold[i]; {
		case time.Since(read.began) > slow:
			c.cold = slices.Delete(c.cold, i, i+1)
			c.run(read.request, read.work, read.waiter)
			c.working.Done()
		case c.nonblocking.ReadCached(read.request.Data, read.request.Offset):
			c.cold = slices.Delete(c.cold, i, i+1)
			c.working.Done()
			defer read.waiter.HostDone(nil) // It may begin another.
		default:
			i++
		}
	}
	if len(c.cold) > 0 {
		c.Soon(c.pollCold)
	}
}

func (c *contents) run(r *device.Request, work store.Work, w private.Waiter) {
	im := c.drive.image
	post := im.post
	c.working.Add(1)
	im.inBackground(func() {
		finish := work()
		c.working.Done()
		_ = post(func() { w.HostDone(c.afterChange(r, finish())) }) // A stopped loop has no one left to answer.
	})
}

// MapContents makes cached reads of the drives cheaper, for a client that could make a
// million a second. Any goroutine may call it. It returns by the deadline.
func (im *Image) MapContents(deadline time.Time) {
	im.listing.RLock()
	defer im.listing.RUnlock()
	for _, f := range im.stores {
		if filepath.Base(f.Name()) == contentsFile {
			f.Map(deadline)
		}
	}
}
