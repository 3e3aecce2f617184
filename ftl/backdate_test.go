package ftl

import (
	"math/rand/v2"
	"testing"
	"time"

	"flashemu/device"
)

// closedLoop gives the mean latency and the rate of reads or writes whose client
// learns of each completion lead later, and then backdates its next request by that.
func closedLoop(t *testing.T, c Config, op device.Op, depth int, lead func() time.Duration) (mean time.Duration, iops float64) {
	const requests = 20_000
	d := filled(t, c)
	q, wall := d.queue, new(device.Queue)
	random := rand.New(rand.NewPCG(1, 2))
	var done int
	var sum time.Duration
	var submit func(at device.Time)
	submit = func(at device.Time) {
		wall.At(at.Add(lead()), device.EventFunc(func() {
			q.RunUntil(wall.Now())
			q.SubmitAt(at, d, &device.Request{Op: op, Offset: random.Int64N(d.Size()/4096) * 4096, Length: 4096, Done: func(*device.Request) {
				done, sum = done+1, sum+q.Now().Sub(at)
				submit(q.Now())
			}})
		}))
	}
	for range depth {
		submit(0)
	}
	for done < requests {
		if q.Next() <= wall.Next() {
			q.Step()
		} else {
			wall.Step()
		}
	}
	if err := d.Check(); err != nil {
		t.Fatal(err)
	}
	return sum / time.Duration(done), float64(done) / q.Latest().Sub(0).Seconds()
}

// A lead must hide the transport's time, and never raise the drive's rate.
func TestBackdatedRequestsTakeTheModelsTime(t *testing.T) {
	for name, change := range map[string]func(*Config){
		"dies":       func(*Config) {},
		"channels":   func(c *Config) { c.Flash.Timing.ChannelBandwidth = 2e8 },
		"link":       func(c *Config) { c.Host.LinkBandwidth = 4e8 },
		"controller": func(c *Config) { c.Host.IOPS, c.Host.ReadTime, c.Flash.Features.Overlap = 100_000, 5000, true },
	} {
		c := tlc(256<<20, 0.3)
		c.Flash.Geometry.Channels, c.Flash.Geometry.DiesPerChannel, c.Flash.Geometry.PagesPerBlock = 4, 4, 32
		change(&c)
		for _, load := range []struct {
			op    device.Op
			depth int
		}{{device.Read, 1}, {device.Read, 4}, {device.Read, 256}, {device.Write, 64}} {
			random := rand.New(rand.NewPCG(3, 4))
			mean, iops := closedLoop(t, c, load.op, load.depth, func() time.Duration { return 0 })
			ledMean, ledIOPS := closedLoop(t, c, load.op, load.depth, func() time.Duration { return time.Duration(random.IntN(45_000)) })
			if ratio := ledIOPS / iops; ratio < 0.96 || ratio > 1.015 {
				t.Errorf("bound by %s, %v at depth %d: %v and %.0f IOPS with a lead, %v and %.0f without", name, load.op, load.depth, ledMean, ledIOPS, mean, iops)
			}
		}
	}
}
