package flash

import (
	"time"

	"flashemu/device"
)

// Media is the dies and channels of one drive.
type Media struct {
	queue    *device.Queue
	timing   Timing
	features Features
	// byteTime is how many nanoseconds a byte holds the channel.
	byteTime float64
	// loadCommands is how long the commands of one program hold the bus.
	loadCommands time.Duration
	// readPriority is the priority of a read's command on a bus.
	readPriority int
	dies         []die
	arrivals     uint64
}

// New makes idle flash whose events go on queue.
func New(queue *device.Queue, c Config) (*Media, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	m := &Media{
		queue: queue, timing: c.Timing, features: c.Features,
		byteTime:     1e9 / float64(c.Timing.ChannelBandwidth),
		loadCommands: c.Timing.Command,
		dies:         make([]die, c.Geometry.Dies()),
	}
	if c.Features.MultiPlane {
		m.loadCommands *= time.Duration(c.Geometry.PlanesPerDie)
	}
	if c.Features.DataFirst {
		m.readPriority = lateCommandPriority
	}
	lanes := 1
	if c.Features.IndependentPlanes {
		lanes = c.Geometry.PlanesPerDie
	}
	for i := range m.dies {
		d := &m.dies[i]
		*d = die{media: m, lanes: make([]lane, lanes), slow: 1}
		if i >= c.Geometry.Channels {
			first := &m.dies[i%c.Geometry.Channels]
			d.data, d.commands = first.data, first.commands
			continue
		}
		d.data = &bus{queue: queue}
		d.commands = d.data
		if c.Features.CommandBus {
			d.commands = &bus{queue: queue}
		}
	}
	return m, nil
}

// Submit queues op on its die. op.Done fires from a later event.
func (m *Media) Submit(op *Op) {
	d := &m.dies[op.Die]
	m.arrivals++
	op.die, op.arrival, op.stage, op.suspends = d, m.arrivals, waiting, 0
	if d.changed > m.queue.Now() { // op is backdated to before the die was as it is.
		m.queue.At(d.changed, (*step)(op))
		return
	}
	if op.Kind != Read {
		d.writes.push(op)
		d.dispatch()
		return
	}
	op.lane = &d.lanes[0]
	if len(d.lanes) > 1 {
		op.lane = &d.lanes[op.Plane]
	}
	if m.features.Overlap {
		d.commands.request(op, announcing, m.timing.Command, 0)
		return
	}
	d.queueRead(op)
}

// Slow makes a die take factor times as long to sense, program and erase, from
// its next operation on. A factor of 1 restores its speed.
func (m *Media) Slow(die int, factor float64) { m.dies[die].slow = factor }

func (m *Media) transferTime(bytes int64) time.Duration {
	return time.Duration(float64(bytes)*m.byteTime + 0.5)
}
