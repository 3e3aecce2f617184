package provision

import (
	"fmt"
	"math"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/units"
)

// An Upgrade raises some resources together. Those that can stay are 0.
type Upgrade struct {
	DRAM          float64 `json:"dram_bytes,omitempty"`
	DRAMBandwidth float64 `json:"dram_bytes_per_second,omitempty"`
	SSDs          float64 `json:"ssds,omitempty"`
	HostIOPS      float64 `json:"host_iops,omitempty"`
}

// upgrades gives the two ways to become viable: more DRAM, or the bandwidth to
// do with the DRAM that there is.
func (r Result) upgrades() []Upgrade {
	if r.Given == nil {
		// Enough for the least cache that the drives allow.
		return []Upgrade{{DRAMBandwidth: roundUp(r.Workload.Throughput + min(r.SSDBandwidth, r.Workload.Throughput))}}
	}
	var upgrades []Upgrade
	if r.Least != nil {
		upgrades = append(upgrades, Upgrade{DRAM: roundUp(r.Least.Bytes)})
	}
	var u Upgrade
	if r.Given.DRAMTraffic > r.Machine.DRAMBandwidth {
		u.DRAMBandwidth = roundUp(r.Given.DRAMTraffic)
	}
	if in := r.BreakEven.Inputs; r.Given.SSDTraffic > r.SSDBandwidth {
		iops, each := r.Given.SSDTraffic/float64(in.Mix.BlockSize), math.Inf(1)
		for _, b := range r.BreakEven.Bounds {
			if b.Limit != breakeven.LimitHost {
				each = min(each, b.Rate)
			}
		}
		if drives := math.Ceil(iops / each); drives > float64(in.Limits.SSDs) {
			u.SSDs = drives
		}
		if in.Limits.HostIOPS > 0 && iops > in.Limits.HostIOPS {
			u.HostIOPS = roundUp(iops)
		}
	}
	return append(upgrades, u)
}

// roundUp keeps three digits, so that an upgrade is still enough as printed.
func roundUp(v float64) float64 {
	unit := max(math.Pow(10, math.Floor(math.Log10(v))-2), 1)
	return math.Ceil(v/unit*(1+1e-9)) * unit
}

func (u Upgrade) String() string {
	var parts []string
	add := func(v float64, format string, text func(float64) string) {
		if v > 0 {
			parts = append(parts, fmt.Sprintf(format, text(v)))
		}
	}
	add(u.DRAM, "DRAM to %s", units.DecimalSize)
	add(u.DRAMBandwidth, "DRAM bandwidth to %s", units.Bandwidth)
	add(u.SSDs, "the number of drives to %s", func(n float64) string { return fmt.Sprintf("%.0f", n) })
	add(u.HostIOPS, "host IOPS to %s", units.ShortCount)
	return "raise " + units.List(parts)
}
