package pacer

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// A client waits for the model and for the transport. So each port keeps an estimate
// of its transport's time, which gives the timing error, and with compensation the
// lead: how long before it was read a request is dated. Its reply then leaves that
// much early, while dies and channels are busy for their whole time.
//
// A front end gives the estimate in one of two ways. It is a Backlog, and the loop
// watches its client take the replies; or it measures, and calls SetTransport.

const (
	// maxLead bounds the lead of a request with no data, and each byte adds
	// leadPerByte nanoseconds. A transport that takes longer is overloaded.
	maxLead     = 200 * time.Microsecond
	leadPerByte = 1
	// MaxFixedLead bounds a Compensation.
	MaxFixedLead = 10 * time.Millisecond
)

// A Compensation is Auto, or one lead for all requests. The zero value is none.
type Compensation time.Duration

// Auto gives each connection the lead that its transport needs.
const Auto Compensation = -1

// ParseCompensation reads auto, off or a duration.
func ParseCompensation(text string) (Compensation, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "auto":
		return Auto, nil
	case "off":
		return 0, nil
	}
	d, err := units.ParseDuration(text)
	if err != nil || d > MaxFixedLead {
		return 0, fmt.Errorf("use auto, off, or a duration of up to %v, like 30us", MaxFixedLead)
	}
	return Compensation(d), nil
}

func (c Compensation) String() string {
	switch c {
	case Auto:
		return "auto"
	case 0:
		return "off"
	}
	return time.Duration(c).String()
}

// A class is replies that take the transport about as long: those of up to 8 KiB,
// 32 KiB and so on.
type class uint8

const classes = 6

func classOf(c *Call) class {
	if c.Op != device.Read {
		return 0
	}
	return class(min(classes-1, (bits.Len(uint(max(0, len(c.Data)-1)>>13))+1)/2))
}

// A mean follows the latest few hundred samples.
type mean struct {
	value   time.Duration
	samples int
}

func (m *mean) add(sample time.Duration) {
	const memory = 256
	m.samples = min(m.samples+1, memory)
	m.value += (sample - m.value) / time.Duration(m.samples)
}

// transport is a port's estimate of the time outside the server.
type transport struct {
	// fixed is for reads, and for all else, as SetTransport gave it.
	fixed [2]time.Duration
	// held is what Held gives.
	held [2]Totals
	backlog
	probe Probe
}

// Totals counts replies, and the time from their requests' arrival.
type Totals struct {
	Replies int64
	Time    time.Duration
}

func direction(c *Call) int { return int(min(c.Op, device.Write)) }

// SetTransport says how long the transport takes, beyond what the port can see, for
// a read and for any other request.
func (p *Port) SetTransport(read, other time.Duration) { p.fixed = [2]time.Duration{read, other} }

// Held gives how long the server has had the port's reads and its writes.
func (p *Port) Held() (reads, writes Totals) { return p.held[0], p.held[1] }

func (p *Port) lead(c *Call) time.Duration {
	l := p.loop
	switch {
	case l.opts.Off:
		return 0
	case l.opts.Compensate != Auto:
		return time.Duration(l.opts.Compensate)
	}
	return min(l.now-c.Arrived+p.fixed[direction(c)]+p.pickUpTime(classOf(c)), maxLead+time.Duration(len(c.Data))*leadPerByte)
}

func (p *Port) noteSent(c *Call) {
	if c.Op <= device.Write {
		held := &p.held[c.Op]
		held.Replies++
		held.Time += c.sent - c.Arrived
	}
	if m := &p.loop.meter; c.counted {
		m.held.add(c.sent - c.Arrived)
		m.transport.add(p.fixed[direction(c)])
	}
}

// A Probe is a read by which a front end times its transport. It never reaches the
// device, and gives zeros after Hold. The zero value matches no request.
type Probe struct {
	Offset, Length int64
	Hold           time.Duration
}

// SetProbe has the port take reads of exactly these bytes for probes.
func (p *Port) SetProbe(probe Probe) { p.probe = probe }

func (p *Probe) matches(c *Call) bool {
	return p.Length > 0 && c.Op == device.Read && c.Offset == p.Offset && c.Length == p.Length
}

func (p *Port) answerProbe(c *Call) {
	l := p.loop
	clear(c.Data)
	l.queue.After(time.Duration(float64(p.probe.Hold)/l.opts.Slowdown), device.EventFunc(func() { l.reply(c) }))
}

// wakeUp is how long this host takes to wake a sleeping thread. The loop learns it
// from the tasks that wake it.
type wakeUp struct {
	// typical is the median of latest.
	typical time.Duration
	latest  [15]time.Duration
	count   int
}

func (w *wakeUp) add(sample time.Duration) {
	w.latest[w.count%len(w.latest)] = max(0, sample)
	w.count++
	all := w.latest
	sorted := all[:min(w.count, len(all))]
	slices.Sort(sorted)
	w.typical = min(sorted[(len(sorted)-1)/2], maxLead)
}

// TimeWakeUp wakes an idle loop a few times, so that it knows how long that takes
// from its first request on. It is for goroutines other than the loop's.
func (l *Loop) TimeWakeUp() {
	for i := 0; i < 7 && !l.opts.Off; i++ {
		time.Sleep(idlePollTime)
		_ = l.Do(func() {}) // A stopped loop needs to know nothing.
	}
}
