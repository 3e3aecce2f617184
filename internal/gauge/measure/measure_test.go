package measure

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/gauge/cuckoo"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// virtual is a Drive on a virtual clock, whose dies each serve a request at a time.
type virtual struct {
	q       device.Queue
	data    []byte
	service time.Duration
	dies    []device.Time
	// meddle may change a request that has been served.
	meddle    func(*device.Request)
	submitted []time.Duration
}

func newVirtual(dies int, service time.Duration) *virtual {
	return &virtual{data: make([]byte, 1<<20), service: service, dies: make([]device.Time, dies), meddle: func(*device.Request) {}}
}

type finish struct{ *device.Request }

func (f finish) Fire() { f.Done(f.Request) }

func (v *virtual) Size() int64          { return int64(len(v.data)) }
func (v *virtual) Now() time.Duration   { return v.q.Now().Sub(0) }
func (v *virtual) Clock() time.Duration { return v.Now() }
func (v *virtual) Idle() time.Duration  { return v.Now() }

func (v *virtual) Submit(r *device.Request) {
	v.submitted = append(v.submitted, v.Now())
	if r.Err = r.Check(v.Size()); r.Op == device.Read {
		copy(r.Data, v.data[r.Offset:])
	} else {
		copy(v.data[r.Offset:], r.Data)
	}
	v.meddle(r)
	die := &v.dies[slices.Index(v.dies, slices.Min(v.dies))]
	*die = max(*die, v.q.Now()).Add(v.service)
	v.q.At(*die, finish{r})
}

func (v *virtual) Poll(patience time.Duration) error {
	v.q.RunUntil(min(v.q.Next(), v.q.Now().Add(max(patience, time.Microsecond))))
	return nil
}

