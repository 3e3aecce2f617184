package aging

import (
	"context"
	"time"

	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
)

const (
	// A slice ends at the first step after sliceTime. A step writes at most 1,024
	// units.
	sliceTime   = 60 * time.Microsecond
	reportEvery = 100 * time.Millisecond
)

// Hooks join a run to its surroundings. Either may be nil.
type Hooks struct {
	// Do runs f where it may touch the drive, and waits for it.
	Do func(f func()) error
	// Progress is told the share done, about ten times a second and outside Do.
	// An error ends the run.
	Progress func(done float64) error
}

// A run is one Plan being carried out on one drive.
type run struct {
	Plan
	hooks Hooks
	ager  private.Ager
	feed  *feed

	size, superblocks, perSuperblock int64
	// life is about the sum of erase counts at which the drive wears out.
	life, endurance int64
	hasLeveller     bool
	// The run stops when the sum of erase counts or its own bytes reach these.
	untilErases, untilBytes int64

	start, now private.Reading
	// own is what the run has written or predicted, apart from a live host's writes.
	own   hostWrites
	batch *batch
	// taken is how many of batch's units have been written.
	taken    int
	skipped  skipped
	warnings []string
	// scored says that the drive picks victims by a capacity-variant policy.
	scored bool
	// variant says that trims revive the drive once it is worn out.
	variant bool

	pace          pace
	sampleBuffers [][]private.Slot
	trends        trends
	trapped       []bool
	phases        []float64
	groupedFailed bool
	reported      time.Time
}

// hostWrites counts write requests, and their bytes and mapping units.
type hostWrites struct{ requests, bytes, units int64 }

