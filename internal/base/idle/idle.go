// Package idle remembers when a channel or a link was last idle. A backdated request
// (see device.Queue.SubmitAt) may take one of those gaps. Otherwise it would wait
// behind work that, by the model's clock, came after it.
package idle

import (
	"time"

	"flashemu/device"
)

// kept gaps span a reply's lead on a channel that is half busy.
const kept = 16

// Gaps is a ring of the latest idle periods. The zero value has none.
type Gaps struct {
	ring [kept]struct{ from, to device.Time }
	next uint
}

// Add notes that the resource was idle over a period later than all before.
func (g *Gaps) Add(from, to device.Time) {
	gap := &g.ring[g.next%kept]
	gap.from, gap.to = from, to
	g.next++
}

// After reports whether any gap ends after t, which only a backdated t can.
func (g *Gaps) After(t device.Time) bool { return g.ring[(g.next-1)%kept].to > t }

// Take uses up the first gap that has room for d at or after t, and gives its end.
func (g *Gaps) Take(t device.Time, d time.Duration) (end device.Time, ok bool) {
	for i := range uint(kept) {
		gap := &g.ring[(g.next+i)%kept]
		if end = max(t, gap.from).Add(d); end <= gap.to && gap.from < gap.to {
			gap.from = end
			return end, true
		}
	}
	return 0, false
}
