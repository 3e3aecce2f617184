package modeltest

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"flashemu/device"
	"flashemu/internal/result"
)

var errStopped = errors.New("the drive has stopped")

// A loop stands in for the pacer's, as a stack.Host and an image.Loop. The history's
// goroutine is the loop. Every other waits until the loop wakes it, and then runs alone
// until it waits again.
type loop struct {
	h *history
	// queue is nil while nothing is served.
	queue *device.Queue
	// lag is how many events pass for each turn of the other goroutines, at most.
	lag int

	mu      sync.Mutex
	posted  []func()
	waiting []chan struct{}
	running int
	// away is set while another goroutine has its turn.
	away, stopped bool
}

func (l *loop) locked(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

// Go implements image.Scheduler.
func (l *loop) Go(f func()) {
	turn := make(chan struct{})
	l.locked(func() { l.running++ })
	l.wake(turn)
	go l.h.guard(func() {
		defer l.locked(func() { l.running-- })
		<-turn
		f()
	})
}

// wake closes turn at some later time.
func (l *loop) wake(turn chan struct{}) { l.locked(func() { l.waiting = append(l.waiting, turn) }) }

// pause lets others run, if the caller is not the loop. It must hold no lock that they need.
func (l *loop) pause() {
	if turn := make(chan struct{}); l.away {
		l.wake(turn)
		<-turn
	}
}

func (l *loop) Post(f func()) (err error) {
	l.locked(func() {
		if err = errStopped; !l.stopped {
			l.posted, err = append(l.posted, f), nil
		}
	})
	return err
}

func (l *loop) Do(f func()) error {
	return l.Await(context.Background(), func(done func(error)) { f(); done(nil) })
}

func (l *loop) Await(_ context.Context, start func(done func(error))) (err error) {
	turn := make(chan struct{})
	if stopped := l.Post(func() { start(func(ended error) { err = ended; l.wake(turn) }) }); stopped != nil {
		return stopped
	}
	<-turn
	return err
}

func (l *loop) Stat(eraseCounts bool) (stat result.Stat, err error) {
	err = l.Do(func() { stat = l.h.stack.Stat(eraseCounts) })
	return stat, err
}

// No client caches anything, and nobody measures lateness.
func (*loop) HeldByHost(time.Duration)                             {}
func (*loop) WriteBack() error                                     { return nil }
func (*loop) EmptyCache() error                                    { return nil }
func (*loop) PrepareResize(int64) error                            { return nil }
func (*loop) Resize(int64) error                                   { return nil }
func (*loop) Replace(_ context.Context, change func() error) error { return change() }

// turn does one of the things that are due, and reports whether there was any.
func (l *loop) turn() bool {
	hasEvents := l.queue != nil && l.queue.Next() != device.Never
	if !hasEvents && len(l.posted)+len(l.waiting) == 0 {
		return false
	}
	switch h, n := l.h, l.h.IntN(3); {
	case n == 0 && hasEvents:
		for left := 1 + h.IntN(l.lag); left > 0 && l.queue.Step(); left-- {
		}
	case n == 1 && len(l.posted) > 0:
		var f func()
		l.locked(func() { f, l.posted = l.posted[0], l.posted[1:] })
		f()
		l.yield(func() {})
	case n == 2 && len(l.waiting) > 0:
		i := h.IntN(len(l.waiting))
		turn := l.waiting[i]
		l.waiting = slices.Delete(l.waiting, i, i+1)
		l.yield(func() { close(turn) })
	case h.oneIn(100):
		l.sleep(2 * time.Millisecond)
	}
	return true
}

func (l *loop) sleep(d time.Duration) { l.yield(func() { time.Sleep(d) }) }

// yield waits until the goroutines that f has woken are all waiting again.
func (l *loop) yield(f func()) {
	l.away = true
	f()
	synctest.Wait()
	if l.away = false; l.h.failure != nil {
		panic(errFailed)
	}
}

// pass takes up to so many turns.
func (h *history) pass(turns int) {
	for ; turns > 0 && h.loop.turn(); turns-- {
		h.noticeCrash()
	}
}

// await takes turns until done, and fails if that will never be.
func (h *history) await(what string, done func() bool) {
	// FIFO collection on a worn-out drive can take tens of millions to finish its writes.
	const mostTurns, mostSleeps = 200_000_000, 100
	for turns, sleeps := 0, 0; !done(); turns++ {
		if h.loop.turn() {
			sleeps = 0
		} else {
			sleeps++
			h.loop.sleep(time.Second)
		}
		if h.noticeCrash(); turns > mostTurns || sleeps > mostSleeps {
			h.failf("%s never came, after %d turns", what, turns)
		}
	}
}
