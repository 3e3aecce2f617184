package raid

import (
	"math"

	"flashemu/device"
)

// A Member is one drive of an array.
type Member struct {
	// Device is nil if the drive is missing.
	Device device.Device
	// Label is a small store that stays with the drive's contents. The array
	// notes there whose member the drive is, and since when it is up to date.
	// It may be nil in an array without a store.
	Label device.Store
	Speed Speed
}

// How a member's slowness is tracked.
const (
	// Slowness is the lower quartile of its reads' times against what its Speed
	// predicts. A mean would rank a drive by its load, as reads also wait for
	// programs and garbage collection that the array cannot see.
	slownessQuantile = 0.25
	// slownessStep lets a member that turns 5× slower show it in 320 reads.
	slownessStep = 0.02
	// Members are ranked again when one's slowness has moved by this factor.
	rerankFactor = 1.3
	// Every probeEvery-th read goes to a slow member after all, to see whether
	// it has recovered.
	probeEvery = 32
)

type member struct {
	Member
	*memberState
	// wornOut is set on a member that refuses writes and cannot be spared.
	wornOut bool

	backlog  float64 // Seconds of work in flight, at the member's Speed.
	slowness float64
	ranked   float64 // The slowness at the last ranking.
	fast     bool
	avoided  int
	rebuild  *sweep
	stalled  string // Why the rebuild is not running.
}

func newMember(m Member, state *memberState) *member {
	return &member{Member: m, memberState: state, slowness: 1, ranked: 1, fast: true}
}

func (m *member) failed() bool { return m.Failure != "" }

// work is the seconds of the member's bandwidth that a request takes.
func (m *member) work(op device.Op, length int64) float64 {
	switch op {
	case device.Read:
		return float64(length) / m.Speed.Read
	case device.Write:
		return float64(length) / m.Speed.Write
	}
	return 0
}

// expect is the seconds that a read would now take on the member when new. It
// tends to the idle time under a light load, and to the backlog under a heavy.
func (m *member) expect(length int64) float64 {
	idle := m.Speed.Latency.Seconds() + m.work(device.Read, length)
	return math.Sqrt(float64(idle*idle) + float64(m.backlog*m.backlog))
}

// cost is the work of a read, at the speed that the member has shown.
func (m *member) cost(length int64) float64 { return float64(m.ranked * m.work(device.Read, length)) }

// wait is the seconds that a read would now take.
func (m *member) wait(length int64) float64 { return m.ranked * m.expect(length) }

// observe takes in a read's time, and reports whether to rank members again.
func (m *member) observe(took, expected float64) bool {
	switch {
	case took < m.Speed.Latency.Seconds()/2:
		return false // It came from a buffer or was never written.
	case took > m.slowness*expected:
		m.slowness *= 1 + slownessStep*slownessQuantile
	default:
		m.slowness = max(m.slowness/(1+slownessStep*(1-slownessQuantile)), 1)
	}
	if m.slowness < m.ranked*rerankFactor && m.slowness > m.ranked/rerankFactor && (m.slowness > 1 || m.ranked == 1) {
		return false
	}
	m.ranked = m.slowness
	return true
}
