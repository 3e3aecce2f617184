package raid

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/wal"
)

const (
	kiB      = 1 << 10
	giB      = 1 << 30
	pageSize = 4 * kiB
)

var (
	quick = Speed{Read: 3.33 * giB, Write: 1.35 * giB, Latency: 60 * time.Microsecond}
	slow  = Speed{Read: 0.48 * giB, Write: 0.43 * giB, Latency: 120 * time.Microsecond}
)

// A fakeDrive has one link and a fixed latency.
type fakeDrive struct {
	*fakeStore
	// contents is what requests reach: the store, or a log's view of it.
	contents device.Store
	label    *fakeStore
	queue    *device.Queue
	Drive
	// slowdown multiplies all its times.
	slowdown float64
	// shuffle, if set, adds to each time and lets a request take effect at its end.
	shuffle *rand.Rand
	// unreadable pages fail until they are written.
	unreadable map[int64]bool
	writeErr   error
	// hostWait is how long each read waits for the host, which held is told.
	hostWait time.Duration
	held     func(time.Duration)

	linkFree device.Time
	ops      [device.WriteZeroes + 1]int
	fua      int
}

func (d *fakeDrive) Size() int64 { return d.Drive.Size }

func (d *fakeDrive) Extent(offset, limit int64) (int64, bool) {
	return d.contents.Extent(offset, limit)
}

func (d *fakeDrive) member() Member { return Member{d, labelStore{d.label}, d.Speed} }

// A wearGauge tells of a drive's wear-out, as the hooks of an emulated drive do.
type wearGauge struct {
	private.Drive
	drive *fakeDrive
}

func (w wearGauge) Writable() error {
	if errors.Is(w.drive.writeErr, device.ErrReadOnly) {
		return device.ErrReadOnly
	}
	return nil
}

type answer device.Request

func (a *answer) Fire() { a.Done((*device.Request)(a)) }

func (d *fakeDrive) Submit(r *device.Request) {
	if err := r.Check(d.Size()); err != nil {
		panic(err)
	}
	d.ops[r.Op]++
	if r.FUA {
		d.fua++
	}
	seconds := (&member{Member: d.member()}).work(r.Op, r.Length)
	d.linkFree = max(d.linkFree, d.queue.Now()).Add(time.Duration(seconds * d.slowdown * 1e9))
	end := d.linkFree.Add(time.Duration(float64(d.Speed.Latency) * d.slowdown))
	if d.shuffle != nil && d.shuffle.IntN(2) == 0 {
		d.queue.At(end.Add(time.Duration(d.shuffle.IntN(100_000))), device.EventFunc(func() {
			r.Err = d.apply(r)
			r.Done(r)
		}))
		return
	}
	if r.Err = d.apply(r); d.hostWait > 0 && r.Op == device.Read {
		d.queue.At(end.Add(d.hostWait), device.EventFunc(func() {
			d.held(d.hostWait)
			r.Done(r)
			d.held(0)
		}))
		return
	}
	d.queue.At(end, (*answer)(r))
}

func (d *fakeDrive) apply(r *device.Request) error {
	if r.Op == device.Flush {
		return nil
	}
	if r.Op != device.Read && d.writeErr != nil {
		return d.writeErr
	}
	for page := r.Offset / pageSize; len(d.unreadable) > 0 && page*pageSize < r.Offset+r.Length; page++ {
		if r.Op != device.Read {
			delete(d.unreadable, page)
		} else if d.unreadable[page] {
			for i := range r.Data {
				r.Data[i] = 0xEE
			}
			return device.ErrIO
		}
	}
	switch r.Op {
	case device.Read:
		return d.contents.Read(r.Data, r.Offset)
	case device.Write:
		return d.contents.Write(r.Data, r.Offset)
	}
	return d.contents.Zero(r.Offset, r.Length)
}

// tester is what testing.TB and rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A rig is an array with everything under it.
type rig struct {
	t tester
	*Array
	host *host
	// A bare array, as New makes, has neither of these.
	store, wal *fakeStore
	drives     []*fakeDrive
	options    Options
	// shuffle, if set, makes checkpoints take a while.
	shuffle *rand.Rand
	// While holdCheckpoints is set, a checkpoint that starts is left in heldCheckpoint.
	holdCheckpoints bool
	heldCheckpoint  func()
	// waits has what the array has reported of its requests' waits for the host.
	waits []time.Duration
}

