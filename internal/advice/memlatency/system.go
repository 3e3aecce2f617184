package memlatency

import (
	"slices"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/usage"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "kv"
	Version = 1
)

// MaxPrefetch bounds the sums of eq. 12. Real queues hold ten to a few dozen.
const MaxPrefetch = 128

// maxLatency is where the search for a bearable latency gives up, in seconds.
const maxLatency = 1.0

// The limits on a store's throughput, beside the drive's.
const (
	LimitCores        breakeven.Limit = "cores"
	LimitSSDIOPS      breakeven.Limit = "ssd-iops"
	LimitSSDBandwidth breakeven.Limit = "ssd-bandwidth"
)

// A System is a server, the slower memory to evaluate, and the acceptable loss.
type System struct {
	Core  Core  `json:"core"`
	Cores int64 `json:"cores"`
	Tier  Tier  `json:"tier"`
	// Latency is the slower memory's.
	Latency float64 `json:"latency_seconds"`
	// IOsPerOp is S. Each I/O moves IOSize bytes and has Core.Accesses of its own.
	IOsPerOp float64 `json:"ios_per_op"`
	IOSize   int64   `json:"bs"`
	// SSDIOPS and SSDBandwidth are the limits of each of SSDs drives.
	SSDs         int64   `json:"ssds"`
	SSDIOPS      float64 `json:"ssd_iops"`
	SSDBandwidth float64 `json:"ssd_bytes_per_second"`
	SSDSource    string  `json:"ssd_source"`
	// DRAMShare and BitCost are c and b of eq. 16.
	DRAMShare float64 `json:"dram_share"`
	BitCost   float64 `json:"bit_cost"`
	// MaxLoss is the acceptable loss of throughput, as a fraction.
	MaxLoss  float64  `json:"max_loss"`
	Warnings []string `json:"-"`
	Notes    []string `json:"-"`
}

// Default has the examples of Tables 1 and 2 and of section 5.1. The DRAM's
// latency, the size of an I/O and the loss that can be borne are assumed.
func Default() System {
	return System{
		Core:  Core{Accesses: 10, Compute: 0.1e-6, PreIO: 4e-6, PostIO: 3e-6, Switch: 0.05e-6, Prefetch: 10},
		Cores: 1, Tier: Tier{Offload: 1, DRAMLatency: 0.1e-6, Bandwidth: 10e9}, Latency: 5e-6,
		IOsPerOp: 1, IOSize: 4096, SSDs: 1, SSDIOPS: 2.2e6, SSDBandwidth: 10e9, SSDSource: "the paper's example",
		DRAMShare: 0.4, BitCost: 0.15, MaxLoss: 0.05,
	}
}

// A Point is the store at one memory latency.
type Point struct {
	Latency float64 `json:"latency_seconds"`
	// Ops is operations a second by eq. 14, and Loss their fall from DRAM's.
	Ops             float64         `json:"ops_per_second"`
	Loss            float64         `json:"loss"`
	Limit           breakeven.Limit `json:"limit"`
	CostPerformance float64         `json:"cost_performance"`
	Relative        Relative        `json:"relative"`
}

// Relative is each simpler model's throughput over its own on DRAM.
type Relative struct {
	Single        float64 `json:"single_thread"`
	Multi         float64 `json:"multi_thread"`
	MemoryOnly    float64 `json:"memory_only"`
	Masking       float64 `json:"masking_only"`
	Best          float64 `json:"best_case"`
	Probabilistic float64 `json:"probabilistic"`
}

// A Result is the Point at the system's latency, and the Curve around it.
type Result struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Point
	DRAMOps float64 `json:"dram_ops_per_second"`
	// Bearable is the latency that loses MaxLoss, and Worthwhile the one where the
	// cost-performance ratio falls to 1. Each is 0 if even DRAM's latency misses that
	// mark, and at most a second.
	Bearable        float64  `json:"bearable_latency_seconds"`
	Worthwhile      float64  `json:"worthwhile_latency_seconds"`
	BestLimit       float64  `json:"l_star_seconds"`
	MemoryOnlyLimit float64  `json:"l_star_memory_only_seconds"`
	Curve           []Point  `json:"curve"`
	System          System   `json:"inputs"`
	Warnings        []string `json:"warnings,omitempty"`
	Notes           []string `json:"notes,omitempty"`
}

