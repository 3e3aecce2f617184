package measure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/cuckoo"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// Where a cuckoo table puts a new key.
const (
	PlaceEmptier = "emptier"
	PlaceFirst   = "first"
)

const (
	// CuckooFootprint is the table's room unless the load gives one. Filling
	// takes about as many requests as the table has keys.
	CuckooFootprint = 8 * units.MiB
	// FillDepth is the least depth at which a table is filled.
	FillDepth = 64
	// logShare and maxDefaultLog size the log unless the user does, and
	// maxLog bounds it, as a commit holds all the buckets that it touches.
	logShare      = 32
	maxDefaultLog = 4 * units.MiB
	maxLog        = 64 * units.MiB
	// maxKeys bounds the checker's memory, of 4 bytes a key.
	maxKeys = 1 << 28
)

// Cuckoo is a blocked cuckoo table as a load. Its Spec gives the bucket's size,
// the operations in flight, the share of GETs, their spread over the keys, the
// table's room and the number of operations.
type Cuckoo struct {
	Spec load.Spec
	Span Span
	// LogSize is chosen from the table's room if it is 0.
	ItemSize, LogSize int64
	LoadFactor        float64
	// Inserts is the fraction of PUTs that bring a new key.
	Inserts   float64
	Placement string
}

// ErrCorrupt comes with the result of a table that lost or changed a value.
var ErrCorrupt = errors.New("the target did not give back what was written")

func (c *Cuckoo) layout(size int64) (cuckoo.Layout, error) {
	if c.Spec.Footprint == (load.Footprint{}) {
		c.Spec.Footprint.Bytes = min(CuckooFootprint, size)
	}
	if c.Spec.Footprint.Bytes > size {
		return cuckoo.Layout{}, fmt.Errorf("--footprint %v is larger than the target's %s", c.Spec.Footprint, units.ExactSize(size))
	}
	room := c.Spec.FootprintBytes(size)
	l, err := cuckoo.Plan(room, c.Spec.BlockSize, c.ItemSize, cmp.Or(c.LogSize, min(room/logShare, maxDefaultLog)))
	switch {
	case c.LogSize > maxLog:
		err = fmt.Errorf("--log-size is more than the limit of %s", units.ExactSize(maxLog))
	case err != nil:
		err = fmt.Errorf("no cuckoo table fits --bs, --item-size, --log-size and --footprint: %w", err)
	case l.Buckets*l.Items() > maxKeys:
		err = fmt.Errorf("the table would hold more than the limit of %s keys; lower --footprint", units.Count(maxKeys))
	case l.LogBlocks*l.Items()*l.BlockSize > units.GiB:
		err = fmt.Errorf("a commit would hold more than the limit of 1GiB of buckets; lower --log-size or --bs")
	}
	return l, err
}

// Run fills a table at the start of t, gives it the load, and then reads it all
// back. It tells progress what it is about to do.
func (c *Cuckoo) Run(ctx context.Context, t *target.Target, progress func(string)) (result.Run, error) {
	layout, err := c.layout(t.Size())
	if err != nil {
		return result.Run{}, usage.Wrap(err)
	}
	if err := t.Check(layout.BlockSize, c.Spec.Depth); err != nil {
		return result.Run{}, err
	}
	var w *observer
	var run result.Run
	report, err := c.exercise(ctx, t, layout, progress, func() (_ *tally, err error) {
		if w, err = newObserver(ctx, t); err != nil {
			return nil, err
		}
		return w.tally, nil
	}, func() { run = w.end(ctx, c.Spec.Result(t.Size())) })
	if err != nil {
		return result.Run{}, fmt.Errorf("%s: %w", t.Name, err)
	}
	run.Load.RW, run.Cuckoo = result.RWCuckoo, &report
	if report.FinalLoadFactor >= cuckoo.MaxLoad && c.Inserts > 0 && report.Puts > 0 {
		warn(&run, "the table reached a load factor of %g, after which every PUT was an update; raise --footprint", cuckoo.MaxLoad)
	}
	if report.Puts > 0 && report.Commits < 4 {
		warn(&run, "the log was committed only %d times, the last when part full, so the blocks per PUT read high; run longer or lower --log-size", report.Commits)
	}
	if report.LostKeys+report.WrongValues > 0 {
		return run, fmt.Errorf("%w: %d keys are lost and %d values were wrong", ErrCorrupt, report.LostKeys, report.WrongValues)
	}
	return run, nil
}

