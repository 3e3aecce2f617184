package aging

import "math"

const (
	// Only simulated writes map new data. While the rest of the run would take
	// more than maxFilling of the spare flash that way, nothing is predicted.
	maxFilling = 0.04
	// If the number of active slots changes by this share from one window to the next,
	// the drive is still laying out the load's data.
	maxActiveChange = 0.25
	// A trend is taken to go on for as long again as it has lasted. Nothing is
	// predicted while that would change write amplification by more than maxTrend.
	maxTrend = 0.03
	// Trapped garbage lies in slots that the load hardly rewrites (see
	// trends.trapped). Collecting such a slot puts young flash to work and leaves worn
	// flash idle. That happens ever more rarely, so a linear fit cannot predict it.
	// Nothing is predicted while the rest of the run would so replace more than
	// maxTrappedShare of the active slots, judged by at least minTrappedWindows.
	maxTrappedShare   = 0.25
	minTrappedWindows = 6
	// A window is an outlier if its write amplification differs by this share
	// from that of the one before. It then says little about the next.
	outlier = 0.03
	// maxOutliers is how many windows in a row may be outliers before a fixed
	// factor goes on regardless, as such a load will never be steady.
	maxOutliers = 6
	// A fixed factor spends up to maxWarmUpShare of its simulation before it first
	// jumps. The layout of the data converges only while it is simulated, so
	// simulation is worth most at the start, up to maxWarmUpWindows of it.
	maxWarmUpShare   = 0.75
	maxWarmUpWindows = 100
	// Auto jumps so many windows that the drift would add up to autoError.
	autoError   = 0.02
	autoFastest = 256
	// A jump ends once retirement has taken this share of the spare flash, which
	// raises write amplification by about as much.
	fixedRetirement, autoRetirement = 1.0 / 4, 1.0 / 10
)

// A summary is the state of a run after a window.
type summary struct {
	waf         float64
	activeSlots float64 // those that the window collected
	// trapped says that there is enough trapped garbage to matter. trappedCollected
	// counts the slots with some that the window collected.
	trapped          bool
	trappedCollected float64
	// filling is the share of the spare flash that new data has yet to take.
	filling float64
	// In erases: the last window, the run so far, and what is left to the goal.
	window, simulated, predicted, left float64
	retired                            int64
}

// A pace decides how far to jump after each window.
type pace struct {
	factor float64
	last   summary
	// history is the windows since the data's layout last changed (maxActiveChange,
	// maxFilling) or a superblock retired. A run's first window counts as a change.
	history  []summary
	outliers int
	// lastJump is Auto's last jump, in windows.
	lastJump float64
}

// next gives the erases to predict now.
func (p *pace) next(s summary) float64 {
	last := p.last
	p.last = s
	// Retirement explains a change, and leaves the older windows of no use.
	retiring := s.retired != last.retired && s.predicted > 0
	switch {
	case s.filling > maxFilling || !retiring && math.Abs(s.activeSlots-last.activeSlots) > maxActiveChange*s.activeSlots:
		p.history, p.lastJump = nil, 0
		return 0
	case retiring:
		p.history = []summary{s}
	default:
		p.history = append(p.history, s)
		if !p.steady(math.Abs(s.waf/last.waf-1) > outlier) {
			p.lastJump = 0
			return 0
		}
	}
	if s.trapped && p.tooMuchTrapped() {
		p.lastJump = 0
		return 0
	}
	if p.factor == Auto {
		return p.auto(retiring) * s.window
	}
	if s.predicted == 0 && len(p.history) < maxWarmUpWindows && s.simulated+s.window < maxWarmUpShare*(s.simulated+s.left)/p.factor {
		return 0
	}
	return (p.factor-1)*s.simulated - s.predicted
}

func (p *pace) steady(outlying bool) bool {
	if p.outliers++; !outlying {
		p.outliers = 0
	}
	if outlying && (p.factor == Auto || p.outliers < maxOutliers) {
		return false
	}
	f := p.trend()
	trending := f.n > 2 && math.Abs(f.slope()) > 2*f.slopeError()
	return !trending || p.drift()*f.n <= maxTrend
}

// tooMuchTrapped reports whether trapped garbage rules out a jump; see maxTrappedShare.
func (p *pace) tooMuchTrapped() bool {
	recent, now := p.history[len(p.history)/2:], p.last
	var collected, erases float64
	for _, s := range recent {
		collected, erases = collected+s.trappedCollected, erases+s.window
	}
	return len(p.history) < minTrappedWindows || collected/erases*now.left > maxTrappedShare*now.activeSlots
}

// auto speeds up, by doubling, for as long as the drift allows.
func (p *pace) auto(retiring bool) float64 {
	if retiring {
		p.lastJump = max(1, p.lastJump/2)
	} else {
		p.lastJump = min(2*p.lastJump+1, autoFastest, autoError/p.drift())
	}
	return p.lastJump
}

// trend fits the later half of the history, so that noise cancels as that grows.
func (p *pace) trend() (f line) {
	n := len(p.history)
	for i := min(n/2, max(n-3, 0)); i < n; i++ {
		f.add(float64(i), p.history[i].waf)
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
	// The part of the run that the factor leaves to simulation, or a little more if
	// the warm-up has used that up.
	return max((simulated+predicted+left)/factor-simulated, left/factor/4)
}