// Run ages d until the plan's goal, or until d wears out. Whenever it returns, the
// drive is sound and has the wear of the work that was done.
func Run(ctx context.Context, d *ftl.Drive, plan Plan, hooks Hooks) (Outcome, error) {
	if err := plan.Validate(); err != nil {
		return Outcome{}, err
	}
	if hooks.Do == nil {
		hooks.Do = func(f func()) error { f(); return nil }
	}
	r := &run{Plan: plan, hooks: hooks, pace: pace{factor: plan.Factor}, reported: time.Now()}
	var err error
	if stopped := hooks.Do(func() { err = r.begin(d) }); stopped != nil {
		return Outcome{}, stopped
	} else if err != nil {
		return Outcome{}, err
	}
	defer func() { _ = hooks.Do(r.ager.Close) }() // A drive that has stopped needs no closing.

	r.trends = make(trends, r.superblocks)
	source, err := r.Load.Loop(r.size)
	if err != nil {
		return Outcome{}, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	unit, _ := r.ager.Sizes()
	r.feed = startFeed(ctx, source, unit)
	for err == nil && !r.finished() {
		err = r.advance(ctx)
	}
	return r.outcome(err == nil), err
}

func (r *run) begin(d *ftl.Drive) (err error) {
	if r.ager, err = private.Of(d).Ager(); err != nil {
		return err
	}
	c := d.Config()
	r.size, r.superblocks = d.Size(), c.Superblocks()
	r.endurance, r.hasLeveller = c.Wear.Endurance, c.WearLeveling != "none"
	r.life = r.superblocks * r.endurance
	_, r.perSuperblock = r.ager.Sizes()
	r.untilErases, r.untilBytes = r.Goal.limits(r.superblocks, r.size)
	// With the drive's history in the seed, a second run does not write the first
	// one's addresses again, which would free whole superblocks at no cost.
	r.Load.Seed += c.Seed + uint64(d.Counts().HostWrites+1)<<20
	// Predictions take a slot's rate of collection to be steady, and the victim
	// score makes it follow the wear that they would add.
	r.variant = c.Policy != nil
	if r.scored = c.GC == "score"; r.scored && r.Factor == Auto {
		r.Factor = 1
	}
	r.ager.Footprint(r.Load.KnownFootprint(r.size))
	r.ager.Read(&r.start)
	r.now = r.start
	return nil
}

func (r *run) finished() bool {
	return r.now.WornOut || r.now.Crowded || r.now.Erases >= r.untilErases || r.own.bytes >= r.untilBytes
}

// advance simulates one window, and jumps as far as that allows.
func (r *run) advance(ctx context.Context) error {
	if r.Factor == 1 {
		return r.simulate(ctx, func() bool { return false })
	}
	w, err := r.observe(ctx)
	if err != nil || r.finished() {
		return err
	}
	if !r.hasLeveller {
		r.life = w.last.Erases + w.activeErasesLeft(r.endurance)
	}
	w.trappedCollected = w.collectedOf(r.trapped)
	r.trends.learn(w)
	r.trapped = r.trends.trapped(w)
	switch erases := r.pace.next(r.summarize(w)); {
	case erases > 0:
		return r.jump(ctx, w, erases)
	case len(r.pace.history) == 0:
		clear(r.trends) // The data's layout was still changing.
	}
	return nil
}

// inSlices calls step on the drive, in slices of sliceTime, until it reports false
// or the run is finished.
func (r *run) inSlices(ctx context.Context, step func() bool) error {
	more := true
	slice := func() {
		r.ager.Read(&r.now)
		for began := time.Now(); more && time.Since(began) < sliceTime; {
			more = !r.finished() && step()
			r.ager.Read(&r.now)
		}
	}
	for more {
		if err := r.hooks.Do(slice); err != nil {
			return err
		}
		if err := r.report(ctx); err != nil {
			return err
		}
	}
	return nil
}

// simulate writes the load until enough reports true.
func (r *run) simulate(ctx context.Context, enough func() bool) error {
	for !r.finished() && !enough() {
		if r.batch == nil || r.taken == len(r.batch.units) {
			if err := r.nextBatch(ctx); err != nil {
				return err
			}
		}
		if err := r.inSlices(ctx, func() bool { return !enough() && r.write() }); err != nil {
			return err
		}
	}
	return nil
}

// write takes one step through the batch, and reports whether any of it is left.
func (r *run) write() bool {
	b := r.batch
	requests, bytes := b.upTo(r.taken)
	end := b.unitsFor(bytes + r.untilBytes - r.own.bytes)
	if n := r.ager.Write(b.units[r.taken:end]); n > 0 {
		r.taken += n
		requestsAfter, bytesAfter := b.upTo(r.taken)
		r.credit(hostWrites{requestsAfter - requests, bytesAfter - bytes, int64(n)}, private.Flow{})
	}
	return r.taken < len(b.units)
}

func (r *run) credit(t hostWrites, predicted private.Flow) {
	r.ager.Credit(t.requests, t.bytes, predicted)
	r.own = hostWrites{r.own.requests + t.requests, r.own.bytes + t.bytes, r.own.units + t.units}
}

func (r *run) nextBatch(ctx context.Context) error {
	if r.batch != nil {
		r.feed.empty <- r.batch
	}
	for r.batch, r.taken = nil, 0; ; {
		select {
		case r.batch = <-r.feed.full:
			r.skipped, r.warnings = r.batch.skipped, r.batch.warnings
			return r.batch.err
		case <-time.After(reportEvery): // The trace comes from a slow pipe.
			if err := r.report(ctx); err != nil {
				return err
			}
		}
	}
}

func (r *run) report(ctx context.Context) error {
	if err := ctx.Err(); err != nil || r.hooks.Progress == nil || time.Since(r.reported) < reportEvery {
		return err
	}
	r.reported = time.Now()
	return r.hooks.Progress(r.done())
}

// done is the share of the run's time that has passed, which goes by the flash
// writes that are simulated.
func (r *run) done() float64 {
	now, start := r.now.Written, r.start.Written
	written := float64(now.Host+now.GC+now.Levelling-start.Host-start.GC-start.Levelling) / float64(r.perSuperblock)
	predicted := float64(r.now.Predicted - r.start.Predicted)
	simulated := max(written-predicted, float64(r.now.Erases-r.start.Erases)-predicted, 1)
	left := r.erasesLeft(float64(r.own.bytes) / (simulated + predicted))
	return simulated / (simulated + r.pace.toSimulate(simulated, predicted, left))
}

// erasesLeft estimates the erases to the goal.
func (r *run) erasesLeft(bytesPerErase float64) float64 {
	left := float64(min(r.untilErases, max(r.life, r.now.Erases+r.superblocks)) - r.now.Erases)
	return max(0, min(left, float64(r.untilBytes-r.own.bytes)/max(bytesPerErase, 1)))
}

func (r *run) outcome(complete bool) Outcome {
	o := Outcome{Erases: r.now.Erases - r.start.Erases, Predicted: r.now.Predicted - r.start.Predicted, Warnings: r.warnings}
	if r.skipped.trims {
		o.warn("left out the load's trims, because aging never unmaps data; write amplification may be higher than with them")
	}
	if r.skipped.reads {
		o.warn("left out the load's reads; only its writes age the drive")
	}
	if r.groupedFailed {
		o.warn("wear was not skew-normal, or the leveller was at work, so some or all of it was predicted block by block")
	}
	if r.scored && o.Predicted > 0 {
		o.warn("predictions miss how wear focusing picks its victims, so capacity and write amplification may be off by 25%% or more; --af auto simulates such a drive in full")
	}
	mean := float64(r.now.Erases) / float64(r.superblocks)
	switch {
	case !complete:
	case r.start.WornOut:
		o.warn("the drive was worn out already, and is unchanged")
	case r.start.Erases >= r.untilErases:
		o.warn("the mean erase count was %.1f already, so the drive is unchanged; cycles count from when it was new", mean)
	case r.now.Crowded:
		o.warn("stopped at a mean erase count of %.1f, because with more wear the drive's capacity would fall below the data on it; trim some to age it further", mean)
	case r.now.WornOut && r.Goal.Kind != WornOut:
		now := "it is read-only now"
		if r.variant {
			now = "it refuses writes until it is trimmed"
		}
		o.warn("the drive wore out before %v, at a mean erase count of %.1f and after %s of this run's writes; %s",
			r.Goal, mean, units.Size(r.own.bytes), now)
	case o.Erases > 0 && o.Factor() < 0.75*r.Factor:
		o.warn("the run came to a factor of %.1f, not %v, because nothing is predicted while the load is still changing how the data lies on flash", o.Factor(), r.Factor)
	}
	return o
}
