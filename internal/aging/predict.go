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

// blockRates fits a line for each place to its collections against the drive's.
// Garbage counts as part of a collection. That smooths the steps, and tells a
// place that dies too slowly to be collected within the window from one that
// never dies.
func blockRates(w *window) []float64 {
	gain := max(1, float64(w.written().Host)/w.collections()) // garbage in a victim
	first, last := w.samples[0], w.samples[len(w.samples)-1]
	rates := make([]float64, len(last.places))
	for i := range rates {
		var f line
		for _, s := range w.samples {
			p := s.places[i]
			f.add(float64(s.collections-first.collections),
				float64(p.Collections-first.places[i].Collections)+min(1, float64(p.Garbage)/gain))
		}
		if !last.places[i].Retired {
			rates[i] = max(0, f.slope())
		}
	}
	return rates
}
