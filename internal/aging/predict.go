package aging

// A line is a least-squares fit of y to x.
type line struct{ n, x, y, xx, xy float64 }

func (f *line) add(x, y float64) {
	f.n, f.x, f.y, f.xx, f.xy = f.n+1, f.x+x, f.y+y, f.xx+x*x, f.xy+x*y
}

func (f *line) slope() float64 {
	if spread := f.n*f.xx - f.x*f.x; spread > 0 {
		return (f.n*f.xy - f.x*f.y) / spread
	}
	return 0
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
			t.add(float64(s.collections-t.x0), float64(p.Collections-t.y0)+garbage/gain)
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
