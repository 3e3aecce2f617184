package throughput

import (
	"errors"
	"math"
	"testing"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/result"
)

func run(rw string, size int64, reads, writes float64) result.Run {
	return result.Run{Load: result.Load{RW: rw, BlockSize: size, Depth: 128}, Read: result.Side{IOPS: reads}, Write: result.Side{IOPS: writes}}
}

func measure(t *testing.T) *Measured {
	m, err := Measure([]result.Run{run("randread", 4096, 1e6, 0), run("randwrite", 4096, 0, 1e5), run("randread", 12288, 5e5, 0), run("read", 4096, 9e6, 0)})
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestMeasuredInterpolatesTimes(t *testing.T) {
	m := measure(t)
	for _, c := range []struct {
		size          int64
		share, micros float64
	}{{4096, 1, 1}, {512, 1, 1}, {4096, 0.9, 1.9}, {8192, 1, 1.5}, {24576, 1, 4}} {
		if iops, err := m.IOPS(c.size, c.share); err != nil || math.Abs(1e6/iops-c.micros) > 1e-9 {
			t.Errorf("%+v takes %g µs, error %v", c, 1e6/iops, err)
		}
	}
	if len(m.Warnings()) != 1 {
		t.Errorf("only the size past the largest deserves a warning; got %q", m.Warnings())
	}
	if _, err := m.IOPS(12288, 0.99); !errors.Is(err, ErrUnmeasured) {
		t.Errorf("writes that were never measured give %v", err)
	}
}

func TestEachLimitCanBind(t *testing.T) {
	demand := Demand{Requests: []Requests{{BlockSize: 4096, Reads: 2}}, CachedBytes: 3616}
	for limit, c := range map[breakeven.Limit]struct{ host, dram, want float64 }{
		LimitSSD: {1e9, 1e12, 1e6}, breakeven.LimitHost: {1e6, 1e12, 5e5}, breakeven.LimitDRAM: {1e9, 2e9, 1e5},
	} {
		m := Machine{HostIOPS: c.host, DRAMBandwidth: c.dram, SSDs: 4, Utilisation: 0.5, Drive: measure(t)}
		if rate, err := m.Rate(demand); err != nil || rate.Limit != limit || math.Abs(rate.PerSecond/c.want-1) > 1e-9 {
			t.Errorf("got %+v and %v, want %g by %s", rate, err, c.want, limit)
		}
	}
}
