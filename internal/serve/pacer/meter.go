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
	busy, busySince   time.Duration
	lateSum, syncWait time.Duration
	// recent is the loop's. Report swaps it for spare and adds it to total, so
	// that the slow scan of a histogram happens off the loop.
	recent *result.Recorder

	reporting    sync.Mutex
	spare, total *result.Recorder
}

func newMeter() meter {
	return meter{recent: result.NewRecorder(), spare: result.NewRecorder(), total: result.NewRecorder()}
}

func (m *meter) count(r *device.Request, modelled time.Duration) {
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
}

func (m *meter) recordLateness(d time.Duration) {
	m.replies++
	m.lateSum += d
	m.recent.Record(0, d)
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
	m.total.Merge(m.spare)
	m.spare.Reset()
	return serving, m.total.Latency(), nil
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
		LateSeconds: m.lateSum.Seconds(), SyncSeconds: m.syncWait.Seconds(),
	}
}
