// Package memlatency predicts an SSD-based key-value store's throughput when its
// indices and caches move from DRAM to slower, cheaper memory, after Bando et
// al., "Analysis and Evaluation of Using Microsecond-Latency Memory".
//
// A Core runs operations of M memory accesses and one I/O, and hides latency by
// prefetching and switching threads. A System adds cores, SSDs and prices.
// Times are seconds, and equation numbers are the paper's.
package memlatency

import "math"

// A Core is one processor core and the operation that it repeats.
type Core struct {
	// Accesses is M, the memory accesses for each I/O.
	Accesses float64 `json:"accesses"`
	// Compute is T_mem, the work between two accesses.
	Compute float64 `json:"compute_seconds"`
	PreIO   float64 `json:"pre_io_seconds"`
	PostIO  float64 `json:"post_io_seconds"`
	Switch  float64 `json:"switch_seconds"`
	// Prefetch is P, the depth of the prefetch queue.
	Prefetch int64 `json:"prefetch_depth"`
	// Threads is N. At 0 there are enough, as eqs. 7 to 15 always assume.
	Threads int64 `json:"threads,omitempty"`
}

// Tier describes the slower memory beyond its latency (Table 2).
type Tier struct {
	// Offload is ρ, the share of accesses that go to it, and not to DRAM.
	Offload     float64 `json:"offload"`
	DRAMLatency float64 `json:"dram_latency_seconds"`
	// Bandwidth is bytes a second; 0 is no limit.
	Bandwidth float64 `json:"bytes_per_second"`
	// Eviction is ε, the share of prefetched lines evicted before their use.
	Eviction float64 `json:"eviction"`
}

// cacheLine is A_mem, in bytes.
const cacheLine = 64

// Single is the time of an access with one thread and no I/O (eq. 1).
func (c Core) Single(latency float64) float64 { return c.Compute + latency }

// Multi is the time of an access with threads and no limit on prefetches (eq. 2).
func (c Core) Multi(latency float64) float64 {
	if c.Threads == 0 {
		return c.Compute + c.Switch
	}
	return max(c.Compute+c.Switch, c.Single(latency)/float64(c.Threads))
}

// MemoryOnly is Multi with the prefetch queue's limit (eq. 3).
func (c Core) MemoryOnly(latency float64) float64 {
	return max(c.Multi(latency), latency/float64(c.Prefetch))
}

// MemoryOnlyLimit is the longest latency that costs MemoryOnly nothing (eq. 4).
func (c Core) MemoryOnlyLimit() float64 { return float64(c.Prefetch) * (c.Compute + c.Switch) }

// io is E, the core's time for one I/O (eq. 6).
func (c Core) io() float64 { return c.PreIO + c.PostIO + 2*c.Switch }

// Masking is an operation's time if I/O hides no memory latency (eq. 5).
func (c Core) Masking(latency float64) float64 { return c.Accesses*c.MemoryOnly(latency) + c.io() }

// Best is an operation's time if threads interleave perfectly (eq. 7).
func (c Core) Best(latency float64) float64 {
	return max(c.Accesses*(c.Compute+c.Switch)+c.io(), c.Accesses*latency/float64(c.Prefetch))
}

// BestLimit is L*, the longest latency that costs Best nothing (eq. 8).
func (c Core) BestLimit() float64 {
	return c.MemoryOnlyLimit() + float64(c.Prefetch)*c.io()/c.Accesses
}

// Probabilistic is an operation's time if threads interleave at random (eq. 13).
func (c Core) Probabilistic(latency float64) float64 { return c.Revised(latency, Tier{Offload: 1}) }

// Revised is Probabilistic with tiering, a bandwidth and evictions (eq. 15).
func (c Core) Revised(latency float64, t Tier) float64 {
	latency = t.Offload*latency + (1-t.Offload)*t.DRAMLatency
	// An evicted line is fetched again while the core stalls.
	stall := max(latency, c.Compute) + c.Switch
	m := c.Accesses
	busy := m*((1-t.Eviction)*(c.Compute+c.Switch)+t.Eviction*stall) + c.io()
	return busy + (m+2)*c.wait(latency, stall, t)
}

// wait is the mean wait for a prefetch, per step of an operation (eqs. 9 to 12).
// It sums over windows of P steps that hold a slot of the prefetch queue, of
// which j start an I/O, with k ends of I/Os and e stalls put between them.
func (c Core) wait(latency, stall float64, t Tier) float64 {
	const negligible = 1e-16
	p, m := float64(c.Prefetch), c.Accesses
	pMemory, pIO, pStall := (1-t.Eviction)*m/(m+2), 1/(m+2), t.Eviction*m/(m+2)
	var waited float64
	for j := 0.0; j <= p; j++ {
		uncovered := latency
		if t.Bandwidth > 0 {
			uncovered = max(latency, (p-j)*cacheLine/t.Bandwidth)
		}
		uncovered -= c.MemoryOnlyLimit() + j*(c.PreIO-c.Compute)
		// Eq. 10, each term from the one before. Terms rise and then fall.
		pk := math.Exp(logFactorial(p)-logFactorial(j)-logFactorial(p-j)) * math.Pow(pMemory, p-j) * math.Pow(pIO, j)
		for k := 0.0; uncovered > 0; k++ {
			for e, pe, left := 0.0, pk, uncovered; left > 0; e, left = e+1, left-stall {
				waited += pe * left
				ratio := pStall * (p + k + e + 1) / (e + 1)
				if pe *= ratio; ratio < 1 && pe < negligible {
					break
				}
			}
			ratio := pIO * (p + k + 1) / (k + 1)
			if pk *= ratio; ratio < 1-pStall && pk*math.Pow(1-pStall, -(p+k+2)) < negligible {
				break
			}
			uncovered -= c.PostIO + c.Switch
		}
	}
	// The divisor of eq. 12 is a negative binomial series, with a closed sum.
	slot := pMemory + pIO
	return waited / ((p + (p+1)*(1-slot)/slot) / slot)
}

func logFactorial(n float64) float64 {
	v, _ := math.Lgamma(n + 1)
	return v
}

// CostPerformance is the throughput for its price of a server that moved to
// the slower memory, relative to before (eq. 16). dramShare is the replaced
// DRAM's share of the server's price, and bitCost the new memory's relative price.
func CostPerformance(dramShare, bitCost, loss float64) float64 {
	return (1 - loss) / (dramShare*bitCost + 1 - dramShare)
}
