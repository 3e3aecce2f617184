package nvmm

import (
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/idle"
)

// A bus is the DRAM's timing: latencies overlap, and data takes turns.
type bus struct {
	latency time.Duration
	// perByte is in nanoseconds.
	perByte float64
	free    device.Time
	gaps    idle.Gaps
}

func newBus(c Config) bus { return bus{latency: c.AccessTime, perByte: 1e9 / float64(c.Bandwidth)} }

// serve gives the end of a request that reaches the DRAM now.
func (b *bus) serve(now device.Time, r *device.Request) device.Time {
	if r.Op > device.Write {
		return now.Add(b.latency)
	}
	ready, transfer := now.Add(b.latency), time.Duration(math.Ceil(float64(r.Length)*b.perByte))
	if b.free < ready {
		b.gaps.Add(b.free, ready)
	} else if b.gaps.After(ready) {
		if end, ok := b.gaps.Take(ready, transfer); ok {
			return end
		}
	}
	b.free = max(b.free, ready).Add(transfer)
	return b.free
}

type dram struct {
	queue *device.Queue
	size  int64
	bus   bus
}

func (d *dram) Size() int64 { return d.size }

func (d *dram) Submit(r *device.Request) {
	if r.Err = checkBytes(r, d.size); r.Err != nil {
		d.queue.Complete(r, r.Err)
		return
	}
	d.queue.At(d.bus.serve(d.queue.Now(), r), (*reply)(r))
}

type reply device.Request

func (r *reply) Fire() { r.Done((*device.Request)(r)) }
