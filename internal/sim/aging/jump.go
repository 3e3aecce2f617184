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
		if rates = groupedRates(w, min(erases, r.survey(w).left)); rates == nil {
			r.misfit = true
		}
	}
	books := newLedger(w, rates != nil)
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
	untilBytes := r.untilBytes - int64((mostPerCollection*max(books.each.host, books.gain*books.yield)+1)*books.bytes)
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
		levelling = ok // A move that follows a predicted erase is the leveller's.
		if refused++; ok {
			refused = 0
			books.collected()
			for _, place := range levelled {
				books.levelled(order.restart(place))
			}
			r.credit(books.pay())
		}
		return true
	}
	// An erase costs less than a look at the clock, unless a leveller scans every
	// superblock for it.
	const scansPerStep = 4096
	return r.slices(ctx, func() bool {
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

func (r *run) erase(place int, grouped bool) (levelled []int, ok bool) {
	if grouped {
		return nil, r.ager.Erase(place)
	}
	return r.ager.Collect(place, r.trapped)
}

// firstPhases is how far each place has come towards its collection. Places with
// equal garbage are spread over one unit of it, so that they do not go in step.
func firstPhases(w *window) []float64 {
	places, gain := w.samples[len(w.samples)-1].places, w.gain()
	phases := make([]float64, len(places))
	for i, p := range places {
		_, scatter := math.Modf(float64(i) * math.Phi)
		phases[i] = (min(float64(p.Garbage), gain) + scatter) / (gain + 1)
	}
	return phases
}