func pool1(unit int64) []Drive {
	return []Drive{{150 * unit, quick}, {120 * unit, quick}, {100 * unit, quick}, {80 * unit, slow}, {60 * unit, slow}, {20 * unit, slow}}
}

func pool2(unit int64) []Drive {
	drives := append(equal(5, 894*unit), Drive{2969 * unit, quick})
	return append(drives, Drive{447 * unit, slow}, Drive{447 * unit, slow}, Drive{447 * unit, slow}, Drive{1740 * unit, slow})
}

func equal(n int, size int64) []Drive { return slices.Repeat([]Drive{{size, quick}}, n) }

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func unbuilt(t tester, shape Shape, drives []Drive, o Options) (*rig, *Plan) {
	t.Helper()
	plan, err := NewPlan(shape, drives)
	must(t, err)
	g := &rig{t: t, host: &host{pages: -1, free: 100 * giB}, options: o}
	for _, d := range drives {
		g.drives = append(g.drives, g.newDrive(d))
	}
	return g, plan
}

// newRig makes an array as an image has it.
func newRig(t tester, shape Shape, drives []Drive, o Options) *rig {
	t.Helper()
	g, plan := unbuilt(t, shape, drives, o)
	g.store, g.wal = newStore(g.host), newStore(g.host)
	q := new(device.Queue)
	r, err := g.openLog(q)
	must(t, err)
	for i, d := range g.drives {
		d.contents = store.Frozen{Store: r.log.Attach(target(i, 0), d.fakeStore)}
	}
	r.ID, r.Plan = "rig", *plan
	g.Array, err = create(q, r, g.plug(q), o)
	must(t, err)
	g.hostWaits.report = g.noteWait
	g.emptyLog()
	return g
}

func (g *rig) noteWait(d time.Duration) {
	if d > 0 {
		g.waits = append(g.waits, d)
	}
}

func newBareRig(t tester, shape Shape, drives []Drive) *rig {
	t.Helper()
	g, plan := unbuilt(t, shape, drives, Options{})
	q := new(device.Queue)
	var err error
	g.Array, err = New(q, plan, g.plug(q), Options{})
	must(t, err)
	return g
}

func (g *rig) newDrive(d Drive) *fakeDrive {
	s := newStore(g.host)
	return &fakeDrive{fakeStore: s, contents: s, label: newStore(g.host), Drive: d, slowdown: 1, unreadable: map[int64]bool{}}
}

func (g *rig) plug(q *device.Queue) []Member {
	members := make([]Member, len(g.drives))
	for i, d := range g.drives {
		if d != nil {
			d.queue, d.linkFree = q, 0
			members[i] = d.member()
		}
	}
	return members
}

func (g *rig) openLog(q *device.Queue) (records, error) {
	log, err := wal.Open(g.wal)
	if err != nil {
		return records{}, err
	}
	return records{store: log.Attach(recordsTarget, g.store), log: log}, log.Start(func(work, done func()) {
		switch {
		case g.holdCheckpoints:
			g.heldCheckpoint = func() { work(); done() }
		case g.shuffle != nil:
			delay := func() time.Duration { return time.Duration(g.shuffle.IntN(1 << (10 + g.shuffle.IntN(14)))) }
			q.After(delay(), device.EventFunc(func() { work(); q.After(delay(), device.EventFunc(done)) }))
		default:
			work()
			done()
		}
	})
}

func (g *rig) releaseCheckpoints() {
	g.holdCheckpoints = false
	g.heldCheckpoint()
}

// emptyLog brings the stores up to date, for a test that looks at them.
func (g *rig) emptyLog() {
	g.records.log.Wait(func(err error) { must(g.t, err) })
}

// reopen drops whatever is in flight, as a kill does, and opens the array again.
func (g *rig) reopen() error {
	g.host.pages, g.host.killed = -1, false
	return g.open()
}

func (g *rig) open() error {
	q := new(device.Queue)
	r, err := g.openLog(q)
	if err != nil {
		return err
	}
	list, err := roster(r.store)
	if err != nil {
		return err
	}
	for i, d := range g.drives {
		if d != nil && i < len(list) {
			d.contents = store.Frozen{Store: r.log.Attach(list[i].Target, d.fakeStore)}
		}
	}
	a, err := reopen(q, r, g.plug(q), g.options)
	if err == nil {
		shuffle := g.shuffle
		g.Array, g.shuffle, a.hostWaits.report = a, nil, g.noteWait
		r.log.Checkpoint()
		g.shuffle = shuffle
	}
	return err
}

