package sim

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// sideBySide is the least share of a run for which all jobs must be counted, if their
// totals are to stand for one load.
const sideBySide = 0.9

// A crew is the workers of a job file. It starts each in its turn.
type crew struct {
	q       *device.Queue
	dev     device.Device
	hooks   Hooks
	workers []*worker
	rows    []*row
	free    []*request

	// unfinished counts the workers of each section that have yet to end, and left all.
	unfinished map[int]int
	left       int
	err        error
	// origin is when the run started, and began when its counting did.
	origin, began device.Time
	counting      bool
}

// A row is what is reported as one job.
type row struct {
	workers []*worker
	tally   tally
}

func runJobs(ctx context.Context, q *device.Queue, dev device.Device, spec *load.Spec, hooks Hooks) (result.Run, error) {
	clones, warnings, err := spec.Clones(dev.Size())
	if err != nil {
		return result.Run{}, err
	}
	c := &crew{q: q, dev: dev, hooks: hooks, unfinished: map[int]int{}, left: len(clones), origin: q.Now()}
	for _, clone := range clones {
		if clone.Number == 0 || !clone.Grouped {
			c.rows = append(c.rows, &row{})
		}
		r := c.rows[len(c.rows)-1]
		w := &worker{Clone: clone, crew: c, row: r, step: (*worker).start, asleep: true}
		r.workers, c.workers = append(r.workers, w), append(c.workers, w)
		c.unfinished[clone.Section]++
	}
	if err := c.work(ctx); err != nil {
		return result.Run{}, err
	}
	if !c.counting {
		return result.Run{}, usage.Errorf("%s: every job ended within its ramp_time, which leaves nothing to count; set time_based, or a larger size", spec.Job)
	}
	hooks.End()
	return c.result(spec.Result(dev.Size()), warnings), nil
}

func (c *crew) work(ctx context.Context) error {
	c.schedule()
	var watch watchdog
	for step := 0; c.err == nil && c.left > 0; step++ {
		if step%checkEvery == 0 {
			var done float64
			watch.needsTime = false
			for _, w := range c.workers {
				done += w.progress()
				watch.needsTime = watch.needsTime || w.TimeBased && w.stream != nil
			}
			c.hooks.Progress(done / float64(len(c.workers)))
			c.err = watch.check(ctx, c.q.Now())
		}
		if c.err == nil && !c.q.Step() {
			c.err = errIdle
		}
	}
	return c.err
}

// schedule starts the workers that have no more to wait for than their delay.
func (c *crew) schedule() {
	waits := func(w *worker) bool {
		for _, section := range slices.Backward(w.After) { // The last is the likeliest.
			if c.unfinished[section] > 0 {
				return true
			}
		}
		return false
	}
	for _, w := range c.workers {
		if !w.scheduled && !waits(w) {
			w.scheduled = true
			w.sleepUntil(c.origin.Add(w.Delay))
		}
	}
}

func (c *crew) beginCounting() {
	if !c.counting {
		c.counting, c.began = true, c.q.Now()
		c.hooks.Begin()
	}
}

func (c *crew) finished(w *worker) {
	c.left--
	if w.ExitAll && !w.stopped {
		for _, other := range c.workers {
			if other.Group == w.Group {
				other.stop()
			}
		}
	}
	if c.unfinished[w.Section]--; c.unfinished[w.Section] == 0 {
		c.schedule()
	}
}

func (c *crew) request() *request {
	if n := len(c.free) - 1; n >= 0 {
		r := c.free[n]
		c.free = c.free[:n]
		return r
	}
	r := &request{}
	r.Done = func(*device.Request) { r.worker.complete(r) }
	return r
}

// span gives when the first of some workers began to be counted, for how long any
// was, and for how long all were.
func span(workers []*worker) (first device.Time, some, all time.Duration) {
	counted := slices.DeleteFunc(slices.Clone(workers), func(w *worker) bool { return !w.counting })
	if len(counted) == 0 {
		return 0, 0, 0
	}
	slices.SortFunc(counted, func(a, b *worker) int { return cmp.Compare(a.began, b.began) })
	covered, firstEnd := counted[0].began, device.Never
	for _, w := range counted {
		some += max(w.ended.Sub(max(w.began, covered)), 0)
		covered, firstEnd = max(covered, w.ended), min(firstEnd, w.ended)
	}
	return counted[0].began, some, max(firstEnd.Sub(counted[len(counted)-1].began), 0)
}

func (c *crew) result(whole result.Load, warnings []string) result.Run {
	var total tally
	var jobs []result.Job
	for _, r := range c.rows {
		w, n := r.workers[0], len(r.workers)
		name, l := w.Name, c.loadOf(r.workers)
		if l.Seed = whole.Seed; n > 1 {
			l.NumJobs = n
		} else if w.NumJobs > 1 {
			name = fmt.Sprint(name, ".", w.Number)
		}
		first, elapsed, _ := span(r.workers)
		job := r.tally.job(name, l, elapsed)
		job.StartSeconds = max(first.Sub(c.began), 0).Seconds()
		if !slices.ContainsFunc(r.workers, func(w *worker) bool { return w.counting }) {
			warnings = append(warnings, fmt.Sprintf("%s: job %q ended within its ramp_time or before its start, so none of it is counted", w.Where, w.Name))
		} else if elapsed == 0 && len(c.rows) > 1 {
			warnings = append(warnings, fmt.Sprintf("%s: the requests of job %q took no time on the drive's clock, so its IOPS is given as 0", w.Where, w.Name))
		}
		jobs = append(jobs, job)
		total.merge(&r.tally)
	}
	_, elapsed, together := span(c.workers)
	l := c.loadOf(c.workers)
	if float64(together) < sideBySide*float64(elapsed) {
		warnings = append(warnings, result.JobsInTurnWarning)
		l.Depth = 0
	} else if slices.ContainsFunc(c.workers, (*worker).Throttled) {
		l.Depth = 0
	}
	run := total.run(elapsed, slices.Compact(warnings))
	l.Job, l.Seed = whole.Job, whole.Seed
	run.Load, run.Jobs = l, jobs
	return run
}

// loadOf describes what some workers do together, as far as they are alike.
func (c *crew) loadOf(workers []*worker) result.Load {
	size := c.dev.Size()
	all, depth := workers[0].Result(size), 0
	start, end := size, int64(0)
	for _, w := range workers {
		l := w.Result(size)
		if l.RW != all.RW || l.ReadMix != all.ReadMix || l.Dist != all.Dist || l.SequentialPercent != all.SequentialPercent || l.Synced != all.Synced {
			all = result.Load{}
		} else if l.BlockSize != all.BlockSize {
			all.BlockSize = 0
		}
		depth, start, end = depth+l.Depth, min(start, w.Start), max(end, w.Start+w.Length)
	}
	all.Depth, all.Offset, all.Footprint = depth, start, float64(end-start)/float64(size)
	return all
}
