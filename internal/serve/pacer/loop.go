// Package pacer runs a device on the wall clock. One Loop owns the device and
// its event queue. Front ends join it as Ports and hand it Calls, and it gives
// each Call back at the moment the model says, and records how late that was.
//
// Go's timers are up to a millisecond late, far more than a flash read takes.
// So the loop sleeps in the kernel while the next event is far off, polls when
// it is near, and blocks when the device is idle. It does not allocate, and
// fsync runs elsewhere.
package pacer

import (
	"fmt"
	"math"
	"time"

	"flashemu/device"
)

const (
	// wakeEarly is how long before an event a sleep ends. It covers the
	// kernel's delay in waking a thread on an idle core of a virtual machine.
	wakeEarly = 250 * time.Microsecond
	// busyPollTime is how long the loop polls after a reply, as the next request
	// usually follows and would otherwise wait for a wake-up.
	busyPollTime = 200 * time.Microsecond
	// pollCost is about what one poll takes. Nearer than this to an event, the
	// loop watches the clock alone.
	pollCost = time.Microsecond
	// backgroundSlice is how many events of background work run between two
	// polls when timing is off.
	backgroundSlice = 16

	never = time.Duration(math.MaxInt64)
)

// MaxSlowdown keeps a century of wall time from overflowing.
const MaxSlowdown = 1e6

// Options set how a Loop keeps time.
type Options struct {
	// Slowdown stretches all modelled times. 0 means 1.
	Slowdown float64
	// Off answers as soon as the model has run, without waiting for its times.
	Off bool
	// FillsReads vouches that the device sets every byte of a read that succeeds.
	// Otherwise the buffer, which holds an earlier request's bytes, is cleared
	// first, and that costs large reads a fifth of their speed.
	FillsReads bool
	// Sync, if set, makes completed writes durable on the host. It runs off the
	// loop, and FLUSH and FUA are answered after it.
	Sync func() error
}

// A Loop is the one goroutine that touches a device. Do, Post and Stop are for
// any goroutine. All other methods are for the loop's own: call them from a
// Port's Handler, or from a function given to Do or Post.
type Loop struct {
	queue  *device.Queue
	device device.Device
	opts   Options

	// Wall times count from start, which is origin on the model's clock.
	start  time.Time
	origin device.Time
	now    time.Duration
	// active is when a port last had anything to do.
	active     time.Duration
	busyPoller busyPoller

	poller    *poller
	replying  []*Port
	again     []*Port
	splitting []*Call // calls with pieces to submit
	modelled  int     // requests that the device has not completed
	inFlight  int     // calls that have not been given back
	tasks     tasks
	syncer    syncer
	meter     meter
}

// New makes a loop for dev, whose events are on queue. Run starts it.
func New(queue *device.Queue, dev device.Device, opts Options) (*Loop, error) {
	if opts.Slowdown == 0 {
		opts.Slowdown = 1
	}
	if !(opts.Slowdown >= 1 && opts.Slowdown <= MaxSlowdown) {
		return nil, fmt.Errorf("a slowdown of %v is out of range; use 1 to %.0f", opts.Slowdown, MaxSlowdown)
	}
	p, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("setting up the serving loop: %w", err)
	}
	return &Loop{
		queue: queue, device: dev, opts: opts, poller: p, meter: newMeter(),
		start: time.Now(), origin: queue.Now(),
	}, nil
}

// Device is the device that the loop serves. Its Size may change between calls.
func (l *Loop) Device() device.Device { return l.device }

// Run serves on the calling goroutine until Stop, and then frees the loop.
// Front ends drain their calls and close their ports before that.
func (l *Loop) Run() {
	l.syncer.start(l)
	for {
		l.Advance()
		l.runBackground()
		l.flush()
		if len(l.splitting) > 0 {
			l.Advance()
			l.submitPiece()
		}
		if l.runTasks() {
			break
		}
		l.wait()
		l.runAgain()
	}
	l.syncer.stop()
	l.poller.close()
}

// Advance brings the model up to the present. A port calls it after reading
// requests and before submitting them, so that none is dated before it arrived.
// It may give calls back.
func (l *Loop) Advance() {
	l.now = time.Since(l.start)
	if !l.opts.Off {
		l.queue.RunUntil(l.origin + device.Time(float64(l.now)/l.opts.Slowdown))
	}
}

// runBackground, with timing off, jumps the model to the completion of every
// call, or else a little way through whatever else the device is doing.
func (l *Loop) runBackground() {
	if !l.opts.Off {
		return
	}
	if l.modelled == 0 {
		for i := 0; i < backgroundSlice && l.queue.Step(); i++ {
		}
	}
	for l.modelled > 0 && l.queue.Step() {
	}
}

// wallTime is when the model's clock shows t.
func (l *Loop) wallTime(t device.Time) time.Duration {
	switch wall := math.Ceil(float64(t-l.origin) * l.opts.Slowdown); {
	case t == device.Never:
		return never
	case l.opts.Off:
		return l.now
	case wall >= float64(never):
		return never
	default:
		return time.Duration(wall)
	}
}

// wait passes the time until the next event, or until a port or task is ready.
func (l *Loop) wait() {
	next := l.wallTime(l.queue.Next())
	now := time.Since(l.start)
	var sleep time.Duration
	switch left := next - now; {
	case len(l.replying)+len(l.again)+len(l.splitting) > 0 || l.tasks.waiting():
	case left > 0 && left < pollCost:
		for time.Since(l.start) < next {
		}
		return
	case next == never:
		sleep = never
	case left > 2*wakeEarly:
		sleep = left - wakeEarly
	}
	if recent := now-l.active < busyPollTime; sleep > 0 && (l.inFlight > 0 && recent || l.inFlight == 0 && l.busyPoller.poll(recent)) {
		sleep = 0
	}
	if served, woken := l.poller.poll(sleep); woken {
		l.tasks.collect(time.Since(l.start))
	} else if served {
		l.active = l.now
		l.busyPoller.served()
	}
}