// replace gives a failed member a drive full of rubbish.
func (g *rig) replace(i int) {
	g.t.Helper()
	d := g.newDrive(Drive{max(g.used(i), 1) * g.shape.Chunk, g.members[i].Speed})
	if d.Speed == (Speed{}) {
		d.Speed = quick
	}
	d.queue = g.queue
	if log := g.records.log; log != nil {
		target, label, err := arrayHooks{g.Array}.Successor(i)
		must(g.t, errors.Join(err, g.wal.Sync(), label(labelStore{d.label})))
		d.contents = store.Frozen{Store: log.Attach(target, d.fakeStore)}
	}
	for page := range min(d.Size()/pageSize, 512) {
		d.pages[page] = &[pageSize]byte{0xBA, 0xD0, 600: 0xBA}
	}
	g.drives[i] = d
	must(g.t, g.Replace(i, d.member()))
}

// do runs one request to its end, and no further.
func (g *rig) do(op device.Op, offset, length int64, data []byte) error {
	done := false
	r := &device.Request{Op: op, Offset: offset, Length: length, Data: data, Done: func(*device.Request) { done = true }}
	g.Submit(r)
	if done {
		g.t.Fatalf("%v was answered from within Submit", op)
	}
	for !done {
		if !g.queue.Step() {
			g.t.Fatalf("%v of %d at %d was never answered", op, length, offset)
		}
	}
	return r.Err
}

func (g *rig) read(offset, length int64) []byte {
	g.t.Helper()
	p := make([]byte, length)
	must(g.t, g.do(device.Read, offset, length, p))
	return p
}

func noise(seed byte, n int64) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

// fill writes the whole volume and gives its contents.
func (g *rig) fill() []byte {
	g.t.Helper()
	p := noise(1, g.Size())
	must(g.t, g.do(device.Write, 0, g.Size(), p))
	return p
}

func (g *rig) expect(want []byte) {
	g.t.Helper()
	got := g.read(0, g.Size())
	if !slices.Equal(got, want) {
		i := 0
		for got[i] == want[i] {
			i++
		}
		g.t.Fatalf("byte %d is %#x, want %#x", i, got[i], want[i])
	}
}

func (g *rig) scrubbed(repair bool) ScrubReport {
	g.t.Helper()
	must(g.t, g.Scrub(repair))
	g.queue.Run()
	return *g.Status().Scrub
}

// expectSound checks every stripe's parity, and that nothing is left in flight.
func (g *rig) expectSound() {
	g.t.Helper()
	if got, want := g.scrubbed(false), (ScrubReport{Checked: g.stripes, Stripes: g.stripes}); got != want {
		g.t.Fatalf("scrub found %+v", got)
	}
	if g.jobs != 0 || len(g.active) != 0 || g.buffered != 0 || len(g.journal.incomplete) != 0 {
		g.t.Fatalf("idle with %d jobs, %d ops, %d bytes, %d journal entries", g.jobs, len(g.active), g.buffered, len(g.journal.incomplete))
	}
	if p := g.migrator; p != nil && int64(len(p.free)) != g.records.Plan.Spare {
		g.t.Fatalf("%d slots are free, want %d", len(p.free), g.records.Plan.Spare)
	}
}

// traffic gives the members' requests of one kind since the last call.
func (g *rig) traffic(op device.Op) (n int) {
	for _, d := range g.drives {
		n += d.ops[op]
		d.ops[op] = 0
	}
	return n
}

// load runs n requests without data at a fixed depth, and gives their rate.
func (g *rig) load(n, depth int, next func(r *device.Request)) float64 {
	began, left, inFlight := g.queue.Now(), n, 0
	submit := func(r *device.Request) {
		if left > 0 {
			left--
			inFlight++
			next(r)
			g.Submit(r)
		}
	}
	done := func(r *device.Request) {
		must(g.t, r.Err)
		inFlight--
		submit(r)
	}
	for range depth {
		submit(&device.Request{Done: done})
	}
	for inFlight > 0 && g.queue.Step() {
	}
	return float64(n) / g.queue.Now().Sub(began).Seconds()
}