// exercise calls begin and end around the counted operations.
func (c *Cuckoo) exercise(ctx context.Context, drive target.Drive, layout cuckoo.Layout, progress func(string),
	begin func() (*tally, error), end func(),
) (report result.Cuckoo, err error) {
	d := &meteredDrive{Drive: drive, ctx: ctx}
	keys := max(int64(math.Ceil(c.LoadFactor*float64(layout.Buckets*layout.Items()))), 1)
	progress(fmt.Sprintf("filling a cuckoo table of %s with %s keys", units.Size(layout.Size()), units.Count(keys)))
	table, err := cuckoo.Format(d, layout)
	if err != nil {
		return report, err
	}
	table.PreferFirst = c.Placement == PlaceFirst
	s := newCheckedTable(table, d, c.Spec.Seed)
	if err := s.fill(keys, max(c.Spec.Depth, FillDepth)); err != nil {
		return report, err
	}

	progress("running the load")
	overKeys := c.Spec // A block stands for a key.
	overKeys.Footprint = load.Footprint{}
	source, err := overKeys.Loop(keys * c.Spec.BlockSize)
	if err != nil {
		return report, err
	}
	defer source.Close()
	ops := operations{source: source, unit: c.Spec.BlockSize, inserts: c.Inserts}
	if err := s.serve(&ops, c.Spec.Depth, c.Spec.Warmup, 0); err != nil {
		return report, err
	}
	if d.tally, err = begin(); err != nil {
		return report, err
	}
	table.Counts = cuckoo.Counts{}
	d.tally.begin(d.Clock(), d.Idle())
	if err := s.serve(&ops, c.Spec.Depth, cmp.Or(c.Spec.IOs, math.MaxInt64), c.Span.Runtime); err != nil {
		return report, err
	}
	d.tally.ended = d.Clock()
	d.tally.drain(d.tally.ended, d.Idle())
	report = s.report(keys, d.tally.driveTime(d.tally.full))
	report.Placement = c.Placement
	end()

	progress("reading the table back")
	d.tally = nil
	report.LostKeys, err = s.verifyAll()
	report.WrongValues = s.wrong
	return report, err
}

// meteredDrive adapts a target.Drive to cuckoo.Drive, and times the table's
// requests.
type meteredDrive struct {
	target.Drive
	ctx            context.Context
	tally          *tally
	spare          []*timedRequest
	lastCompletion time.Duration
}

// A timedRequest replaces a request's Done with done while it is in flight, to
// record its latency before calling the original.
type timedRequest struct {
	began          time.Duration
	original, done func(*device.Request)
}

func (m *meteredDrive) Submit(r *device.Request) {
	if len(m.spare) == 0 {
		s := new(timedRequest)
		s.done = func(r *device.Request) {
			if m.lastCompletion = m.Now(); m.tally != nil {
				m.tally.record(r.Op, r.Length, s.began, m.lastCompletion, r.Err)
			}
			m.spare, r.Done = append(m.spare, s), s.original
			r.Done(r)
		}
		m.spare = append(m.spare, s)
	}
	s := m.spare[len(m.spare)-1]
	m.spare = m.spare[:len(m.spare)-1]
	s.began, s.original, r.Done = m.Clock(), r.Done, s.done
	m.lastCompletion = max(m.lastCompletion, s.began)
	m.Drive.Submit(r)
}

func (m *meteredDrive) Wait() error {
	switch {
	case m.ctx.Err() != nil:
		return ErrInterrupted
	case m.Now()-m.lastCompletion > stallTimeout:
		return fmt.Errorf("no request has had an answer for %v", stallTimeout)
	}
	return m.Poll(maxPollWait)
}
