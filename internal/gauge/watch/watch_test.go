package watch

import (
	"context"
	"math"
	"strings"
	"testing"
	"time"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/result"
)

// follow gives the readings of a kernel whose counters are these lines, a second apart.
func follow(slowdown float64, costs Costs, lines ...string) (readings []Reading, err error) {
	k, n := kernel{tick: 1e-3 / slowdown}, 0
	s := &Source{Name: "d", Slowdown: slowdown, step: k.tick, block: sector, sample: func(context.Context) (totals, error) {
		t, err := k.parse(lines[n])
		n++
		t.seconds = float64(n)
		return t, err
	}}
	err = Follow(context.Background(), s, costs, time.Microsecond, int64(len(lines)-1), func(r Reading) error {
		readings = append(readings, r)
		return nil
	})
	return readings, err
}

func paper() Costs {
	return Costs{Inputs: breakeven.Paper(breakeven.CPU(), breakeven.PaperDesign("slc"), 4096)}
}

func line(r Reading, c Costs) string {
	var text strings.Builder
	r.WriteLine(&text, c)
	return text.String()
}

func TestKernelCounters(t *testing.T) {
	// The sum of read latency wraps at 2^32 ms.
	readings, err := follow(10, paper(), "500 0 4000 4294967000 7 0 56 1 0 0 0", "1500 0 12000 1704 9 0 120 2 0 0 0")
	if err != nil {
		t.Fatal(err)
	}
	r := readings[0]
	if r.Read.IOs != 1000 || r.Read.Bytes != 4096000 || r.Read.IOPS != 10_000 || math.Abs(r.Read.Latency.Mean-200) > 1e-3 || math.Abs(r.InFlight-2.001) > 1e-6 {
		t.Errorf("%+v", r)
	}
	if r.Read.Latency.Coarse || !r.Write.Latency.Coarse || !strings.Contains(line(r, paper()), "~50 µs") {
		t.Errorf("one millisecond over two writes is coarse: %s", line(r, paper()))
	}
	if _, err := follow(1, paper(), "5 0 0 0 0 0 0 0", "4 0 0 0 0 0 0 0"); err == nil {
		t.Error("counters that run backwards must be an error")
	}
}

// The counters are those of a loop device without FUA, under 200 writes by fio.
func TestFlushesAreNotWrites(t *testing.T) {
	for name, c := range map[string]struct{ writes, sectors, flushes, ofDisk, ofJournals, want int64 }{
		"fsync after each":     {writes: 399, sectors: 1600, flushes: 199, want: 200},
		"O_SYNC":               {writes: 400, sectors: 1600, flushes: 400, want: 200},
		"O_SYNC by libaio":     {writes: 200, sectors: 1600, flushes: 200, want: 200},
		"ext4's commits":       {writes: 600, sectors: 8000, flushes: 400, ofJournals: 400, want: 600},
		"flushes alone":        {writes: 50, flushes: 50, want: 0},
		"half of a disk":       {writes: 400, sectors: 1600, flushes: 400, ofDisk: 800, want: 200},
		"a disk with no cache": {writes: 200, sectors: 200, want: 200},
	} {
		to := totals{
			seconds: 1, write: result.Totals{IOs: c.writes, Bytes: c.sectors * sector},
			flushes: flushCounters{ios: c.flushes, writes: max(c.ofDisk, c.writes), ofJournals: c.ofJournals},
		}
		if r := (&Source{Slowdown: 1, block: sector}).between(totals{}, to); r.Write.IOs != c.want {
			t.Errorf("%s: %d writes, want %d", name, r.Write.IOs, c.want)
		}
	}
	readings, err := follow(1, paper(), strings.Repeat("0 ", 17), "0 0 0 0 400 0 1600 600 0 0 0 0 0 0 0 200 500")
	if err != nil {
		t.Fatal(err)
	}
	r := readings[0]
	if text := line(r, paper()); r.Flush.IOPS != 200 || r.Write.Counted != 400 || math.Round(r.Write.Latency.Mean) != 500 ||
		!strings.Contains(text, "~200") || !strings.Contains(text, "for 4.0 KiB") {
		t.Errorf("%+v prints as %s", r, text)
	}
}

func TestLightLoadIsNotThePeak(t *testing.T) {
	lines := []string{"0 0 0 0 0 0 0 0", "1000 0 8000 100 0 0 0 0", "1000 0 8000 100 0 0 0 0", "1010 0 28480 200 0 0 0 0"}
	costs := paper()
	readings, _ := follow(1, costs, lines...)
	if r := readings[0]; r.BreakEven != 0 || r.PeakShare != 0 || r.AtMost == 0 || !strings.Contains(line(r, costs), "at most") {
		t.Errorf("with no peak: %+v", r)
	}
	if r := readings[1]; r.AtMost != 0 {
		t.Errorf("when idle: %+v", r)
	}
	peak, err := breakeven.Compute(costs.Inputs.WithIOPS(1e5))
	if err != nil {
		t.Fatal(err)
	}
	costs.Peak = &peak
	readings, _ = follow(1, costs, lines...)
	if r := readings[0]; r.BreakEven != peak.Seconds || r.PeakShare != 0.01 || r.AtMost < 50*r.BreakEven {
		t.Errorf("with a peak: %+v", r)
	}
	if r := readings[2]; r.PeakShare != 0 {
		t.Errorf("requests of 1 MiB were held against a peak at 4 KiB: %+v", r)
	}
}

func FuzzKernelCounters(f *testing.F) {
	f.Add("  500 0 4000 4294967000 7 0 56 1 0 0 0\n")
	f.Fuzz(func(t *testing.T, line string) {
		got, _ := new(kernel).parse(line)
		for _, side := range []result.Totals{got.read, got.write} {
			if side.IOs < 0 || side.Bytes < 0 {
				t.Fatalf("%+v", got)
			}
		}
	})
}
