// Package breakeven computes how long a block must stay idle before flash holds
// it more cheaply than DRAM, after sections III and IV of Zhang et al., "Five-
// Minute Rule 40 Years Later".
//
// A Platform is the host's cores and DRAM. A Drive is an SSD's price and peak
// IOPS, which come from a Design (first principles), a number or a measurement.
// Limits cap the IOPS that can be used. Compute turns these Inputs into a Result.
// Times are seconds, sizes are bytes, and a GB is 10⁹ of them.
package breakeven

// GB is the unit that DRAM is priced in.
const GB = 1e9

// A Platform is a host's processor and DRAM. Its prices and the Drive's must be
// in one unit; the built-in ones count NAND dies.
type Platform struct {
	Name string `json:"name"`
	// DRAMPrice buys one GB, which brings DRAMBandwidth bytes a second with it.
	DRAMPrice     float64 `json:"dram_price_per_gb"`
	DRAMBandwidth float64 `json:"dram_bytes_per_second_per_gb"`
	// CorePrice buys one core, or one GPU multiprocessor, which issues CoreIOPS.
	CorePrice float64 `json:"core_price"`
	CoreIOPS  float64 `json:"core_iops"`
	// HostIOPS and HostBandwidth are the totals of the paper's whole machine.
	// The studies of a workload default to them; Compute does not use them.
	HostIOPS      float64 `json:"-"`
	HostBandwidth float64 `json:"-"`
}

// CPU is the CPU+DDR platform of Table III: a die of 3 GB and 3 GB/s costs 1.
func CPU() Platform {
	return Platform{Name: "cpu", DRAMPrice: 1.0 / 3, DRAMBandwidth: 3e9 / 3, CorePrice: 4, CoreIOPS: 1e6, HostIOPS: 100e6, HostBandwidth: 540e9}
}

// GPU is the GPU+GDDR platform of Table III: a die of 2 GB and 80 GB/s costs 2.
func GPU() Platform {
	return Platform{Name: "gpu", DRAMPrice: 2.0 / 2, DRAMBandwidth: 80e9 / 2, CorePrice: 3, CoreIOPS: 4e6, HostIOPS: 400e6, HostBandwidth: 640e9}
}
