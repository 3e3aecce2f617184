package sim

import (
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/jobfile"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

// A worker runs one clone of a job, as do_io in fio's backend.c does. Where that
// loop would block, the worker notes what it waits for and which step comes next.
type worker struct {
	*load.Clone
	crew   *crew
	row    *row
	stream *load.Stream

	// step is taken once the worker is awake, blocker has completed, and at most
	// drainTo requests are in flight. It is nil when the job has ended.
	step     func(*worker)
	asleep   bool
	wakeAt   device.Time
	blocker  *request
	drainTo  int
	inFlight int
	// afterPause is the step that follows a pause of the length given.
	afterPause func(*worker)
	pause      time.Duration

	scheduled, counting, stopped bool
	started, began, ended        device.Time
	deadline                     device.Time

	// dir is that of the request about to be issued.
	dir jobfile.Direction
	// due is when each direction may issue again, in ns from epoch.
	epoch device.Time
	due   [jobfile.Directions]float64

	writes, completed, completedAtThink int64
	flushDue                            bool
}

// A request is one of a worker's, on its way through the device.
type request struct {
	device.Request
	outcome
	worker *worker
}

var ops = [...]device.Op{jobfile.Read: device.Read, jobfile.Write: device.Write, jobfile.Trim: device.Trim}

func (w *worker) now() device.Time { return w.crew.q.Now() }

func (w *worker) sleepUntil(t device.Time) {
	w.asleep, w.wakeAt = true, t
	w.crew.q.At(t, w)
}

// Fire ends a sleep, unless stop has ended it already.
func (w *worker) Fire() {
	if w.asleep && w.now() >= w.wakeAt {
		w.asleep = false
		w.advance()
	}
}

// stop makes the worker end as soon as its requests have, or never start.
func (w *worker) stop() {
	if w.stopped = true; w.asleep {
		w.scheduled = true
		w.sleepUntil(w.now())
	}
}

func (w *worker) advance() {
	for w.step != nil && !w.asleep && w.blocker == nil && w.inFlight <= w.drainTo && w.crew.err == nil {
		w.drainTo = math.MaxInt
		w.step(w)
	}
}

func (w *worker) start() {
	if w.stopped {
		w.finish()
		return
	}
	w.stream, w.step = w.Open(), (*worker).choose
	w.started, w.epoch, w.deadline = w.now(), w.now(), device.Never
	if w.Runtime > 0 {
		w.deadline = w.now().Add(w.Ramp + w.Runtime)
	}
	if w.Ramp == 0 {
		w.beginCounting()
	} else {
		w.crew.q.After(w.Ramp, device.EventFunc(w.beginCounting))
	}
}

// beginCounting ends the ramp. As in fio, the rate starts afresh too.
func (w *worker) beginCounting() {
	if w.step != nil {
		w.counting, w.began, w.epoch, w.due = true, w.now(), w.now(), [jobfile.Directions]float64{}
		w.crew.beginCounting()
	}
}

func (w *worker) over() bool { return w.stopped || w.now() >= w.deadline }

// choose decides what the next request does, and when.
func (w *worker) choose() {
	switch {
	case w.over() || w.stream.PassEnded():
		w.drainTo, w.step = 0, (*worker).endPass
	case w.flushDue:
		w.flush()
	default:
		if wait := w.throttle(w.stream.Direction()); wait > 0 {
			w.rest(wait, (*worker).issue)
		} else {
			w.issue()
		}
	}
}

// throttle sets the direction, and gives how long its rate makes it wait. A mixed
// job that is ahead of one rate turns to the other direction, as rate_ddir does.
func (w *worker) throttle(dir jobfile.Direction) time.Duration {
	elapsed := float64(w.now().Sub(w.epoch))
	if w.dir = dir; w.due[dir] <= elapsed {
		return 0
	}
	other := jobfile.Read + jobfile.Write - dir
	if w.Does[jobfile.Read] && w.Does[jobfile.Write] && w.ReadMix > 0 && w.ReadMix < 100 && w.due[other] < w.due[dir] {
		w.dir = other
	}
	return time.Duration(math.Ceil(min(w.due[w.dir]-elapsed, float64(trace.MaxSpan))))
}

// rest lets the queue run empty and only then sleeps, as fio does.
func (w *worker) rest(d time.Duration, then func(*worker)) {
	w.pause, w.afterPause, w.drainTo, w.step = d, then, 0, (*worker).sleep
}

func (w *worker) sleep() {
	until := min(w.now().Add(w.pause), w.deadline)
	if until.Sub(w.crew.origin) >= trace.MaxSpan {
		w.crew.err = usage.Errorf("%s: job %q would last longer than the limit of %s; give it a runtime", w.Where, w.Name, units.Seconds(trace.MaxSpan.Seconds()))
	} else if w.step = w.afterPause; !w.over() {
		w.sleepUntil(until)
	}
}

func (w *worker) issue() {
	if w.step = (*worker).choose; w.over() {
		return
	}
	offset, length := w.stream.Next(w.dir)
	r := w.submit(ops[w.dir], offset, length)
	w.due[w.dir] += w.stream.Interval(w.dir, length)
	if w.dir == jobfile.Write {
		w.writes++
		w.flushDue = w.Fsync > 0 && w.writes%w.Fsync == 0 || w.Fdatasync > 0 && w.writes%w.Fdatasync == 0
	}
	if w.dir == jobfile.Trim && w.BlockingTrims {
		w.blocker = r
	} else if w.inFlight == w.Depth {
		w.drainTo = w.Refill
	}
	if w.Think > 0 {
		w.step = (*worker).think
	}
}

func (w *worker) think() {
	if w.step = (*worker).choose; w.completed >= w.completedAtThink+w.ThinkBlocks {
		w.completedAtThink = w.completed
		w.rest(w.Think, (*worker).choose)
	}
}

func (w *worker) flush() { w.flushDue, w.blocker = false, w.submit(device.Flush, 0, 0) }

func (w *worker) endPass() {
	if w.step = (*worker).nextPass; w.EndFlush {
		w.flush()
	}
}

func (w *worker) nextPass() {
	if w.step = (*worker).choose; w.over() || !w.stream.NextPass() {
		w.finish()
	}
}

func (w *worker) finish() {
	w.step, w.stream, w.ended = nil, nil, w.now()
	w.crew.finished(w)
}

func (w *worker) submit(op device.Op, offset, length int64) *request {
	r := w.crew.request()
	r.worker, r.outcome = w, outcome{op: op, offset: offset, bytes: length, start: w.now()}
	r.Op, r.FUA, r.Offset, r.Length, r.Err = op, w.FUA && op == device.Write, offset, length, nil
	w.inFlight++
	w.crew.dev.Submit(&r.Request)
	return r
}

func (w *worker) complete(r *request) {
	if r.failure = r.Err; w.counting {
		w.row.tally.record(&r.outcome, w.now(), w.crew.began, w.crew.hooks.Log)
	}
	if r.op != device.Flush {
		w.completed++
	}
	if w.inFlight--; w.blocker == r {
		w.blocker = nil
	}
	w.crew.free = append(w.crew.free, r)
	w.advance()
}

// progress is the share of its work that the worker has done.
func (w *worker) progress() float64 {
	switch {
	case w.step == nil:
		return 1
	case w.stream == nil:
		return 0
	}
	return max(w.stream.Done(), float64(w.now().Sub(w.started))/float64(w.deadline.Sub(w.started)))
}