// Compute evaluates the system from DRAM's latency to well past its own.
func Compute(s System) (Result, error) {
	switch {
	case s.Core.Prefetch > MaxPrefetch:
		return Result{}, usage.Errorf("--prefetch-depth %d is above the limit of %d", s.Core.Prefetch, MaxPrefetch)
	case s.Latency < s.Tier.DRAMLatency || s.Latency > maxLatency:
		return Result{}, usage.Errorf("--latency must lie between --dram-latency and 1s")
	}
	r := Result{
		Kind: Kind, Version: Version, Point: s.at(s.Latency), DRAMOps: s.onDRAM(), System: s, Warnings: s.Warnings, Notes: s.Notes,
		BestLimit: s.Core.BestLimit(), MemoryOnlyLimit: s.Core.MemoryOnlyLimit(),
		Bearable: s.latencyLosing(s.MaxLoss), Worthwhile: s.latencyLosing(s.DRAMShare * (1 - s.BitCost)),
	}
	latencies := []float64{s.Tier.DRAMLatency, s.Latency}
	for _, knee := range []float64{r.MemoryOnlyLimit, r.BestLimit} {
		if knee > s.Tier.DRAMLatency && knee < maxLatency {
			latencies = append(latencies, knee)
		}
	}
	for _, us := range []float64{0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500, 1000} {
		if l := us / 1e6; l > s.Tier.DRAMLatency && (us <= 20 || l <= 2*max(s.Latency, r.BestLimit)) {
			latencies = append(latencies, l)
		}
	}
	slices.Sort(latencies)
	for _, latency := range slices.CompactFunc(latencies, func(a, b float64) bool { return max(a, b) < 1.000001*min(a, b) }) {
		r.Curve = append(r.Curve, s.at(latency))
	}
	return r, nil
}

// ops is eq. 14 for all cores, which share the memory's bandwidth and the SSDs.
func (s System) ops(latency float64, t Tier) (float64, breakeven.Limit) {
	cores, ssds := float64(s.Cores), float64(s.SSDs)
	t.Bandwidth /= cores
	ios, limit := breakeven.Least(
		breakeven.Bound{Limit: LimitCores, Rate: cores / s.Core.Revised(latency, t)},
		breakeven.Bound{Limit: LimitSSDIOPS, Rate: ssds * s.SSDIOPS},
		breakeven.Bound{Limit: LimitSSDBandwidth, Rate: ssds * s.SSDBandwidth / float64(s.IOSize)},
	)
	return ios / s.IOsPerOp, limit
}

func (s System) onDRAM() float64 {
	ops, _ := s.ops(s.Tier.DRAMLatency, Tier{Offload: 1, Eviction: s.Tier.Eviction})
	return ops
}

func (s System) at(latency float64) Point {
	p, c := Point{Latency: latency}, s.Core
	p.Ops, p.Limit = s.ops(latency, s.Tier)
	p.Loss = max(1-p.Ops/s.onDRAM(), 0)
	p.CostPerformance = CostPerformance(s.DRAMShare, s.BitCost, p.Loss)
	relative := func(time func(float64) float64) float64 { return time(s.Tier.DRAMLatency) / time(latency) }
	p.Relative = Relative{
		relative(c.Single), relative(c.Multi), relative(c.MemoryOnly), relative(c.Masking), relative(c.Best), relative(c.Probabilistic),
	}
	return p
}

// latencyLosing bisects for the longest latency that loses at most loss.
func (s System) latencyLosing(loss float64) float64 {
	floor := s.onDRAM() * (1 - loss) * (1 - 1e-12)
	bearable := func(latency float64) bool { ops, _ := s.ops(latency, s.Tier); return ops >= floor }
	low, high := s.Tier.DRAMLatency, maxLatency
	switch {
	case !bearable(low):
		return 0
	case bearable(high):
		return high
	}
	for high > low*(1+1e-6) {
		if middle := (low + high) / 2; bearable(middle) {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}
