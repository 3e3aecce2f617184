package main

import (
	"context"
	"errors"
	"time"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/profile"
	"flashemu/internal/workload/load"
)

// A life is one drive under one load, from new to worn out.
type life []lifeSample

// A lifeSample is the drive at some age. Rates cover a stretch on the clock.
type lifeSample struct {
	// written is in drive writes, and capacity a share of the size.
	written, capacity float64
	// readRate is in bytes a second, and retries are for each page read.
	readRate, retries float64
	amplification     float64
	degraded          bool
}

// A lifeHost gives one stream of requests to a drive: the writes alone, with no
// clock, to age it, and now and then all of them, one at a time, to measure it. So
// the blocks that are hot in the one are hot in the other.
type lifeHost struct {
	queue  device.Queue
	drive  *ftl.Drive
	ager   private.Ager
	source load.Source
	batch  [256]load.Access
	units  []uint32
}

// liveOut writes the load's footprint once, and then runs the load until the drive
// is worn out. It takes a sample after each so many drive writes. With stale, the
// rest of the drive is full of data that nobody has trimmed.
func liveOut(ctx context.Context, choice profile.Choice, spec load.Spec, step float64, stale bool) (life, error) {
	h, err := newLifeHost(ctx, choice, spec, stale)
	if err != nil {
		return nil, err
	}
	defer h.source.Close()
	size := h.drive.Size()
	var samples life
	// The first sample comes once collection is under way,.
	for next := 2 * size; ctx.Err() == nil; next += int64(step * float64(size)) {
		for h.drive.Counts().HostBytesWritten < next {
			if alive, err := h.age(); !alive || err != nil {
				return append(samples, h.describe(lifeSample{})), err
			}
		}
		switch sample, err := h.measure(size / 4 / spec.BlockSize); {
		case err == nil:
			samples = append(samples, h.describe(sample))
		case !h.drive.Stats().WornOut:
			return nil, err
		}
	}
	return nil, ctx.Err()
}

func newLifeHost(ctx context.Context, choice profile.Choice, spec load.Spec, stale bool) (*lifeHost, error) {
	h := new(lifeHost)
	p, err := profile.Load(choice)
	if err == nil {
		p.Drive.Seed = spec.Seed
		h.drive, err = ftl.New(&h.queue, p.Drive, nil)
	}
	if err == nil && stale {
		err = h.drive.Steady(ctx, nil)
	}
	if err == nil {
		h.ager, err = private.Of(h.drive).Ager()
	}
	if err != nil {
		return nil, err
	}
	footprint := spec.FootprintBytes(h.drive.Size())
	h.ager.Footprint(footprint)
	h.add(0, footprint)
	h.flush()
	h.source, err = spec.Loop(h.drive.Size())
	return h, err
}

func (h *lifeHost) add(offset, length int64) {
	unit, _ := h.ager.Sizes()
	for u := offset / unit; u*unit < offset+length; u++ {
		h.units = append(h.units, uint32(u))
	}
}

// flush writes the units that were added, and reports whether the drive lives.
func (h *lifeHost) flush() bool {
	unit, _ := h.ager.Sizes()
	var now private.Reading
	for left := h.units; len(left) > 0 && !now.WornOut; h.ager.Read(&now) {
		n := h.ager.Write(left)
		h.ager.Credit(0, int64(n)*unit, private.Flow{})
		left = left[n:]
	}
	h.units = h.units[:0]
	return !now.WornOut
}

func (h *lifeHost) age() (alive bool, err error) {
	n, err := h.source.Read(h.batch[:])
	for _, a := range h.batch[:n] {
		if a.Op == device.Write {
			h.add(a.Offset, a.Length)
		}
	}
	return h.flush(), err
}

func (h *lifeHost) measure(requests int64) (lifeSample, error) {
	before, began := h.drive.Counts(), h.queue.Now()
	for range requests {
		if _, err := h.source.Read(h.batch[:1]); err != nil {
			return lifeSample{}, err
		}
		a, done := h.batch[0], false
		r := device.Request{Op: a.Op, Offset: a.Offset, Length: a.Length, Done: func(*device.Request) { done = true }}
		for h.drive.Submit(&r); !done; {
			if !h.queue.Step() {
				return lifeSample{}, errors.New("the drive went idle with a request in flight")
			}
		}
		if r.Err != nil {
			return lifeSample{}, r.Err
		}
	}
	after, took := h.drive.Counts(), h.queue.Now().Sub(began)
	return lifeSample{
		readRate: float64(after.HostBytesRead-before.HostBytesRead) * float64(time.Second) / float64(took),
		retries:  float64(after.ReadRetries-before.ReadRetries) / float64(after.FlashReads-before.FlashReads),
	}, nil
}

func (h *lifeHost) describe(s lifeSample) lifeSample {
	stats, size := h.drive.Stats(), float64(h.drive.Size())
	by := stats.FlashBytes
	s.written, s.capacity = float64(stats.HostBytesWritten)/size, float64(stats.Capacity)/size
	s.amplification = float64(by.Host+by.GC+by.Levelling+by.Metadata) / float64(stats.HostBytesWritten)
	s.degraded = stats.Variance != nil && stats.Variance.Degraded != ""
	return s
}

// end is the sample at wear-out, which has no rates.
func (l life) end() lifeSample { return l[len(l)-1] }

// until is the drive writes before the read rate falls below a bound for good, or
// before the drive wears out.
func (l life) until(rate float64) float64 {
	for i := len(l) - 2; i >= 0; i-- {
		switch a, b := l[i], l[i+1]; {
		case a.readRate < rate:
		case i == len(l)-2:
			return b.written
		default:
			return a.written + (b.written-a.written)*(a.readRate-rate)/(a.readRate-b.readRate)
		}
	}
	return 0
}

func (l life) meanRetries() (mean float64) {
	for _, s := range l[:len(l)-1] {
		mean += s.retries / float64(len(l)-1)
	}
	return mean
}
