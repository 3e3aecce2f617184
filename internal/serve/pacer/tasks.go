package pacer

import (
	"errors"
	"sync"
	"time"
)

const (
	// A task waits for a gap of taskGap before the next event, so that it makes
	// no reply late, but no longer than maxTaskDelay.
	taskGap      = 20 * time.Microsecond
	maxTaskDelay = 500 * time.Microsecond
)

// ErrStopped is the answer to work for a loop that has been stopped.
var ErrStopped = errors.New("the drive has stopped")

// tasks carries functions from other goroutines to the loop, which takes the
// lock only after it has been woken.
type tasks struct {
	mu      sync.Mutex
	posted  []func()
	stopped bool
	// postedAt is the Clock at the first of posted.
	postedAt time.Duration

	ready []func()
	since time.Duration
	last  bool // nothing comes after ready
}

// Post has the loop run f soon, after everything posted before. f should take
// microseconds, as replies wait meanwhile.
func (l *Loop) Post(f func()) error {
	t := &l.tasks
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return ErrStopped
	}
	if t.posted = append(t.posted, f); len(t.posted) == 1 {
		t.postedAt = l.Clock()
	}
	l.poller.wake()
	return nil
}

// Do is Post, and waits until f has run. The loop itself must not call it.
func (l *Loop) Do(f func()) error {
	done := make(chan struct{})
	if err := l.Post(func() { f(); close(done) }); err != nil {
		return err
	}
	<-done
	return nil
}

// Stop makes Run return, once it has run what was posted.
func (l *Loop) Stop() {
	t := &l.tasks
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.stopped {
		t.stopped = true
		l.poller.wake()
	}
}

func (t *tasks) waiting() bool { return len(t.ready) > 0 || t.last }

// collect takes the posted tasks, and gives the time at which the first was posted.
func (t *tasks) collect(now time.Duration) time.Duration {
	if !t.waiting() {
		t.since = now
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ready = append(t.ready, t.posted...)
	clear(t.posted)
	t.posted, t.last = t.posted[:0], t.stopped
	return t.postedAt
}

// runTasks runs the collected tasks if this is a good time, and reports whether
// the loop is to stop.
func (l *Loop) runTasks() bool {
	t := &l.tasks
	if !t.waiting() {
		return false
	}
	if !l.opts.Off && l.wallTime(l.queue.Next())-l.now < taskGap && l.now-t.since < maxTaskDelay {
		return false
	}
	for _, f := range t.ready {
		f()
	}
	clear(t.ready)
	t.ready = t.ready[:0]
	return t.last
}