func drive(ctx context.Context, v *virtual, spec load.Spec, slowdown float64, span Span) (*host, result.Run, error) {
	source, err := spec.Open(v.Size())
	if err != nil {
		return nil, result.Run{}, err
	}
	h := newHost(v, source, &spec, slowdown)
	h.probe.reset(&spec)
	h.startCounting(newTally(slowdown), &spec)
	err = h.phase(ctx, math.MaxInt64, span)
	return h, h.tally.run(), err
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestFiguresAreOnTheDrivesClock(t *testing.T) {
	for _, slowdown := range []float64{1, 20} {
		spec := load.Default()
		spec.Depth, spec.IOs = 8, 4000
		h, run, err := drive(t.Context(), newVirtual(4, time.Duration(slowdown)*100*time.Microsecond), spec, slowdown, Span{})
		if err != nil || run.Read.IOs != 4000 || run.Read.Bytes != 4000*4096 {
			t.Fatalf("%+v, %v", run, err)
		}
		near(t, "IOPS", run.Read.IOPS, 40_000, 1e-6)
		near(t, "mean latency", run.Read.Latency.Mean, 200, 0.001)
		if n := len(run.Samples); n < maxSamples/2 || n > maxSamples {
			t.Errorf("%d samples", n)
		}
		for _, s := range run.Samples[1:] {
			near(t, "a sample's IOPS", float64(s.IOs)/s.Seconds, 40_000, 0.04)
			near(t, "a sample's mean", s.MeanUS, 200, 0.001)
			near(t, "a sample's p99", s.P99US, 200, 0.032)
		}
		if h.probe.looked != probeReads || h.probe.zeros != probeReads {
			t.Errorf("the probe saw %d of %d reads as zeros", h.probe.zeros, h.probe.looked)
		}
	}
}

func TestRuntime(t *testing.T) {
	spec := load.Default()
	spec.Depth = 4
	for span, want := range map[*Span]int64{
		{Runtime: 10 * time.Millisecond}:                40,
		{Runtime: 10 * time.Millisecond, Stretch: true}: 4 * settleRounds,
		{Runtime: time.Millisecond, Stretch: true}:      4 * maxStretch,
		{Runtime: 1}: 4,
	} {
		h, run, err := drive(t.Context(), newVirtual(4, time.Millisecond), spec, 1, *span)
		if err != nil || run.Read.IOs != want {
			t.Errorf("%+v: %d requests, want %d; %v", span, run.Read.IOs, want, err)
		}
		if warned := len(h.warnings(run)) > 0; warned != (want < 4*minRounds) {
			t.Errorf("%+v: warnings %q", span, h.warnings(run))
		}
	}
}

func TestStragglerInTheDrainLeavesIOPSAlone(t *testing.T) {
	v, spec := newVirtual(8, time.Millisecond), load.Default()
	spec.Depth, spec.IOs = 8, 200
	v.meddle = func(*device.Request) {
		if len(v.submitted) == 200 {
			v.service = 25 * time.Millisecond
		}
	}
	_, run, _ := drive(t.Context(), v, spec, 1, Span{})
	near(t, "IOPS", run.Read.IOPS, 8000, 1e-6)
	near(t, "the greatest latency", run.Read.Latency.Max, 25_000, 0)
}

func TestStallAtTheEndLowersIOPS(t *testing.T) {
	v, spec := newVirtual(8, time.Millisecond), load.Default()
	spec.Depth = 8
	v.meddle = func(*device.Request) {
		if v.Now() >= 100*time.Millisecond {
			v.service = 900 * time.Millisecond
		}
	}
	_, run, _ := drive(t.Context(), v, spec, 1, Span{Runtime: 500 * time.Millisecond})
	near(t, "IOPS", run.Read.IOPS, 808, 1e-6)
}

func TestFailedRequestsAreLeftOut(t *testing.T) {
	v, spec := newVirtual(1, time.Millisecond), load.Default()
	spec.IOs = 100
	v.meddle = func(r *device.Request) {
		if len(v.submitted)%10 == 0 {
			r.Err = device.ErrIO
		}
	}
	_, run, err := drive(t.Context(), v, spec, 1, Span{})
	if err != nil || run.Errors != 10 || run.Read.IOs != 90 || !strings.Contains(run.Warnings[0], "input/output error") {
		t.Errorf("%+v, %v", run, err)
	}
}

func TestInterruptAndStall(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	v := newVirtual(1, time.Millisecond)
	v.meddle = func(*device.Request) {
		if len(v.submitted) == 50 {
			cancel()
		}
	}
	if _, run, err := drive(ctx, v, load.Default(), 1, Span{}); !errors.Is(err, ErrInterrupted) || run.Read.IOs != 50 {
		t.Errorf("%d requests, %v", run.Read.IOs, err)
	}
	if _, _, err := drive(t.Context(), newVirtual(1, time.Hour), load.Default(), 1, Span{}); err == nil || !strings.Contains(err.Error(), "no answer") {
		t.Errorf("a stalled drive gave %v", err)
	}
}

func TestTraceKeepsItsTimesUnderSlowdown(t *testing.T) {
	spec, v := load.Default(), newVirtual(8, 25*time.Millisecond)
	spec.Depth, spec.Trace = 0, "-"
	spec.Stdin = strings.NewReader("fio version 3 iolog\n0 f add\n0 f open\n0 f read 0 4096\n1000 f write 4096 4096\n300000 f read 0 8192\n")
	_, run, err := drive(t.Context(), v, spec, 10, Span{})
	if want := []time.Duration{0, 10 * time.Millisecond, 3 * time.Second}; err != nil || !slices.Equal(v.submitted, want) {
		t.Fatalf("sent at %v, want %v; %v", v.submitted, want, err)
	}
	near(t, "seconds", run.Seconds, 0.3025, 1e-6)
}

func TestALongPauseIsAnnouncedOnce(t *testing.T) {
	spec := load.Default()
	spec.Depth, spec.Trace = 0, "-"
	spec.Stdin = strings.NewReader("fio version 3 iolog\n0 f read 0 4096\n1000000 f read 0 4096\n91000000 f read 0 4096\n")
	var waits []time.Duration
	span := Span{Pausing: func(wait time.Duration) { waits = append(waits, wait.Round(time.Second)) }}
	if _, _, err := drive(t.Context(), newVirtual(8, time.Millisecond), spec, 1, span); err != nil || !slices.Equal(waits, []time.Duration{90 * time.Second}) {
		t.Errorf("told of %v; %v", waits, err)
	}
}

func TestFindBottleneck(t *testing.T) {
	inside := func(modelled, late float64) *result.Emulator {
		return &result.Emulator{Timing: "model", Slowdown: 2, Inside: &result.Inside{ModelledUS: modelled, LatenessUS: late}}
	}
	for _, c := range []struct {
		emulator       *result.Emulator
		busy           float64
		limit, warning string
	}{
		{nil, 0.3, result.LimitTarget, ""},
		{nil, 0.95, result.LimitClient, "busy 95%"},
		{inside(95, 1), 0.95, result.LimitDrive, ""},
		{inside(105, 1), 0.3, result.LimitDrive, ""},
		{inside(200, 1), 0.3, result.LimitDrive, "replies came early"},
		{inside(80, 1), 0.3, result.LimitTransport, "--slowdown 10 "},
		{inside(50, 40), 0.3, result.LimitLateness, "lateness"},
		{inside(50, 1), 0.95, result.LimitClient, "mostly flashgauge"},
		{inside(0, 40), 0.3, result.LimitLateness, "late by 40%"},
		{&result.Emulator{Timing: "off"}, 0.3, result.LimitTransport, "--timing off"},
		{&result.Emulator{Timing: "model"}, 0.3, result.LimitTarget, "give --control"},
	} {
		run := result.Run{Load: result.Load{Depth: 1}, Emulator: c.emulator, Read: result.Side{IOs: 10, Latency: result.Latency{Mean: 100}}}
		findBottleneck(&run, c.busy)
		if all := strings.Join(run.Warnings, "\n"); run.Limit != c.limit || !strings.Contains(all, c.warning) || c.warning == "" && all != "" {
			t.Errorf("got %s and %q, want %s and %q", run.Limit, all, c.limit, c.warning)
		}
	}
}

func TestAddEmulatorCounters(t *testing.T) {
	run := result.Run{Emulator: &result.Emulator{Slowdown: 10}, Read: result.Side{IOs: 100, Bytes: 1000}}
	before := result.Stat{FlashReads: 5, Serving: &result.Serving{Read: result.Totals{IOs: 5, Bytes: 50, Seconds: 1}}}
	after := result.Stat{FlashReads: 105, ReadRetries: 300, Serving: &result.Serving{
		Read: result.Totals{IOs: 105, Bytes: 1050, Seconds: 1.02}, Replies: 100, LateSeconds: 0.005,
	}}
	addEmulatorCounters(&run, before, after)
	near(t, "modelled latency", run.Emulator.Inside.ModelledUS, 200, 1e-9)
	near(t, "lateness", run.Emulator.Inside.LatenessUS, 5, 1e-9)
	near(t, "retries", run.Emulator.Inside.RetriesPerRead, 3, 0)

	after.Serving.Write, after.HostBytesRead, after.UnwrittenBytesRead = result.Totals{IOs: 50, Bytes: 500}, 1000, 400
	addEmulatorCounters(&run, before, after)
	if w := run.Warnings; run.Emulator.Inside.ModelledUS != 0 || len(w) != 2 || !strings.Contains(w[0], "50% more") || !strings.Contains(w[1], "40% of the reads") {
		t.Errorf("%+v, %q", run.Emulator.Inside, w)
	}
}

func TestSearchStopsOnceFlat(t *testing.T) {
	var runs []result.Run
	for _, depth := range PeakDepths {
		if flat(runs) {
			break
		}
		runs = append(runs, result.Run{Load: result.Load{Depth: depth}, Read: result.Side{IOPS: float64(min(depth, 64))}})
	}
	if last := runs[len(runs)-1].Load.Depth; last != 256 {
		t.Errorf("a drive of 64 dies was swept to depth %d", last)
	}
}

func runCuckoo(t *testing.T, v *virtual, mix float64) (result.Cuckoo, result.Run) {
	t.Helper()
	c := Cuckoo{Spec: load.Default(), ItemSize: 64, LoadFactor: 0.9, Inserts: 0.2}
	c.Spec.RW, c.Spec.BlockSize, c.Spec.Depth, c.Spec.ReadMix, c.Spec.IOs, c.Spec.Warmup = load.RandRW, 512, 16, mix, 20_000, 500
	layout, err := c.layout(v.Size())
	if err != nil {
		t.Fatal(err)
	}
	counted := newTally(1)
	report, err := c.exercise(t.Context(), v, layout, func(string) {}, func() (*tally, error) { return counted, nil }, func() {})
	if err != nil {
		t.Fatal(err)
	}
	return report, counted.run()
}

func TestCuckooLoad(t *testing.T) {
	c, run := runCuckoo(t, newVirtual(8, 50*time.Microsecond), 90)
	if c.ItemsPerBucket != 8 || c.LoadFactor < 0.9 || c.LostKeys+c.WrongValues > 0 || c.Gets+c.Puts != 20_000 || c.Commits < 2 {
		t.Errorf("%+v", c)
	}
	near(t, "reads per lookup", c.ReadsPerLookup, 1.5, 0.02)
	near(t, "the share of inserts", float64(c.Inserts)/float64(c.Puts), 0.2, 0.01)
	near(t, "the blocks that the drive saw", float64(run.Read.Bytes+run.Write.Bytes)/512, c.IOsPerOp*20_000, 1e-9)

	c, _ = runCuckoo(t, newVirtual(8, 50*time.Microsecond), 0)
	if c.LostKeys > 0 || c.FinalLoadFactor < cuckoo.MaxLoad || c.FinalLoadFactor > cuckoo.MaxLoad+0.001 {
		t.Errorf("with only PUTs: %+v", c)
	}
}

func TestCuckooDetectsCorruption(t *testing.T) {
	const bucket = 1<<20 - 512
	for name, meddle := range map[string]func(*virtual, *device.Request){
		"flips a bit":  func(v *virtual, _ *device.Request) { v.data[bucket+40] ^= 1 << (len(v.submitted) % 8) },
		"drops writes": func(v *virtual, _ *device.Request) { clear(v.data[bucket:]) },
	} {
		v := newVirtual(8, 50*time.Microsecond)
		v.meddle = func(r *device.Request) {
			if r.Op == device.Write && r.Offset == bucket {
				meddle(v, r)
			}
		}
		if c, _ := runCuckoo(t, v, 90); c.WrongValues == 0 || (c.LostKeys > 0) != (name == "drops writes") {
			t.Errorf("a drive that %s: %d lost, %d wrong", name, c.LostKeys, c.WrongValues)
		}
	}
}
