package pacer

import (
	"math"
	"testing"
	"time"

	"flashemu/device"
)

const µs = time.Microsecond

// leadAfter gives the lead of a port whose client takes each of many replies lag after
// it was sent, and the transport time that the meter has for each.
func leadAfter(p *Port, lag time.Duration) (lead, counted time.Duration) {
	const replies = 2000
	before, now := p.loop.meter.transport, p.stirred
	for range replies {
		now += time.Millisecond
		p.taken(&batch{replies: 1, sentSum: now, ended: now}, now+lag, true)
	}
	lead = p.lead(&Call{Request: device.Request{Data: make([]byte, 4096)}})
	return lead.Round(µs), time.Duration(1e9 * (p.loop.meter.transport - before) / replies).Round(µs)
}

func TestTheLeadFollowsTheClientAndNotItsThinking(t *testing.T) {
	l := &Loop{opts: Options{Compensate: Auto}}
	p, other := &Port{loop: l}, &Port{loop: l}
	for _, step := range []struct {
		client    string
		lag, want time.Duration
	}{
		{"sleeps until the reply comes", 35 * µs, 35 * µs},
		{"polls", 1 * µs, 1 * µs},
		{"sleeps again", 30 * µs, 30 * µs},
		{"works for a while before it looks", 200 * µs, 0},
	} {
		if lead, counted := leadAfter(p, step.lag); lead != step.want || counted != step.lag {
			t.Errorf("a client that %s has a lead of %v, and %v counts as its wait", step.client, lead, counted)
		}
	}
	if lead, _ := leadAfter(other, 50*µs); lead != 50*µs || p.pickUpTime(0) > µs {
		t.Error("two connections share a lead")
	}
	for compensate, want := range map[Compensation]time.Duration{0: 0, Compensation(7 * µs): 7 * µs, Auto: maxLead + 4096*leadPerByte} {
		l.opts.Compensate = compensate
		if other.SetTransport(time.Second, time.Second); other.lead(&Call{Request: device.Request{Data: make([]byte, 4096)}}) != want {
			t.Errorf("--compensate %v does not give a lead of %v", compensate, want)
		}
	}
}

type unread int

func (u *unread) Unread() int { return int(*u) }

func TestBatchesAreTakenInOrder(t *testing.T) {
	p, waiting := &Port{loop: new(Loop)}, unread(0)
	p.WatchBacklog(&waiting)
	for range 3 {
		p.AddToBatch(new(Call))
		p.EndBatch(1000)
	}
	// Weights are estimates, so the last batch is taken only when nothing is left.
	for _, step := range [][2]int{{3100, 3}, {2700, 3}, {2200, 2}, {100, 1}, {0, 0}} {
		waiting = unread(step[0])
		if p.loop.watchBacklogs(); p.count != step[1] || len(p.loop.unread) != min(1, step[1]) {
			t.Errorf("with %d unread, %d batches wait", step[0], p.count)
		}
	}
}

// With a lead of an hour, a reply that the model takes an hour for is due at once.
func TestALeadShortensTheWaitAndNotTheModel(t *testing.T) {
	const latency = time.Hour
	dev := new(delay)
	dev.queue.RunUntil(device.Time(latency))
	c := startOn(t, &dev.queue, dev, Options{Compensate: Compensation(latency)})
	before, _, _ := c.loop.Report()
	c.submit(t, device.Request{Offset: int64(latency)})
	<-c.answers
	serving, _, _ := c.loop.Report()
	if math.Abs(serving.ModelSeconds-3600) > 1e-6 || math.Abs(serving.LeadSeconds-3600) > 1e-6 || serving.LateSeconds > 600 {
		t.Errorf("%+v", serving)
	}
	if serving.BusySeconds < before.Seconds || serving.BusySeconds > serving.Seconds {
		t.Errorf("busy for %v s of %v, and the request was dated before the start", serving.BusySeconds, serving.Seconds)
	}
}
