package measure

import (
	"fmt"
	"math"
	"math/bits"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// A tally counts requests and their latency. It takes wall times, and reports times
// on the drive's clock, with an emulator's slowdown divided out.
type tally struct {
	// scale is drive time over wall time: 1 ÷ slowdown.
	scale float64
	sides [device.Trim + 1]*result.Recorder

	requests, failed int64
	firstFailure     error

	began, ended time.Duration
	// full is how long the queue was kept full, and idle how much of that the
	// client spent waiting.
	full, idle time.Duration
	draining   bool
	sampler    sampler
	// rate is nil for a trace.
	rate *completionRate
}

func newTally(slowdown float64) *tally {
	t := &tally{scale: 1 / slowdown, sampler: sampler{width: firstInterval}}
	for op := range t.sides {
		t.sides[op] = result.NewRecorder()
	}
	return t
}

func (t *tally) driveTime(wall time.Duration) time.Duration {
	return time.Duration(float64(wall) * t.scale)
}

// begin and drain take the time, and how long the client has been idle so far.
func (t *tally) begin(now, idle time.Duration) { t.began, t.ended, t.idle = now, now, idle }

// drain notes that the last request has been sent.
func (t *tally) drain(now, idle time.Duration) {
	if !t.draining {
		t.draining, t.full, t.idle = true, now-t.began, idle-t.idle
	}
}

// busy is the share of its time in which the client had work of its own.
func (t *tally) busy() float64 {
	if t.full <= 0 {
		return 0
	}
	return 1 - float64(t.idle)/float64(t.full)
}

func (t *tally) record(op device.Op, bytes int64, began, ended time.Duration, failure error) {
	t.requests++
	t.ended = ended
	if t.rate != nil && !t.draining {
		t.rate.complete(ended - t.began)
	}
	if failure != nil {
		if t.failed++; t.failed == 1 {
			t.firstFailure = failure
		}
		return
	}
	if op == device.WriteZeroes {
		op = device.Write
	}
	latency := t.driveTime(ended - began)
	t.sides[op].Record(bytes, latency)
	if op <= device.Write && !t.draining {
		t.sampler.record(ended-t.began, latency)
	}
}

func (t *tally) run() result.Run {
	elapsed := t.driveTime(t.ended - t.began)
	if each, ok := t.rate.meanGap(t.full); ok {
		elapsed = t.driveTime(time.Duration(math.Round(each * float64(t.requests))))
	}
	run := result.Run{
		Kind: result.KindMeasure, Version: result.RunVersion, Seconds: elapsed.Seconds(), Errors: t.failed,
		Read: t.sides[device.Read].Side(elapsed), Write: t.sides[device.Write].Side(elapsed),
		Samples: t.sampler.samples(t.full, t.scale),
	}
	for op, side := range map[device.Op]**result.Side{device.Trim: &run.Trim, device.Flush: &run.Flush} {
		if t.sides[op].IOs() > 0 {
			*side = new(t.sides[op].Side(elapsed))
		}
	}
	if t.failed > 0 {
		run.Warnings = []string{fmt.Sprintf("%s requests failed and are left out of the figures; the first: %v", units.Count(t.failed), t.firstFailure)}
	}
	return run
}

// A completionRate finds the mean time between completions while the queue is full,
// as a simulation does. The elapsed time would include the final drain, where the
// slowest request of a deep queue can take a tenth of a short run. So it takes the
// slope of completion time against count. Each end of the slope is the mean of depth
// completions, as those that start together may end together.
type completionRate struct {
	// last is a ring of the latest times. The start counts as completion 0.
	last []time.Duration
	done int64
	// head is the sum of the first depth times.
	head float64
}

func newCompletionRate(depth int) *completionRate {
	return &completionRate{last: make([]time.Duration, depth)}
}

func (s *completionRate) complete(at time.Duration) {
	depth := int64(len(s.last))
	if s.done++; s.done < depth {
		s.head += float64(at)
	}
	s.last[s.done%depth] = at
}

// meanGap is the mean time between completions, in nanoseconds, for a queue that was
// full until end. It reports false if the run was too short, or ended in a stall
// that the slope would leave out.
func (s *completionRate) meanGap(end time.Duration) (float64, bool) {
	if s == nil || len(s.last) == 1 { // With one request in flight nothing drains.
		return 0, false
	}
	depth, rise := int64(len(s.last)), -s.head
	for _, at := range s.last {
		rise += float64(at)
	}
	span := s.done - depth + 1
	stalled := end-s.last[s.done%depth] > end/minRounds
	return rise / float64(depth*span), span >= depth && rise > 0 && !stalled
}

const (
	// A run has from half of maxSamples to maxSamples, unless it is very short.
	maxSamples    = 40
	firstInterval = time.Millisecond
	// A sample's histogram splits each doubling of latency into 1<<stepBits.
	stepBits = 4
	steps    = 1 << stepBits
)

// A sampler splits a run of unknown length into equal intervals. Whenever it
// has too many, it joins them in pairs.
type sampler struct {
	width     time.Duration
	intervals [maxSamples]interval
}

type interval struct {
	ios    int64
	sum    float64
	counts [(64 - stepBits) * steps]uint32
}

// reach makes room for the time at, and gives its interval's number.
func (s *sampler) reach(at time.Duration) int {
	for ; at >= maxSamples*s.width; s.width *= 2 {
		for i := range maxSamples / 2 {
			joined, second := s.intervals[2*i], &s.intervals[2*i+1]
			joined.ios, joined.sum = joined.ios+second.ios, joined.sum+second.sum
			for j, n := range second.counts {
				joined.counts[j] += n
			}
			s.intervals[i] = joined
		}
		clear(s.intervals[maxSamples/2:])
	}
	return int(max(at, 0) / s.width)
}

func (s *sampler) record(at, latency time.Duration) {
	in := &s.intervals[s.reach(at)]
	in.ios++
	in.sum += float64(latency)
	ns := uint64(max(latency, steps))
	shift := bits.Len64(ns) - stepBits - 1
	in.counts[shift*steps+int(ns>>shift)]++
}

// samples gives the whole intervals before end.
func (s *sampler) samples(end time.Duration, scale float64) []result.Sample {
	samples := make([]result.Sample, s.reach(end))
	for i := range samples {
		in := &s.intervals[i]
		samples[i] = result.Sample{Seconds: s.width.Seconds() * scale, IOs: in.ios}
		if in.ios > 0 {
			samples[i].MeanUS, samples[i].P99US = math.Round(in.sum/float64(in.ios))/1e3, math.Round(in.p99())/1e3
		}
	}
	return samples
}

// p99 gives the middle of the step that holds the 99th percentile, in ns.
func (in *interval) p99() float64 {
	step, above := len(in.counts), in.ios/100
	for above >= 0 && step > steps {
		step--
		above -= int64(in.counts[step])
	}
	return math.Ldexp(float64(steps+step%steps)+0.5, step/steps-1)
}
