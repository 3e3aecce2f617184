package arrayfile

import (
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/raid"
)

// A drive's bandwidth is that for requests of this size, as on data sheets.
const transferSize = 128 * units.KiB

// Speed is what a new drive of the profile can do, as its slowest part allows.
func Speed(p *profile.Profile) raid.Speed {
	c, host := p.Drive.Flash, p.Drive.Host
	page := float64(c.Geometry.PageSize)
	bus := c.Timing.Command.Seconds() + page/float64(c.Timing.ChannelBandwidth)

	limit := float64(c.Geometry.Channels) * page / bus
	if host.LinkBandwidth > 0 {
		limit = min(limit, float64(host.LinkBandwidth))
	}
	if host.IOPS > 0 {
		limit = min(limit, float64(host.IOPS)*float64(transferSize))
	}
	if host.PacketRate > 0 {
		packets := 2 + (transferSize+host.PacketSize-1)/host.PacketSize
		limit = min(limit, float64(host.PacketRate)*float64(transferSize)/float64(packets))
	}
	dies := func(cell time.Duration, allPlanes bool) float64 {
		planes := 1.0
		if allPlanes {
			planes = float64(c.Geometry.PlanesPerDie)
		}
		turn := cell.Seconds() + float64(planes*bus)
		if c.Features.Overlap {
			turn = max(cell.Seconds(), planes*bus)
		}
		return min(limit, float64(c.Geometry.Dies())*planes*page/turn)
	}
	sense, program := mean(c.Timing.Read), mean(c.Timing.Program)
	return raid.Speed{
		Read: dies(sense, c.Features.IndependentPlanes), Write: dies(program, c.Features.MultiPlane),
		Latency: host.ReadTime + sense + time.Duration(bus*float64(time.Second)), Program: program,
	}
}

func mean(times []time.Duration) time.Duration {
	var sum time.Duration
	for _, t := range times {
		sum += t
	}
	return sum / time.Duration(len(times))
}
