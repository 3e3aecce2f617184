package pacer

import (
	"sync"
	"time"

	"flashemu/device"
	"flashemu/internal/result"
)

// A meter counts what the loop has served and how late.
type meter struct {
	read, write       result.Totals
	replies           int64
	lateSum, syncWait time.Duration
	// A request is in flight from when it is dated, unless another still was then.
	busy, busySince, idleSince time.Duration
	// These are sums over all replies. modelled is on the drive's clock. held runs
	// from a request's arrival to its reply, and transport is the rest of what its
	// client waits.
	modelled, held, transport, lead, diskWait seconds
	// recent is the loop's. Report swaps it for spare and adds it to total, so
	// that the slow scan of a histogram happens off the loop.
	recent recorders

	reporting    sync.Mutex
	spare, total recorders
}

// recorders has the modelled latency of reads and of writes, and then the lateness.
type recorders [3]*result.Recorder

const lateness = 2

func newRecorders() recorders {
	return recorders{result.NewRecorder(), result.NewRecorder(), result.NewRecorder()}
}

// seconds is a sum of durations that cannot overflow.
type seconds float64

func (s *seconds) add(d time.Duration) { *s += seconds(d) * 1e-9 }

func newMeter() meter {
	return meter{recent: newRecorders(), spare: newRecorders(), total: newRecorders()}
}

func (m *meter) count(r *device.Request, modelled time.Duration) {
	m.modelled.add(modelled)
	if r.Err != nil || r.Op > device.Write {
		return
	}
	totals := &m.read
	if r.Op == device.Write {
		totals = &m.write
	}
	totals.IOs++
	totals.Bytes += r.Length
	totals.Seconds += modelled.Seconds()
	m.recent[r.Op].Record(0, modelled)
}

func (m *meter) recordLateness(d time.Duration) {
	m.replies++
	m.lateSum += d
	m.recent[lateness].Record(0, d)
}

// Report gives what the loop has served since it began, and the lateness of all
// its replies. It is for goroutines other than the loop's.
func (l *Loop) Report() (result.Serving, result.Latency, error) {
	m := &l.meter
	m.reporting.Lock()
	defer m.reporting.Unlock()
	var serving result.Serving
	if err := l.Do(func() {
		m.recent, m.spare = m.spare, m.recent
		serving = l.Serving()
	}); err != nil {
		return serving, result.Latency{}, err
	}
	for i, spare := range m.spare {
		if spare.IOs() > 0 {
			m.total[i].Merge(spare)
			spare.Reset()
		}
	}
	serving.Read.Latency, serving.Write.Latency = m.total[device.Read].Latency(), m.total[device.Write].Latency()
	return serving, m.total[lateness].Latency(), nil
}

// Serving is the cheap part of Report, for the loop's own goroutine.
func (l *Loop) Serving() result.Serving {
	m := &l.meter
	busy := m.busy
	if l.inFlight > 0 {
		busy += l.now - m.busySince
	}
	timing := "model"
	if l.opts.Off {
		timing = "off"
	}
	return result.Serving{
		Timing: timing, Slowdown: l.opts.Slowdown,
		Seconds: l.now.Seconds(), BusySeconds: busy.Seconds(),
		Read: m.read, Write: m.write, Replies: m.replies,
		LateSeconds: m.lateSum.Seconds(), SyncSeconds: m.syncWait.Seconds(), DiskSeconds: float64(m.diskWait),
		Compensate: l.opts.Compensate.String(), LeadSeconds: float64(m.lead),
		ModelSeconds: float64(m.modelled) * l.opts.Slowdown, ClientSeconds: float64(m.held + m.transport),
	}
}
