package aging

import "math"

const (
	// Only simulated writes map new data. While the rest of the run would take
	// more than maxFilling of the spare flash that way, nothing is predicted.
	maxFilling = 0.04
	// A window that collects this share more or fewer places than the one before
	// shows a drive that is still laying out the load's data.
	upheaval = 0.25
	// A trend is taken to go on for as long again as it has lasted. Nothing is
	// predicted while that would change write amplification by more than maxTrend.
	maxTrend = 0.03
	// When collection takes a place with trapped garbage, worn flash goes to rest
	// and young flash to work. That happens ever more rarely, so no line predicts
	// it. Nothing is predicted while the rest of the run would so replace more than
	// maxWoken of the places in use, judged by at least wokenWindows.
	maxWoken     = 0.25
	wokenWindows = 6
	// A window is an outlier if its write amplification differs by this share
	// from that of the one before. It then says little about the next.
	outlier = 0.03
	// patience is how many windows in a row may be outliers before a fixed
	// factor goes on regardless, as such a load will never be steady.
	patience = 6
	// A fixed factor spends up to frontLoad of its simulation before it first
	// jumps. The layout of the data matures only while it is simulated, so
	// simulation is worth most at the start, up to mature windows of it.
	frontLoad = 0.75
	mature    = 100
	// Auto jumps so many windows that the drift would add up to autoError.
	autoError   = 0.02
	autoFastest = 256
	// A jump ends once retirement has taken this share of the spare flash, which
	// raises write amplification by about as much.
	fixedRetirement, autoRetirement = 1.0 / 4, 1.0 / 10
)

// A survey is the state of a run after a window. Its amounts are erases.
type survey struct {
	amplification float64
	inUse         float64 // places
	// trapped says that trapped garbage matters, and woken is the window's.
	trapped bool
	woken   float64
	// filling is the share of the spare flash that new data has yet to take.
	filling                            float64
	window, simulated, predicted, left float64
	retired                            int64
}

// A pace decides how far to jump after each window.
type pace struct {
	factor float64
	last   survey
	// history is the windows since the last upheaval or
	// retirement. The first window of a run is an upheaval.
	history  []survey
	outliers int
	// reach is Auto's last jump, in windows.
	reach float64
}

// next gives the erases to predict now.
func (p *pace) next(s survey) float64 {
	last := p.last
	p.last = s
	// Retirement explains a change, and leaves the older windows of no use.
	retiring := s.retired != last.retired && s.predicted > 0
	switch {
	case s.filling > maxFilling || !retiring && math.Abs(s.inUse-last.inUse) > upheaval*s.inUse:
		p.history, p.reach = nil, 0
		return 0
	case retiring:
		p.history = []survey{s}
	default:
		p.history = append(p.history, s)
		if !p.steady(math.Abs(s.amplification/last.amplification-1) > outlier) {
			p.reach = 0
			return 0
		}
	}
	if s.trapped && p.waking() {
		p.reach = 0
		return 0
	}
	if p.factor == Auto {
		return p.auto(retiring) * s.window
	}
	if s.predicted == 0 && len(p.history) < mature && s.simulated+s.window < frontLoad*(s.simulated+s.left)/p.factor {
		return 0
	}
	return (p.factor-1)*s.simulated - s.predicted
}

func (p *pace) steady(outlying bool) bool {
	if p.outliers++; !outlying {
		p.outliers = 0
	}
	if outlying && (p.factor == Auto || p.outliers < patience) {
		return false
	}
	f := p.trend()
	trending := f.n > 2 && math.Abs(f.slope()) > 2*f.slopeError()
	return !trending || p.drift()*f.n <= maxTrend
}

func (p *pace) waking() bool {
	recent, now := p.history[len(p.history)/2:], p.last
	var woken, erases float64
	for _, s := range recent {
		woken, erases = woken+s.woken, erases+s.window
	}
	return len(p.history) < wokenWindows || woken/erases*now.left > maxWoken*now.inUse
}

// auto speeds up, by doubling, for as long as the drift allows.
func (p *pace) auto(retiring bool) float64 {
	if retiring {
		p.reach = max(1, p.reach/2)
	} else {
		p.reach = min(2*p.reach+1, autoFastest, autoError/p.drift())
	}
	return p.reach
}

// trend fits the later half of the history, so that noise cancels as that grows.
func (p *pace) trend() (f line) {
	n := len(p.history)
	for i := min(n/2, max(n-3, 0)); i < n; i++ {
		f.add(float64(i), p.history[i].amplification)
	}
	return f
}

// drift is the trend's relative change for each window.
func (p *pace) drift() float64 {
	f := p.trend()
	if f.n < 2 {
		return math.Inf(1)
	}
	return math.Abs(f.slope()) / (f.y / f.n)
}

func (p *pace) retirement() float64 {
	if p.factor == Auto {
		return autoRetirement
	}
	return fixedRetirement
}

// toSimulate estimates how many of the erases that are left will be simulated.
func (p *pace) toSimulate(simulated, predicted, left float64) float64 {
	const usualAuto = 6
	factor := p.factor
	if factor == Auto {
		factor = max(usualAuto, 1+predicted/simulated)
	}
	// What is owed to the factor, and some more if the start has used that up.
	return max((simulated+predicted+left)/factor-simulated, left/factor/4)
}
