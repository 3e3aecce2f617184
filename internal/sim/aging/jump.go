package aging

import (
	"context"
	"math"
)

// mostPerCollection is the erases that one collection and its levelling can take.
const mostPerCollection = 3

// jump projects a window onto the drive for so many erases. It ends early at the
// goal, when retirement has made the window stale, or when levelling has had to
// be simulated.
func (r *run) jump(ctx context.Context, w *window, erases float64) error {
	var rates []float64
	if r.Grouped {
		if rates = groupedRates(w, min(erases, r.summarize(w).left)); rates == nil {
			r.groupedFailed = true
		}
	}
	writes := newWriteEstimator(w, rates != nil)
	grouped := rates != nil
	if !grouped {
		rates = r.trends.rates(w)
	}
	if r.phases == nil {
		r.phases = firstPhases(w)
	}
	order := newSchedule(rates, r.phases)
	if len(order.turns) == 0 {
		return nil
	}
	defer order.finish()

	until := r.now.Predicted + int64(min(erases, float64(r.life)))
	stale := r.now.Retired + max(1, int64(r.pace.retirement()*float64(r.now.Spare)/w.superblock))
	// The last few erases and bytes are simulated, so as to stop on the goal.
	untilErases := r.untilErases - mostPerCollection
	untilBytes := r.untilBytes - int64((mostPerCollection*max(writes.perErase.host, writes.victimGarbage*writes.hostPerGarbage)+1)*writes.bytes)
	refused, levelling := 0, false
	step := func() bool {
		if r.now.Predicted >= until || r.now.Retired >= stale || refused > len(order.turns) ||
			r.now.Erases > untilErases || r.own.bytes > untilBytes {
			return false
		}
		if !r.ager.Settle() {
			return r.trapped == nil || !levelling
		}
		levelled, ok := r.erase(order.next(), grouped)
		levelling = ok // A relocation that follows a predicted erase is the leveller's.
		if refused++; ok {
			refused = 0
			writes.collected()
			for _, slot := range levelled {
				writes.levelled(order.restart(slot))
			}
			r.credit(writes.takeNew())
		}
		return true
	}
	// An erase costs less than a look at the clock, unless a leveller scans every
	// superblock for it.
	const scansPerStep = 4096
	return r.inSlices(ctx, func() bool {
		for range max(1, scansPerStep/r.superblocks) {
			predicted := r.now.Predicted
			more := step()
			if r.ager.Read(&r.now); !more || r.finished() || r.now.Predicted == predicted {
				return more
			}
		}
		return true
	})
}

func (r *run) erase(slot int, grouped bool) (levelled []int, ok bool) {
	if grouped {
		return nil, r.ager.Erase(slot)
	}
	return r.ager.Collect(slot, r.trapped)
}

// firstPhases is how far each slot has come towards its collection, from 0 to 1.
// Slots with equal garbage are spread over one unit of it, so that they are not all
// collected together.
func firstPhases(w *window) []float64 {
	slots, victimGarbage := w.samples[len(w.samples)-1].slots, w.victimGarbage()
	phases := make([]float64, len(slots))
	for i, p := range slots {
		_, scatter := math.Modf(float64(i) * math.Phi)
		phases[i] = (min(float64(p.Garbage), victimGarbage) + scatter) / (victimGarbage + 1)
	}
	return phases
}
