package raid

import (
	"math"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// A Member is one drive of an array.
type Member struct {
	// Device is nil if the drive is missing.
	Device device.Device
	// labelStore is a small store that stays with the drive's contents. The array
	// notes there whose member the drive is, and since when it is up to date.
	// It may be nil in an array without a store.
	labelStore device.Store
	Speed      Speed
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
	// A member's writes keep it this many times as busy as their bytes say, by
	// garbage collection. It is an allowance, not a measurement.
	writeAllowance = 4
	// writeMemory is the seconds over which a member's writes are averaged.
	writeMemory = 0.02
	// Response times lose half their weight after this many transfers a member.
	responseWindow = 128
)

type member struct {
	Member
	*memberState
	// drive is nil unless the device is an emulated drive, which tells when it is worn
	// out. Of any other that is learned when it has refused a write.
	drive   private.Drive
	refused bool
	// front, if not nil, takes the requests in Device's place.
	front private.Front
	// held has the writes that it refused after the array had taken them, in an array
	// with no log. They are laid over its reads.
	held []memberWrite

	// Seconds of work, at the member's Speed, in flight and finished.
	backlog, worked float64
	slowness        float64
	ranked          float64 // The slowness at the last ranking.
	fast            bool
	avoided         int
	// writing is the share of time, up to wroteAt, that its writes would take.
	writing float64
	wroteAt device.Time
	// The host's recent transfers, and the seconds that they took in all.
	responses, responseSum float64
	rebuild                *sweep
	stalled                string // Why the rebuild is not running.
}

func newMember(m Member, state *memberState) *member {
	made := &member{Member: m, memberState: state, slowness: 1, ranked: 1, fast: true}
	if d, ok := m.Device.(private.Owner[private.Drive]); ok {
		made.drive = private.Of(d)
	}
	return made
}

func (m *member) wornOut() bool { return m.refused || m.drive != nil && m.drive.Writable() != nil }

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

// idleReadTime is the seconds that a read takes on the member when new and idle.
func (m *member) idleReadTime(length int64) float64 {
	return m.Speed.Latency.Seconds() + m.work(device.Read, length)
}

// response is the mean seconds that the member takes, load included. With no
// recent transfers it tends to the idle time.
func (m *member) response() float64 {
	return (m.responseSum + float64(m.ranked*m.Speed.Latency.Seconds())) / (m.responses + 1)
}

func (a *Array) noteResponse(m *member, took float64) {
	m.responses++
	m.responseSum += took
	if a.responses++; a.responses%(responseWindow*len(a.members)) == 0 {
		for _, m := range a.members {
			m.responses, m.responseSum = m.responses/2, m.responseSum/2
		}
	}
}

func (m *member) writingAt(now device.Time) float64 {
	return m.writing / (1 + max(now.Sub(m.wroteAt), 0).Seconds()/writeMemory)
}

func (m *member) wrote(now device.Time, work float64) {
	m.writing, m.wroteAt = m.writingAt(now)+work/writeMemory, max(now, m.wroteAt)
}

// writeDelay is the seconds that a sound member's read may lose to recent writes.
func (m *member) writeDelay(now device.Time) float64 {
	return float64(min(writeAllowance*m.writingAt(now), 1) * m.Speed.Program.Seconds())
}

// readCost is the work of a read, at the speed that the member has shown.
func (m *member) readCost(length int64) float64 {
	return float64(m.ranked * m.work(device.Read, length))
}

// expectedReadTime is the seconds that a read would now take. It tends to the idle time
// under a light load, and to the backlog under a heavy one.
func (m *member) expectedReadTime(length int64) float64 {
	idle := m.idleReadTime(length)
	return m.ranked * math.Sqrt(float64(idle*idle)+float64(m.backlog*m.backlog))
}

// observe records a read's time, and reports whether to rank members again. A
// sound member is expected to take its idle time, or else to have been busy.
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
