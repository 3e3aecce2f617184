package aging

import (
	"context"
	"math"

	"flashemu/ftl"
)

// A ledger gives predicted erases the writes that they stand for, in the
// proportions of a window.
type ledger struct {
	// These are for one erase.
	host, gc, levelling, requests, bytes float64

	erases int64
	flow   ftl.Flow
	tally  tally
}

func newLedger(w *window, erases float64) *ledger {
	f := w.written()
	// A live host's writes count as if the run had made them.
	scale := float64(f.Host) / float64(w.own.units) / erases
	return &ledger{
		host: float64(f.Host) / erases, gc: float64(f.GC) / erases, levelling: float64(f.Levelling) / erases,
		requests: float64(w.own.requests) * scale, bytes: float64(w.own.bytes) * scale,
	}
}

// add credits the run with the writes of one more erase.
func (l *ledger) add(r *run) {
	l.erases++
	owed := func(total float64, paid *int64) int64 {
		n := int64(math.Round(total)) - *paid
		*paid += n
		return n
	}
	n := float64(l.erases)
	flow := ftl.Flow{Host: owed(n*l.host, &l.flow.Host), GC: owed(n*l.gc, &l.flow.GC), Levelling: owed(n*l.levelling, &l.flow.Levelling)}
	// Requests and bytes follow whole units, so that they agree with the flash's count.
	n = float64(l.flow.Host) / l.host
	r.credit(tally{owed(n*l.requests, &l.tally.requests), owed(n*l.bytes, &l.tally.bytes), flow.Host}, flow)
}

// jump projects a window onto the drive for so many erases. It ends early at the
// goal, or when retirement has made the window stale.
func (r *run) jump(ctx context.Context, w *window, erases float64) error {
	var rates []float64
	if r.Grouped {
		if rates = groupedRates(w, min(erases, r.survey(w).left)); rates == nil {
			r.misfits++
		}
	}
	erase, books := r.ager.Erase, newLedger(w, w.erases())
	if rates == nil {
		rates, erase, books = r.trends.rates(w), r.ager.Collect, newLedger(w, w.collections())
		books.levelling = 0 // Collect counts what the leveller really chooses.
	}
	order := newSchedule(rates, r.phases)
	if len(order.turns) == 0 {
		return nil
	}
	defer order.keep(r.phases)
	until := r.now.Predicted + int64(min(erases, float64(r.life)))
	stale := r.now.Retired + max(1, int64(r.pace.retirement()*float64(r.now.Spare)/float64(r.perSuperblock)))
	refused := 0
	return r.slices(ctx, func() bool {
		// The last few erases and bytes are simulated, so as to stop on the goal.
		const mostPerCollection = 3
		switch {
		case r.now.Predicted >= until || r.now.Retired >= stale || refused > len(order.turns):
			return false
		case r.now.Erases+mostPerCollection > r.untilErases || float64(r.untilBytes-r.own.bytes) < 2*books.bytes:
			return false
		case !r.ager.Settle():
		case erase(order.next()):
			books.add(r)
			refused = 0
		default:
			refused++
		}
		return true
	})
}
