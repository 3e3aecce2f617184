// Package pacer runs a device on the wall clock. One Loop owns the device and
// its event queue. Front ends join it as Ports and hand it Calls, and it gives
// each Call back at the moment the model says, and records how late that was.
// It can also send replies early by what the transport will add: see transport.go.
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
	"flashemu/internal/base/private"
)

const (
	// wakeEarly is how long before an event a sleep ends. It covers the
	// kernel's delay in waking a thread on an idle core of a virtual machine.
	wakeEarly = 250 * time.Microsecond
	// busyPollTime is how long the loop polls after a reply, as the next request
	// usually follows and would otherwise wait for a wake-up.
	busyPollTime = 200 * time.Microsecond
	// idlePollTime is busyPollTime when no request is in flight. It covers a client
	// that works a little between requests.
	idlePollTime = time.Millisecond
	// ringsAlone is the longest that busy rings keep the loop from other ports, and
	// tasksCanWait from tasks.
	ringsAlone, tasksCanWait = 10 * time.Microsecond, 100 * time.Microsecond
	// pollCost is about what one poll takes. Nearer than this to an event, the
	// loop watches the clock alone.
	pollCost = time.Microsecond
	// backgroundSlice is how many events of background work run between two
	// polls when timing is off.
	backgroundSlice = 16
	// callSlice is that while there are calls. One may be waiting for the host or held by
	// a fault, and then no event will complete it, though a rebuild has millions.
	callSlice = 4096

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
	// Compensate says how early replies leave, for the time that the transport adds.
	Compensate Compensation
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
	// polled is when the loop last asked for ready descriptors, and arrival is when
	// the requests that it found probably came.
	polled, arrival time.Duration
	// sleeps counts the times that the loop has blocked.
	sleeps                int
	yielded, yieldsResume time.Duration
	wakeUp                wakeUp
	// hostDelay is how long the host held up the request that is completing.
	hostDelay time.Duration

	poller    *poller
	replying  []*Port
	again     []*Port
	ports     int     // that are open
	rings     []*Port // those whose Handler is a Ring
	unread    []*Port // those whose client has yet to take some replies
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
		l.watchBacklogs()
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
	for i := 0; i < callSlice && l.modelled > 0 && l.queue.Step(); i++ {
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
	if l.descriptorsCanWait(l.pollRings()) {
		return
	}
	next := l.wallTime(l.queue.Next())
	now := l.Clock()
	var sleep time.Duration
	switch left := next - now; {
	case len(l.replying)+len(l.again)+len(l.splitting) > 0 || l.tasks.waiting():
	case left > 0 && left < pollCost && now-l.polled < ringsAlone:
		for l.Clock() < next {
		}
		return
	case next == never:
		sleep = never
	case left > 2*wakeEarly:
		sleep = left - wakeEarly
	}
	if sleep > 0 && (l.keepsPolling(now) || !l.ringsMaySleep()) {
		sleep = 0
	}
	if sleep == 0 && len(l.unread) > 0 && min(next-now, now-l.yielded) > yieldEvery {
		l.Yield()
	}
	ready := l.poller.wait(sleep)
	// A request that came while the loop was busy has waited half that time, on average.
	l.arrival, l.polled = (l.polled+now)/2, now
	if sleep > 0 {
		l.sleeps++
		l.polled = l.Clock()
		l.arrival = max(l.arrival, l.polled-l.wakeUp.typical)
	}
	served, woken := l.poller.serve(ready)
	if woken {
		if posted := l.tasks.collect(l.Clock()); sleep > 0 && posted > now {
			l.wakeUp.add(l.polled - posted)
		}
	}
	if served {
		l.noteActivity()
	}
}

func (l *Loop) keepsPolling(now time.Duration) bool {
	if l.inFlight > 0 {
		return now-l.active < busyPollTime
	}
	return l.busyPoller.poll(now-l.active < idlePollTime)
}

func (l *Loop) noteActivity() {
	l.active = l.now
	l.busyPoller.served()
}

// Arrival is the Clock at which the requests that made a descriptor ready probably
// came. It is for a Handler's Ready.
func (l *Loop) Arrival() time.Duration { return l.arrival }

// Now is the Clock at the last Advance.
func (l *Loop) Now() time.Duration { return l.now }

// WakeUpTime is how long this host typically takes to wake a sleeping thread.
func (l *Loop) WakeUpTime() time.Duration { return l.wakeUp.typical }

// HeldByHost says that the request which completes next has waited for the host's
// disk, for so long after the model was done with it. That is lateness. 0 takes it back.
func (l *Loop) HeldByHost(d time.Duration) { l.hostDelay = d }

// ReadOnly reports whether a stack or a drive is worn out beyond what trims can mend. Only
// the device's goroutine may call it.
func (l *Loop) ReadOnly() bool {
	switch dev := l.device.(type) {
	case interface{ ReadOnly() bool }:
		return dev.ReadOnly()
	case private.Owner[private.Drive]:
		return private.Of(dev).Writable() != nil
	}
	return false
}
