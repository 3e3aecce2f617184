package memlatency

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

func compute(t rapid.TB, s System) Result {
	t.Helper()
	r, err := Compute(s)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestPaperFigures(t *testing.T) {
	r := compute(t, Default())
	for name, c := range map[string][2]float64{
		"the loss by eq. 13":      {1 - r.Relative.Probabilistic, 0.068},
		"the loss by eq. 14":      {r.Loss, 0.068},
		"the loss by eq. 5":       {1 - r.Relative.Masking, 0.289},
		"L* by eq. 8":             {r.BestLimit, 8.6e-6},
		"L* by eq. 4":             {r.MemoryOnlyLimit, 1.5e-6},
		"compressed DRAM, worst":  {CostPerformance(0.4, 1.0/2, 0.02), 1.23},
		"compressed DRAM, best":   {CostPerformance(0.4, 1.0/3, 0), 1.36},
		"flash as memory, worst":  {CostPerformance(0.4, 0.2, 0.19), 1.19},
		"flash as memory, best":   {CostPerformance(0.4, 0.15, 0.02), 1.48},
		"one thread, by eq. 1":    {r.Relative.Single, 0.2 / 5.1},
		"prefetch-bound, eq. 3":   {r.Relative.MemoryOnly, 0.15 / 0.5},
		"ten threads, by eq. 2":   {Core{Compute: 0.1, Switch: 0.05, Threads: 10}.Multi(5), 0.51},
		"the best case, by eq. 7": {Default().Core.Best(20e-6), 20e-6},
	} {
		if !(math.Abs(c[0]/c[1]-1) <= 0.01) {
			t.Errorf("%s is %.4g, want %.4g", name, c[0], c[1])
		}
	}
}

// plainWait is eq. 12 as printed, with stalls as a fourth kind of step.
func plainWait(c Core, latency float64, t Tier) float64 {
	p, m := float64(c.Prefetch), c.Accesses
	var waited, steps float64
	for j := 0.0; j <= p; j++ {
		for k := 0.0; k < 60; k++ {
			for e := 0.0; e < 40; e++ {
				chance := math.Exp(logFactorial(p+k+e)-logFactorial(p-j)-logFactorial(j)-logFactorial(k)-logFactorial(e)) *
					math.Pow((1-t.Eviction)*m/(m+2), p-j) * math.Pow(1/(m+2), j+k) * math.Pow(t.Eviction*m/(m+2), e)
				l := max(latency, (p-j)*cacheLine/t.Bandwidth)
				waited += chance * max(0, l-p*(c.Compute+c.Switch)-j*(c.PreIO-c.Compute)-k*(c.PostIO+c.Switch)-e*(latency+c.Switch))
				steps += chance * (p + k + e)
			}
		}
	}
	return waited / steps
}

func TestWaitAgreesWithThePlainSums(t *testing.T) {
	c := Default().Core
	for _, latency := range []float64{2e-6, 5e-6, 300e-6} {
		for _, tier := range []Tier{{Bandwidth: 10e9}, {Bandwidth: 10e9, Eviction: 0.1}, {Bandwidth: 20e6, Eviction: 0.05}} {
			if got, want := c.wait(latency, latency+c.Switch, tier), plainWait(c, latency, tier); !(math.Abs(got/want-1) < 1e-6) {
				t.Errorf("at %g s with %+v the wait is %g, want %g", latency, tier, got, want)
			}
		}
	}
}

func TestSSDLimitsHideLatency(t *testing.T) {
	s := Default()
	s.SSDIOPS = 50e3
	slow := compute(t, s)
	if slow.Limit != LimitSSDIOPS || slow.Ops != 50e3 || slow.Loss != 0 || slow.Bearable <= compute(t, Default()).Bearable {
		t.Errorf("a slow SSD gives %+v", slow.Point)
	}
	s.IOSize, s.IOsPerOp = 1e6, 2
	if r := compute(t, s); r.Limit != LimitSSDBandwidth || r.Ops != 5000 {
		t.Errorf("large I/Os give %+v", r.Point)
	}
}

func TestBearableLatencyLosesWhatWasAllowed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := Default()
		s.Core.Accesses, s.Core.Prefetch = rapid.Float64Range(1, 100).Draw(t, "M"), rapid.Int64Range(1, 24).Draw(t, "P")
		s.MaxLoss, s.Tier.Offload = rapid.Float64Range(0.01, 0.5).Draw(t, "loss"), rapid.Float64Range(0.1, 1).Draw(t, "ρ")
		r := compute(t, s)
		if loss, ratio := s.at(r.Bearable).Loss, s.at(r.Worthwhile).CostPerformance; math.Abs(loss-s.MaxLoss) > 1e-4 || math.Abs(ratio-1) > 1e-4 {
			t.Fatalf("loses %g at the bearable latency, and has the ratio %g at the worthwhile one", loss, ratio)
		}
		for i := 1; i < len(r.Curve); i++ {
			if r.Curve[i].Ops > r.Curve[i-1].Ops {
				t.Fatalf("slower memory is faster: %+v", r.Curve[i])
			}
		}
	})
}
