package aging

import "math"

// A line is a least-squares fit of y to x.
type line struct{ n, x, y, xx, xy, yy float64 }

func (f *line) add(x, y float64) {
	*f = line{f.n + 1, f.x + x, f.y + y, f.xx + x*x, f.xy + x*y, f.yy + y*y}
}

func (f *line) slope() float64 {
	if spread := f.n*f.xx - f.x*f.x; spread > 0 {
		return (f.n*f.xy - f.x*f.y) / spread
	}
	return 0
}

// slopeError is the standard error of the slope, given three points or more.
func (f *line) slopeError() float64 {
	xx, yy, slope := f.xx-f.x*f.x/f.n, f.yy-f.y*f.y/f.n, f.slope()
	return math.Sqrt(max(0, yy-slope*slope*xx) / (f.n - 2) / xx)
}

func (f *line) at(x float64) float64 { return f.y/f.n + f.slope()*(x-f.x/f.n) }

// trends holds a regression for each slot, of its collections against the
// drive's. Garbage counts as part of a collection. That smooths the steps, and
// tells a slot whose data is overwritten too slowly to be collected within a window
// from one that is never overwritten.
//
// A slot's history is the last window, and those before it since its data came.
// So a slot that is seldom collected has a long history.
type trends []trend

type trend struct {
	line
	// The drive's and the slot's collections at the start of its history.
	x0, y0 int64
	// garbage0 is what levelling had reclaimed by then.
	garbage0 int64
	// first and last are the ends of its history, in collections.
	first, last float64
}

// learn adds a window.
func (ts trends) learn(w *window) {
	first, victimGarbage := w.samples[0], w.victimGarbage()
	for i := range ts {
		t := &ts[i]
		if then := first.slots[i]; then.Collections != t.y0 || t.n == 0 {
			*t = trend{x0: first.collections, y0: then.Collections, garbage0: then.Reclaimed}
		}
		for _, s := range w.samples {
			p := s.slots[i]
			garbage := min(victimGarbage, float64(p.Garbage)) + float64(p.Reclaimed-t.garbage0)
			if t.last = float64(p.Collections-t.y0) + garbage/victimGarbage; t.n == 0 {
				t.first = t.last
			}
			t.add(float64(s.collections-t.x0), t.last)
		}
	}
}

// rates gives each slot's share of the collections after the window.
func (ts trends) rates(w *window) []float64 {
	rates := make([]float64, len(ts))
	for i, p := range w.samples[len(w.samples)-1].slots {
		if !p.Retired {
			rates[i] = max(0, ts[i].slope())
		}
	}
	return rates
}

// Trapped garbage matters once it is this share of the spare flash that is left.
const trappedMatters = 0.05

// trapped marks the slots whose garbage is mostly older than their history. The
// load does not renew such garbage, so levelling frees it for good, and that
// lowers write amplification as no prediction could. It gives nil if there is
// too little to matter.
func (ts trends) trapped(w *window) []bool {
	marks, victimGarbage := make([]bool, len(ts)), w.victimGarbage()
	var total float64
	for i, p := range w.samples[len(w.samples)-1].slots {
		garbage := min(victimGarbage, float64(p.Garbage))
		if marks[i] = (ts[i].last-ts[i].first)*victimGarbage < garbage/2 && garbage > 0; marks[i] {
			total += garbage
		}
	}
	if total < trappedMatters*(float64(w.last.Spare)-total) {
		return nil
	}
	return marks
}
