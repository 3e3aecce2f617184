package breakeven

import (
	"fmt"
	"math"

	"flashemu/internal/base/usage"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "breakeven"
	Version = 1
)

// Inputs is everything that the interval depends on.
type Inputs struct {
	Platform Platform `json:"platform"`
	Drive    Drive    `json:"drive"`
	Mix      Mix      `json:"mix"`
	Limits   Limits   `json:"limits"`
	Wear     Wear     `json:"wear,omitzero"`
	// OwnPrices is set when prices are the user's, and not counted in NAND dies.
	OwnPrices bool `json:"own_prices"`
	// Warnings and Notes are passed on to the Result.
	Warnings []string `json:"-"`
	Notes    []string `json:"-"`
}

// Paper gives the inputs of the paper's section III: no limits and no wear.
func Paper(platform Platform, design Design, blockSize int64) Inputs {
	mix := PaperMix(blockSize)
	return Inputs{Platform: platform, Drive: design.Drive(mix), Mix: mix, Limits: Limits{SSDs: 1}}
}

// Wear prices the drives that writes use up. Every price buys ServiceLife of
// use, so a drive that wears out sooner is bought more than once.
type Wear struct {
	// Endurance is in program/erase cycles. RatedBytes is instead a data sheet's TBW,
	// which counts the host's writes. With neither, wear is left out.
	Endurance   float64 `json:"endurance"`
	RatedBytes  float64 `json:"rated_bytes,omitempty"`
	ServiceLife float64 `json:"service_life_seconds"`
}

// lifetimeBytes is what the host can write before the drive wears out, or 0 if wear is
// left out.
func (in Inputs) lifetimeBytes() float64 {
	if in.Wear.Endurance > 0 {
		return in.Wear.Endurance * in.Drive.Capacity / in.Mix.WriteAmplification
	}
	return in.Wear.RatedBytes
}

// Parts splits an interval by what a request to flash costs, in seconds.
type Parts struct {
	Host          float64 `json:"host"`
	DRAMBandwidth float64 `json:"dram_bandwidth"`
	SSD           float64 `json:"ssd"`
	Wear          float64 `json:"wear"`
}

// A Result is a break-even interval and what it is made of.
type Result struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	// Seconds is the calibrated interval (eq. 1), the sum of Parts.
	Seconds float64 `json:"break_even_seconds"`
	Parts   Parts   `json:"parts_seconds"`
	// ClassicSeconds is Gray's rule: the drive alone, at its peak.
	ClassicSeconds float64 `json:"classic_seconds"`
	// IOPS is what one drive can be used for: the least of Bounds, set by Limit.
	IOPS   float64 `json:"ssd_iops"`
	Limit  Limit   `json:"limit"`
	Bounds []Bound `json:"bounds"`
	// LifetimeSeconds is how long the drive lasts at IOPS, if wear is priced.
	LifetimeSeconds float64  `json:"lifetime_seconds,omitempty"`
	Inputs          Inputs   `json:"inputs"`
	Warnings        []string `json:"warnings,omitempty"`
	Notes           []string `json:"notes,omitempty"`
}

// Compute gives the break-even interval. Its errors are usage errors.
func Compute(in Inputs) (Result, error) {
	if err := in.check(); err != nil {
		return Result{}, usage.Wrap(err)
	}
	bounds, err := in.Drive.Bounds(in.Limits)
	if err != nil {
		return Result{}, usage.Wrap(err)
	}
	r := Result{Kind: Kind, Version: Version, Bounds: bounds, Inputs: in, Warnings: in.Warnings, Notes: in.Notes}
	r.IOPS, r.Limit = Least(bounds...)

	p, block := in.Platform, float64(in.Mix.BlockSize)
	rent := block / GB * p.DRAMPrice
	r.ClassicSeconds = in.Drive.Price / in.Drive.PeakIOPS / rent
	r.Parts = Parts{
		Host:          p.CorePrice / p.CoreIOPS / rent,
		DRAMBandwidth: block * p.DRAMPrice / p.DRAMBandwidth / rent,
		SSD:           in.Drive.Price / r.IOPS / rent,
	}
	if written := r.IOPS * (1 - in.Mix.ReadShare) * block; in.lifetimeBytes() > 0 && written > 0 {
		r.LifetimeSeconds = in.lifetimeBytes() / written
		r.Parts.Wear = r.Parts.SSD * max(in.Wear.ServiceLife/r.LifetimeSeconds-1, 0)
	}
	r.Seconds = r.Parts.Host + r.Parts.DRAMBandwidth + r.Parts.SSD + r.Parts.Wear
	if sum := r.Seconds + r.LifetimeSeconds; math.IsInf(sum, 0) || math.IsNaN(sum) {
		return Result{}, usage.Errorf("the prices and IOPS are too far apart to give a finite interval; check their units")
	}
	return r, nil
}

func (in Inputs) check() error {
	type input struct {
		name  string
		value float64
	}
	positive := []input{
		{"the block size", float64(in.Mix.BlockSize)}, {"the drive's IOPS", in.Drive.PeakIOPS}, {"the drive's price", in.Drive.Price},
		{"the price of DRAM", in.Platform.DRAMPrice}, {"the DRAM bandwidth", in.Platform.DRAMBandwidth}, {"a core's IOPS", in.Platform.CoreIOPS},
	}
	if in.Wear.Endurance > 0 {
		positive = append(positive, input{"the drive's capacity", in.Drive.Capacity}, input{"the service life", in.Wear.ServiceLife},
			input{"the write amplification", in.Mix.WriteAmplification})
	}
	for _, p := range positive {
		if !(p.value > 0) || math.IsInf(p.value, 0) {
			return fmt.Errorf("%s is %g; it must be a number above zero", p.name, p.value)
		}
	}
	for _, p := range []input{
		{"a core's price", in.Platform.CorePrice}, {"the host's IOPS", in.Limits.HostIOPS}, {"the p99 target", in.Limits.P99},
		{"the mean latency target", in.Limits.Mean}, {"the endurance", in.Wear.Endurance}, {"the share of reads", in.Mix.ReadShare},
		{"the share of writes", 1 - in.Mix.ReadShare}, {"the rated bytes written", in.Wear.RatedBytes},
	} {
		if !(p.value >= 0) || math.IsInf(p.value, 0) {
			return fmt.Errorf("%s is %g; it must be a number, zero or above", p.name, p.value)
		}
	}
	return nil
}
