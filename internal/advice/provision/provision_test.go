package provision

import (
	"cmp"
	"encoding/json"
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/locality"
)

func compute(t rapid.TB, w Workload, m Machine, in breakeven.Inputs) Result {
	t.Helper()
	r, err := Compute(w, m, in)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// paper is the study of section V-B, which does not give σ.
func paper(p breakeven.Platform, size int64) (Workload, Machine, breakeven.Inputs) {
	in := breakeven.Paper(p, breakeven.PaperDesign("slc"), size)
	in.Limits = breakeven.Limits{HostIOPS: p.HostIOPS, SSDs: 4, P99: in.Drive.P99At(0.9)}
	return Workload{Profile: locality.LogNormal{Count: 1e9, Rate: 200e9 / float64(size), Sigma: 1.2}}, Machine{DRAMBandwidth: p.HostBandwidth}, in
}

func TestPaperFindings(t *testing.T) {
	for _, size := range []int64{512, 1024, 2048, 4096} {
		w, m, in := paper(breakeven.CPU(), size)
		cpu := compute(t, w, m, in)
		w, m, in = paper(breakeven.GPU(), size)
		gpu := compute(t, w, m, in)
		if cpu.TB != 0 || cpu.BreakEvenSeconds <= float64(cpu.TS) || gpu.TS >= 5 || gpu.Best.Bytes >= cpu.Best.Bytes {
			t.Errorf("%d B:\n%s\n%s", size, cpu.Summary(), gpu.Summary())
		}
		// In the paper they coincide at 2 KiB too, which here takes a lower σ.
		if coincide := gpu.Least.Bytes == gpu.Best.Bytes; coincide != (size == 4096) {
			t.Errorf("%d B: the least and the best size coincide: %v", size, coincide)
		}
		if size == 512 && math.Abs(gpu.Best.Bytes/260e9-1) > 0.05 {
			t.Errorf("the best size on the GPU is %g, and the paper's 260 GB", gpu.Best.Bytes)
		}
	}
}

// 10 blocks of 1 kB are touched every second and 100 every 10 s: 20 kB/s.
func TestByHand(t *testing.T) {
	c := locality.NewCounter(locality.MaxTracked)
	for i := range int64(1000) {
		c.Touch(0, i%10)
		c.Touch(1, i%100)
	}
	w, in := Workload{Profile: c.Profile(100), Observed: 100}, breakeven.Paper(breakeven.CPU(), breakeven.PaperDesign("slc"), 1000).WithIOPS(5)
	r := compute(t, w, Machine{DRAM: 30e3, DRAMBandwidth: 35e3}, in)
	// T_C equals T_S, and yet half of the blocks that share it do not fit.
	if r.TB != 1 || r.TS != 10 || *r.TC != 10 || r.Viable || r.Least.Bytes != 60e3 || r.Best.Bytes != 110e3 || r.Upgrades[1] != (Upgrade{SSDs: 2}) {
		t.Errorf("T_B %g, T_S %g, T_C %g: %s", r.TB, r.TS, *r.TC, r.Summary())
	}
	if len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "too short") {
		t.Errorf("warnings: %q", r.Warnings)
	}
}

func TestInfiniteThresholdsSurviveJSON(t *testing.T) {
	w, _, in := paper(breakeven.CPU(), 512)
	text, err := json.Marshal(compute(t, w, Machine{DRAM: 1e15, DRAMBandwidth: 100e9}, in))
	var r Result
	if err := cmp.Or(err, json.Unmarshal(text, &r)); err != nil || !math.IsInf(float64(r.TB), 1) || r.Viable {
		t.Errorf("T_B is %g, viable %v, error %v", r.TB, r.Viable, err)
	}
}

func TestEveryUpgradeIsEnough(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w, _, in := paper(breakeven.CPU(), 512<<rapid.IntRange(0, 3).Draw(t, "size"))
		m := Machine{DRAM: 1e9 * float64(rapid.IntRange(0, 600).Draw(t, "GB")), DRAMBandwidth: 1e9 * rapid.Float64Range(50, 500).Draw(t, "GB/s")}
		in.Limits.HostIOPS, in.Limits.SSDs = rapid.Float64Range(1e6, 1e9).Draw(t, "host"), rapid.Int64Range(1, 8).Draw(t, "ssds")
		r := compute(t, w, m, in)
		if r.Viable != (len(r.Upgrades) == 0) || r.TC != nil && r.Viable != (r.Least != nil && max(r.TB, r.TS) <= *r.TC) {
			t.Fatalf("T_B %g, T_S %g: %s", r.TB, r.TS, r.Summary())
		}
		for _, u := range r.Upgrades {
			better := in
			better.Limits.HostIOPS, better.Limits.SSDs = max(u.HostIOPS, in.Limits.HostIOPS), max(int64(u.SSDs), in.Limits.SSDs)
			if after := compute(t, w, Machine{max(u.DRAM, m.DRAM), max(u.DRAMBandwidth, m.DRAMBandwidth)}, better); !after.Viable {
				t.Fatalf("after %q: %s", u, after.Summary())
			}
		}
	})
}
