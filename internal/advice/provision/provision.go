// Package provision sizes the DRAM of a machine that keeps its data on flash,
// after section V of Zhang et al., "Five-Minute Rule 40 Years Later". DRAM holds
// the blocks whose access interval is below some threshold. Its bandwidth and
// the SSDs' each need a least threshold (T_B, T_S), and its size allows a
// greatest (T_C). Compute sets a Workload against a Machine, and gives those,
// the least and the best Size, and the Upgrades that would make it viable.
package provision

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/locality"
	"flashemu/internal/base/units"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "provision"
	Version = 1
)

// A Workload is accesses to blocks of the break-even inputs' size.
type Workload struct {
	Name    string           `json:"name"`
	Profile locality.Profile `json:"-"`
	// Observed is the length of the trace that the profile is from, if it is.
	Observed float64 `json:"trace_seconds,omitempty"`
	// Compute fills in the size of the data, and its traffic in bytes a second.
	Bytes      float64 `json:"bytes"`
	Throughput float64 `json:"bytes_per_second"`
}

// A Machine is the host's DRAM. Its drives are those of the break-even inputs.
type Machine struct {
	// DRAM at 0 is not chosen yet.
	DRAM          float64 `json:"dram_bytes,omitempty"`
	DRAMBandwidth float64 `json:"dram_bytes_per_second"`
}

// An Interval is a threshold in seconds. JSON has null for an infinite one.
type Interval float64

// MarshalJSON implements json.Marshaler.
func (i Interval) MarshalJSON() ([]byte, error) {
	if math.IsInf(float64(i), 1) {
		return []byte("null"), nil
	}
	return json.Marshal(float64(i))
}

// UnmarshalJSON implements json.Unmarshaler.
func (i *Interval) UnmarshalJSON(text []byte) error {
	*i = Interval(math.Inf(1)) // A null leaves it so.
	return json.Unmarshal(text, (*float64)(i))
}

// A Size is the workload with one amount of DRAM.
type Size struct {
	Bytes     float64  `json:"dram_bytes"`
	Threshold Interval `json:"threshold_seconds"`
	HitRate   float64  `json:"hit_rate"`
	// SSDTraffic is Ψ_d, and DRAMTraffic Ψ_c + 2Ψ_d (eq. 4).
	SSDTraffic  float64 `json:"ssd_bytes_per_second"`
	DRAMTraffic float64 `json:"dram_bytes_per_second"`
}

// A Result says what DRAM the workload needs, and whether the machine has it.
type Result struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	// Viable says that the machine's DRAM is enough or, if its size is not chosen,
	// that some size would be.
	Viable bool `json:"viable"`
	// Optimal is set when the machine's DRAM is at least the Best.
	Optimal bool `json:"optimal"`
	// TB is infinite if no cache is enough, and TC if all the data fits. TC is
	// absent until the DRAM is chosen.
	TB               Interval  `json:"t_b_seconds"`
	TS               Interval  `json:"t_s_seconds"`
	TC               *Interval `json:"t_c_seconds,omitempty"`
	BreakEvenSeconds float64   `json:"break_even_seconds"`
	// Least is the smallest viable size, and Best the cheapest. Both are absent if no
	// size is viable. Given is the machine's own.
	Least *Size `json:"least,omitempty"`
	Best  *Size `json:"best,omitempty"`
	Given *Size `json:"given,omitempty"`
	// SSDBandwidth is B_SSD, the usable bytes a second of all drives.
	SSDBandwidth float64 `json:"ssd_bytes_per_second"`
	// Upgrades are alternatives, each enough by itself.
	Upgrades  []Upgrade        `json:"upgrades,omitempty"`
	Curve     []Size           `json:"curve"`
	Workload  Workload         `json:"workload"`
	Machine   Machine          `json:"machine"`
	BreakEven breakeven.Result `json:"breakeven"`
	Warnings  []string         `json:"warnings,omitempty"`
	Notes     []string         `json:"notes,omitempty"`
}

// Compute sizes the DRAM. Its errors are usage errors.
func Compute(w Workload, m Machine, in breakeven.Inputs) (Result, error) {
	be, err := breakeven.Compute(in)
	if err != nil {
		return Result{}, err
	}
	p, block := w.Profile, float64(in.Mix.BlockSize)
	w.Bytes, w.Throughput = p.Blocks()*block, p.Missed(0)*block
	r := Result{
		Kind: Kind, Version: Version, Workload: w, Machine: m, BreakEvenSeconds: be.Seconds, TB: Interval(math.Inf(1)),
		SSDBandwidth: block * be.IOPS * float64(max(in.Limits.SSDs, 1)), Warnings: slices.Clone(be.Warnings), Notes: be.Notes,
	}
	be.Warnings, be.Notes = nil, nil
	r.BreakEven = be

	// Sizes are compared in blocks and not by thresholds, which many blocks of
	// a trace share.
	least := locality.Needed(p, r.SSDBandwidth/block)
	r.TS = Interval(p.Interval(min(least, p.Blocks()-0.5)))
	if spare := m.DRAMBandwidth - w.Throughput; spare >= 0 {
		forDRAM := locality.Needed(p, spare/block)
		r.TB = Interval(p.Interval(min(forDRAM, p.Blocks()-0.5)))
		least = max(least, forDRAM)
		r.Viable = true
		r.Least, r.Best = r.size(least), r.size(max(least, math.Round(p.Within(be.Seconds))))
	}
	if m.DRAM > 0 {
		r.Given = r.size(math.Floor(m.DRAM / block))
		tc := r.Given.Threshold
		if m.DRAM >= w.Bytes {
			tc = Interval(math.Inf(1))
		}
		r.TC = &tc
		r.Viable = r.Viable && r.Given.Bytes >= r.Least.Bytes
		r.Optimal = r.Viable && r.Given.Bytes >= r.Best.Bytes
	}
	if !r.Viable {
		r.Upgrades = r.upgrades()
	}
	const steps = 50
	for i := range steps + 1 {
		r.Curve = append(r.Curve, *r.size(p.Blocks() * float64(i*i) / (steps * steps))) // Denser where it is steep.
	}
	if w.Observed > 0 {
		r.warnOfShortTrace(least)
	}
	return r, nil
}

// warnOfShortTrace warns of sizes that rest on what a trace is too short to show.
func (r *Result) warnOfShortTrace(least float64) {
	w := r.Workload
	if w.Observed < 2*r.BreakEvenSeconds {
		r.Warnings = append(r.Warnings, fmt.Sprintf("the trace lasts %s, too short to show intervals as long as the break-even of %s; the best size may be larger",
			units.Seconds(w.Observed), units.Seconds(r.BreakEvenSeconds)))
	}
	if least > w.Profile.Within(math.Inf(1)) {
		r.Warnings = append(r.Warnings, "the least size caches blocks that the trace touches only once, which helps only if the trace repeats; if not, no DRAM is enough")
	}
}

// size evaluates a cache of that many blocks, or of all if there are fewer.
func (r Result) size(blocks float64) *Size {
	p, block := r.Workload.Profile, float64(r.BreakEven.Inputs.Mix.BlockSize)
	blocks = min(blocks, p.Blocks())
	missed := p.Missed(blocks) * block
	return &Size{
		Bytes: blocks * block, HitRate: 1 - missed/r.Workload.Throughput, SSDTraffic: missed, DRAMTraffic: r.Workload.Throughput + missed,
		// The middle of the last block has a finite interval, even in a log-normal.
		Threshold: Interval(p.Interval(min(blocks, p.Blocks()-0.5))),
	}
}
