package kvstudy

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/locality"
	"flashemu/internal/advice/throughput"
)

// curves gives the paper's mixes under strong, and then weak, locality.
func curves(t *testing.T, p breakeven.Platform, normal bool) []Curve {
	d, s := breakeven.PaperDesign("slc"), Default()
	d.Conventional = normal
	s.Machines = []throughput.Machine{throughput.Paper(p, d)}
	r, err := Compute(s)
	if err != nil {
		t.Fatal(err)
	}
	return r.Curves
}

func TestPaperFindings(t *testing.T) {
	gpu, cpu := curves(t, breakeven.GPU(), false), curves(t, breakeven.CPU(), false)
	gpuNormal, cpuNormal := curves(t, breakeven.GPU(), true), curves(t, breakeven.CPU(), true)
	for i, c := range gpu {
		for j, p := range c.Points {
			expect := func(finding string, holds bool) {
				if !holds {
					t.Errorf("%s, σ = %g, %g bytes: not so that %s", c.Mix(), c.Sigma, p.DRAM, finding)
				}
			}
			readHeavy, normal := c.GetShare >= 0.9, gpuNormal[i].Points[j]
			expect("read-heavy mixes pass 100M on the GPU", !readHeavy || p.PerSecond > 100e6)
			expect("the host limits them on the CPU", !readHeavy || cpu[i].Points[j].Limit == breakeven.LimitHost)
			expect("normal SSDs bind on both hosts", normal.Limit == throughput.LimitSSD && normal.PerSecond == cpuNormal[i].Points[j].PerSecond)
			expect("DRAM helps", j == 0 || p.PerSecond > c.Points[j-1].PerSecond)
			expect("PUTs cost", i%4 == 0 || p.PerSecond < gpu[i-1].Points[j].PerSecond)
			expect("locality helps", i < 4 || p.PerSecond < gpu[i-4].Points[j].PerSecond)
		}
	}
}

// A log of drawn PUTs is merged into buckets, and the buckets are counted.
func TestPutCostAgreesWithADrawnLog(t *testing.T) {
	const items, puts, sigma = 112_000, 20_000, 1.2
	s := Store{Items: items, ItemSize: 64, BucketSize: 512, LoadFactor: 0.7, InsertShare: 0.2, LogSize: 64 * puts}
	random, buckets := rand.New(rand.NewPCG(3, 4)), int(items/8/0.7)
	cumulative, home := make([]float64, items), make([]int, items)
	var total float64
	for i := range cumulative {
		total += math.Exp(sigma * random.NormFloat64())
		cumulative[i], home[i] = total, random.IntN(buckets)
	}
	written := map[int]bool{}
	for range puts {
		bucket := random.IntN(buckets)
		if random.Float64() >= s.InsertShare {
			key, _ := slices.BinarySearch(cumulative, total*random.Float64())
			bucket = home[key]
		}
		written[bucket] = true
	}
	_, writes := s.PutCost(locality.LogNormal{Count: items, Rate: 1, Sigma: sigma})
	if want := float64(len(written))/puts + 1.0/8; math.Abs(writes/want-1) > 0.02 {
		t.Errorf("a PUT writes %g blocks, and %g when drawn", writes, want)
	}
}
