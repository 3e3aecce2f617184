package breakeven

import (
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

func compute(t rapid.TB, in Inputs) Result {
	t.Helper()
	r, err := Compute(in)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func within1Percent(t *testing.T, name string, got, want float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= 0.01) {
		t.Errorf("%s = %.4g, want %.4g", name, got, want)
	}
}

// The expected values are what the paper's formulas give for its Tables I to IV.
func TestPaperIOPS(t *testing.T) {
	for _, c := range []struct {
		name                  string
		channels, dies        int64
		command, small, large float64
	}{
		{"baseline", 20, 4, 150e-9, 57.43e6, 11.09e6},
		{"pessimistic", 16, 3, 200e-9, 39.38e6, 8.54e6},
		{"optimistic", 24, 5, 100e-9, 79.35e6, 13.85e6},
	} {
		d := PaperDesign("slc")
		d.Channels, d.Dies, d.Command = c.channels, c.dies, c.command
		within1Percent(t, c.name+" at 512 B", d.Drive(PaperMix(512)).PeakIOPS, c.small)
		within1Percent(t, c.name+" at 4 KiB", d.Drive(PaperMix(4096)).PeakIOPS, c.large)
	}
}

func TestPaperIntervals(t *testing.T) {
	for _, c := range []struct {
		platform       Platform
		size           int64
		host, interval float64
		limit          Limit
	}{
		{CPU(), 512, 0, 34.84, LimitChannels}, {CPU(), 4096, 0, 10.66, LimitChannels}, {GPU(), 512, 0, 4.96, LimitChannels},
		{CPU(), 512, 40e6, 84.2, LimitHost}, {CPU(), 512, 100e6, 48.3, LimitHost},
	} {
		in := Paper(c.platform, PaperDesign("slc"), c.size)
		in.Limits = Limits{HostIOPS: c.host, SSDs: 4}
		r := compute(t, in)
		within1Percent(t, r.Line(), r.Seconds, c.interval)
		if r.Limit != c.limit {
			t.Errorf("%s Want the limit %s.", r.Line(), c.limit)
		}
	}
}

func TestPaperTailLatency(t *testing.T) {
	for utilisation, p99 := range map[float64]float64{0.7: 6.9e-6, 0.8: 8.2e-6, 0.9: 12.2e-6, 0.99: 84.4e-6} {
		in := Paper(GPU(), PaperDesign("slc"), 512)
		within1Percent(t, "p99", in.Drive.P99At(utilisation), p99)
		in.Limits.P99 = p99
		r := compute(t, in)
		within1Percent(t, "utilisation", r.IOPS/in.Drive.PeakIOPS, utilisation)
		if r.Limit != LimitP99 {
			t.Errorf("the limit is %s", r.Limit)
		}
	}
}

// With 1 kB pages, $2,000 for an access a second and $5 for a kB of memory, the
// classic rule gives 400 seconds.
func TestClassicRule(t *testing.T) {
	in := Paper(CPU(), PaperDesign("slc"), 1000).WithIOPS(15)
	in.Drive.Price, in.Platform.DRAMPrice = 15*2000, 5e6
	within1Percent(t, "the classic interval", compute(t, in).ClassicSeconds, 400)
}

func TestDesignsPastThePaper(t *testing.T) {
	normal := PaperDesign("slc")
	normal.Conventional = true
	within1Percent(t, "a normal SSD at 512 B", normal.Drive(PaperMix(512)).PeakIOPS, 11.09e6)
	tlc := PaperDesign("tlc")
	page, large := tlc.Drive(PaperMix(16<<10)), tlc.Drive(PaperMix(1<<20))
	within1Percent(t, "64 pages a request", 64*large.PeakIOPS, page.PeakIOPS)
	if got := tlc.Drive(PaperMix(512)).PeakLimit; got != LimitDies {
		t.Errorf("TLC at 512 B is limited by %s", got)
	}
}

func TestWear(t *testing.T) {
	// 100k IOPS, a tenth of them writes of 1 kB amplified 3 times, write 30 MB/s.
	in := Paper(CPU(), PaperDesign("tlc"), 1000).WithIOPS(100e3)
	in.Drive.Capacity = 30e6 * units.Year / 1000
	in.Wear = Wear{Endurance: 1000, ServiceLife: 5 * units.Year}
	r := compute(t, in)
	within1Percent(t, "the lifetime", r.LifetimeSeconds, units.Year)
	within1Percent(t, "the cost of four more drives", r.Parts.Wear, 4*r.Parts.SSD)
	in.Wear.Endurance = 6000
	if r := compute(t, in); r.Parts.Wear != 0 {
		t.Errorf("a drive that outlasts its service costs %g s of wear", r.Parts.Wear)
	}
}

func TestMeasuredLatencyTarget(t *testing.T) {
	var runs []result.Run
	for _, p := range []Point{{8, 130e3, 0, 100}, {32, 430e3, 0, 160}, {128, 800e3, 0, 600}, {256, 810e3, 0, 1200}} {
		runs = append(runs, result.Run{
			Load: result.Load{BlockSize: 4096, Depth: p.Depth}, Read: result.Side{IOPS: p.IOPS, Latency: result.Latency{P99: p.P99}},
		})
	}
	peak, err := resultfile.FindPeak(runs, resultfile.Filter{})
	if err != nil {
		t.Fatal(err)
	}
	in := Paper(CPU(), PaperDesign("slc"), 512).WithPeak(peak)
	in.Limits.P99 = 200e-6
	if r := compute(t, in); r.IOPS != 430e3 || r.Limit != LimitP99 || r.Inputs.Mix.BlockSize != 4096 {
		t.Errorf("%s It uses %g IOPS.", r.Line(), r.IOPS)
	}
	in.Limits.P99 = 60e-6
	if _, err := Compute(in); err == nil || !strings.Contains(err.Error(), "100 µs, at depth 8") {
		t.Errorf("an unmet target gives %v", err)
	}
}

func TestRefusals(t *testing.T) {
	for want, spoil := range map[string]func(*Inputs){
		"the drive's IOPS is 0":       func(in *Inputs) { in.Drive.PeakIOPS = 0 },
		"the price of DRAM is NaN":    func(in *Inputs) { in.Platform.DRAMPrice = math.NaN() },
		"the host's IOPS is NaN":      func(in *Inputs) { in.Limits.HostIOPS = math.NaN() },
		"--p99 5 µs cannot be met":    func(in *Inputs) { in.Limits.P99 = 5e-6 },
		"--mean-latency 1 µs cannot":  func(in *Inputs) { in.Limits.Mean = 1e-6 },
		"to give a finite interval; ": func(in *Inputs) { in.Drive.PeakIOPS = 1e-310 },
	} {
		in := Paper(CPU(), PaperDesign("slc"), 512)
		spoil(&in)
		if _, err := Compute(in); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLimitsOnlyLengthenAndCurrencyCancels(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		in := Paper(CPU(), PaperDesign(rapid.SampledFrom(NANDs()).Draw(t, "nand")), 512<<rapid.IntRange(0, 10).Draw(t, "size"))
		free := compute(t, in)
		in.Limits = Limits{HostIOPS: rapid.Float64Range(1, 1e9).Draw(t, "host"), SSDs: 4, P99: rapid.Float64Range(41e-6, 1).Draw(t, "p99")}
		limited := compute(t, in)
		if limited.Seconds < free.Seconds || free.Seconds <= free.ClassicSeconds {
			t.Fatalf("classic %g, calibrated %g, limited %g", free.ClassicSeconds, free.Seconds, limited.Seconds)
		}
		in.Drive.Price, in.Platform.DRAMPrice, in.Platform.CorePrice = 7*in.Drive.Price, 7*in.Platform.DRAMPrice, 7*in.Platform.CorePrice
		if got := compute(t, in).Seconds; math.Abs(got/limited.Seconds-1) > 1e-9 {
			t.Fatalf("another currency gives %g, not %g", got, limited.Seconds)
		}
	})
}
