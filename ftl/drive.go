package ftl

import (
	"fmt"
	"math/rand/v2"
	"time"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/internal/base/private"
)

var errWornOut = fmt.Errorf("%w: the drive is worn out", device.ErrReadOnly)

// A Drive is an SSD. A request's contents reach the store, or come from it, when
// it is submitted (but see hostio.go); the rest of its way through the drive decides only when it
// completes.
type Drive struct {
	hooks
	queue  *device.Queue
	store  device.Store
	mapper *mapper
	media  *flash.Media
	// cache is nil if the whole map is in the controller's memory.
	cache *mapCache
	// startTime is the queue's time at which the drive's age was 0.
	startTime device.Time

	link       link
	buffer     buffer
	background background
	faults     Faults
	stall      stall
	failing    failingReads
	random     *rand.Rand
	// waiting holds the writes that wait for a buffer slot or for free flash.
	waiting commandList
	fence   fence
	host    hostIO

	commands objectPool[command]
	reads    objectPool[pageRead]
	programs objectPool[program]
	erases   objectPool[eraseOp]
}

// New makes an empty drive whose events go on queue. With a nil store it keeps
// no contents, and reads give zeros.
func New(queue *device.Queue, c Config, store device.Store) (*Drive, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	media, err := flash.New(queue, c.Flash)
	if err != nil {
		return nil, err
	}
	d := &Drive{
		queue: queue, store: store, media: media, startTime: queue.Now(),
		link: newLink(c.Host), random: rand.New(rand.NewPCG(c.Seed, fallbackStream)),
	}
	private.Set[private.Drive](&d.hooks, driveHooks{d})
	d.mapper = newMapper(c, d.age)
	d.host.store, _ = store.(private.Background)
	d.stall.queue = queue
	d.initBuffer()
	d.cache = newMapCache(d.mapper, segmentSize(c)/entrySize)
	return d, nil
}

// age is how long the drive has run, on its own clock. It never falls.
func (d *Drive) age() time.Duration { return d.queue.Latest().Sub(d.startTime) }

// Size is the exported size in bytes.
func (d *Drive) Size() int64 { return d.mapper.size }

// Submit starts a request.
func (d *Drive) Submit(r *device.Request) {
	if d.fence.active() && d.fence.holds(r) {
		return
	}
	c := d.commands.get()
	*c = command{drive: d, request: r, epoch: d.fence.epoch}
	if err := d.accept(c); err != nil {
		d.commands.put(c)
		d.queue.Complete(r, err)
		return
	}
	r.Err = nil
	d.fence.inFlight++
	if d.stall.left() > 0 || d.stall.waiting.first != nil {
		c.stage = stalled
		d.stall.hold(c)
		return
	}
	d.enter(c)
}

// enter sends c over the host link.
func (d *Drive) enter(c *command) {
	if start := d.link.arrive(d.queue.Now(), c.request); start > d.queue.Now() {
		d.queue.At(start, c)
		return
	}
	c.advance()
}

// accept checks c's request and applies it to the contents.
func (d *Drive) accept(c *command) error {
	r := c.request
	switch err := r.Check(d.Size()); {
	case err != nil || r.Op == device.Flush:
		return err
	case r.Op != device.Read:
		return d.acceptChange(c)
	case d.store == nil:
		clear(r.Data)
	case len(r.Data) > 0:
		return d.applyContents(c)
	}
	return nil
}

// Extent tells holes, which are neither mapped nor hold contents, from the rest.
func (d *Drive) Extent(offset, limit int64) (length int64, hole bool) {
	const mostUnits = 1 << 16 // bounds the time that one call takes
	m := d.mapper
	s := m.touched(offset, min(limit, mostUnits*m.unit))
	hole = m.l2p[s.first] == 0
	end := s.first + 1
	for end < s.end && hole == (m.l2p[end] == 0) {
		end++
	}
	length = min(limit, int64(end)*m.unit-offset)
	if hole && d.store != nil {
		return d.stored(offset, length) // A write may still be waiting for flash.
	}
	return length, hole
}

// objectPool keeps objects for reuse, so that a request allocates nothing.
type objectPool[T any] struct{ idle []*T }

func (s *objectPool[T]) get() *T {
	n := len(s.idle) - 1
	if n < 0 {
		return new(T)
	}
	v := s.idle[n]
	s.idle = s.idle[:n]
	return v
}

func (s *objectPool[T]) put(v *T) { s.idle = append(s.idle, v) }
