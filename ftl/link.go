package ftl

import (
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/idle"
)

// A pipe serves work in order of arrival at a fixed rate. Work joins it only
// when it is ready, and nothing overtakes, so it needs no list of waiting work.
type pipe struct {
	cost   float64 // nanoseconds for one byte, packet or request; 0 sets no limit
	freeAt device.Time
	// carry is the fraction of a nanosecond past freeAt. At 100M requests a
	// second, rounding it away would matter.
	carry float64
	gaps  idle.Gaps
}

func newPipe(perSecond int64) pipe {
	if perSecond == 0 {
		return pipe{}
	}
	return pipe{cost: 1e9 / float64(perSecond)}
}

// pass gives the time at which work that is ready at now is through.
func (p *pipe) pass(now device.Time, work int64) device.Time {
	if p.cost == 0 {
		return now
	}
	if p.freeAt < now {
		p.gaps.Add(p.freeAt, now)
		p.freeAt, p.carry = now, 0
	} else if p.gaps.After(now) {
		if end, ok := p.gaps.Take(now, time.Duration(math.Ceil(float64(work)*p.cost))); ok {
			return end
		}
	}
	exact := p.carry + float64(work)*p.cost
	whole := time.Duration(exact)
	p.freeAt, p.carry = p.freeAt.Add(whole), exact-float64(whole)
	return p.freeAt
}

// A link is the host link and the controller behind it.
type link struct {
	host                         Host
	in, out, packets, controller pipe
}

func newLink(h Host) link {
	return link{
		host: h, in: newPipe(h.LinkBandwidth), out: newPipe(h.LinkBandwidth),
		packets: newPipe(h.PacketRate), controller: newPipe(h.IOPS),
	}
}

// arrive gives the time at which a request sent at now reaches the flash side.
func (k *link) arrive(now device.Time, r *device.Request) device.Time {
	through := k.controller.pass(now, 1)
	if k.host.PacketRate > 0 {
		packets := int64(2)
		if r.Op <= device.Write {
			packets += (r.Length + k.host.PacketSize - 1) / k.host.PacketSize
		}
		through = max(through, k.packets.pass(now, packets))
	}
	switch r.Op {
	case device.Read:
		return through.Add(k.host.ReadTime)
	case device.Write:
		through = max(through, k.in.pass(now, r.Length))
	}
	return through.Add(k.host.WriteTime)
}
