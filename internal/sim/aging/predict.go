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

// trends holds a regression for each place, of its collections against the
// drive's. Garbage counts as part of a collection. That smooths the steps, and
// tells a place that dies too slowly to be collected within a window from one
// that never dies.
//
// A place's history is the last window, and those before it since its data came.
// So the slower it dies, the longer it is watched.
type trends []trend

type trend struct {
	line
	// The drive's and the place's collections at the start of its history.
	x0, y0 int64
	// garbage0 is what levelling had reclaimed by then.
	garbage0 int64
	// first and last are the ends of its history, in collections.
	first, last float64
}

// learn adds a window.
func (ts trends) learn(w *window) {
	first, gain := w.samples[0], w.gain()
	for i := range ts {
		t := &ts[i]
		if then := first.places[i]; then.Collections != t.y0 || t.n == 0 {
			*t = trend{x0: first.collections, y0: then.Collections, garbage0: then.Reclaimed}
		}
		for _, s := range w.samples {
			p := s.places[i]
			garbage := min(gain, float64(p.Garbage)) + float64(p.Reclaimed-t.garbage0)
			if t.last = float64(p.Collections-t.y0) + garbage/gain; t.n == 0 {
				t.first = t.last
			}
			t.add(float64(s.collections-t.x0), t.last)
		}
	}
}

// rates gives each place's share of the collections after the window.
func (ts trends) rates(w *window) []float64 {
	rates := make([]float64, len(ts))
	for i, p := range w.samples[len(w.samples)-1].places {
		if !p.Retired {
			rates[i] = max(0, ts[i].slope())
		}
	}
	return rates
}

// Trapped garbage matters once it is this share of the spare flash that is left.
const trappedMatters = 0.05

// trapped marks the places whose garbage is mostly older than their history. The
// load does not renew such garbage, so levelling frees it for good, and that
// lowers write amplification as no prediction could. It gives nil if there is
// too little to matter.
func (ts trends) trapped(w *window) []bool {
	marks, gain := make([]bool, len(ts)), w.gain()
	var total float64
	for i, p := range w.samples[len(w.samples)-1].places {
		garbage := min(gain, float64(p.Garbage))
		if marks[i] = (ts[i].last-ts[i].first)*gain < garbage/2 && garbage > 0; marks[i] {
			total += garbage
		}
	}
	if total < trappedMatters*(float64(w.last.Spare)-total) {
		return nil
	}
	return marks
}
