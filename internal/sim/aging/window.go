package aging

import (
	"context"
	"slices"

	"flashemu/internal/base/private"
)

const (
	// A window lasts until the active slots have been collected twice on
	// average, for at least minCollections, and to the end of a trace's round.
	collectionsEach = 2
	minCollections  = 64
	// A window keeps up to maxSamples, evenly spaced.
	maxSamples = 16
)

// A window is a stretch of simulation, and what was seen in it.
type window struct {
	first, last private.Reading
	// superblock is the units of one.
	superblock float64
	// own is what the run wrote in it.
	own     hostWrites
	samples []sample
	// trappedCollected counts the slots with trapped garbage that were collected in it.
	trappedCollected float64
}

type sample struct {
	collections, erases int64
	slots               []private.Slot
}

func (w *window) collections() float64 { return float64(w.last.Collections - w.first.Collections) }
func (w *window) erases() float64      { return float64(w.last.Erases - w.first.Erases) }

func (w *window) written() private.Flow {
	first, last := w.first.Written, w.last.Written
	return private.Flow{Host: last.Host - first.Host, GC: last.GC - first.GC, Levelling: last.Levelling - first.Levelling}
}

// victimGarbage is the garbage, in units, in a victim of collection, on average.
func (w *window) victimGarbage() float64 {
	return max(w.superblock-float64(w.written().GC)/w.collections(), 1/w.collections())
}

// waf is the write amplification factor. It leaves out levelling, which a jump does
// not take from the window.
func (w *window) waf() float64 { return w.superblock / w.victimGarbage() }

// activeSlots counts the slots that were collected in the window.
func (w *window) activeSlots() (n float64) {
	first, last := w.samples[0].slots, w.samples[len(w.samples)-1].slots
	for i := range last {
		if last[i].Collections > first[i].Collections {
			n++
		}
	}
	return n
}

// activeErasesLeft is the erases that the active slots can take before they wear out.
func (w *window) activeErasesLeft(endurance int64) (n int64) {
	first, last := w.samples[0].slots, w.samples[len(w.samples)-1].slots
	for i, p := range last {
		if p.Collections > first[i].Collections {
			n += max(0, endurance-p.Erases)
		}
	}
	return n
}

// collectedOf counts the marked slots that were collected.
func (w *window) collectedOf(marks []bool) (n float64) {
	first, last := w.samples[0].slots, w.samples[len(w.samples)-1].slots
	for i, marked := range marks {
		if marked && last[i].Collections > first[i].Collections {
			n++
		}
	}
	return n
}

func (w *window) longEnough() bool {
	return w.collections() >= max(minCollections, collectionsEach*w.activeSlots()) && w.own.units > 0
}

// observe simulates one window, or less if the run finishes.
func (r *run) observe(ctx context.Context) (*window, error) {
	w, before := &window{superblock: float64(r.perSuperblock)}, r.own
	take := func() error {
		slots := r.sampleBuffer(len(w.samples))
		err := r.hooks.Do(func() {
			r.ager.Read(&r.now)
			slots = r.ager.Slots(slots)
		})
		w.samples = append(w.samples, sample{r.now.Collections, r.now.Erases, slots})
		w.last, w.own = r.now, hostWrites{r.own.requests - before.requests, r.own.bytes - before.bytes, r.own.units - before.units}
		return err
	}
	err := take()
	w.first = r.now
	for spacing := max(minCollections/8, r.superblocks/32); err == nil && !r.finished(); {
		closing := r.Load.Trace != "" && w.longEnough()
		next := r.now.Collections + spacing
		endOfRound := func() bool { return closing && r.batch.endsRound && r.taken == len(r.batch.units) }
		if err = r.simulate(ctx, func() bool { return r.now.Collections >= next || endOfRound() }); err == nil {
			err = take()
		}
		if err != nil || endOfRound() || r.Load.Trace == "" && w.longEnough() {
			break
		}
		if len(w.samples) > maxSamples {
			for i := range maxSamples/2 + 1 {
				w.samples[i] = w.samples[2*i]
				r.sampleBuffers[i], r.sampleBuffers[2*i] = r.sampleBuffers[2*i], r.sampleBuffers[i]
			}
			w.samples, spacing = w.samples[:maxSamples/2+1], 2*spacing
		}
	}
	return w, err
}

// sampleBuffer gives the memory for a window's i-th sample, which the next window
// reuses. Fresh memory would fault its pages in on a served drive's loop.
func (r *run) sampleBuffer(i int) []private.Slot {
	if i == len(r.sampleBuffers) {
		r.sampleBuffers = append(r.sampleBuffers, slices.Repeat([]private.Slot{{}}, int(r.superblocks)))
	}
	return r.sampleBuffers[i][:0]
}

// summarize sums up the run and its last window for the pace.
func (r *run) summarize(w *window) summary {
	s := summary{
		waf: w.waf(), activeSlots: w.activeSlots(), window: w.erases(),
		predicted: float64(r.now.Predicted - r.start.Predicted),
		left:      r.erasesLeft(float64(w.own.bytes) / w.erases()),
		retired:   r.now.Retired, trapped: r.trapped != nil, trappedCollected: w.trappedCollected,
	}
	s.simulated = float64(r.now.Erases-r.start.Erases) - s.predicted
	growth := min(float64(w.last.Mapped-w.first.Mapped)*s.left/s.window, float64(w.last.Unmapped))
	s.filling = growth / float64(max(w.last.Spare, 1))
	return s
}
