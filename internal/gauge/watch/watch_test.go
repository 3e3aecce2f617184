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
	s := &Source{Name: "d", Slowdown: slowdown, step: k.tick, sample: func(context.Context) (totals, error) {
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
