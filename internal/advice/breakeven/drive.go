package breakeven

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
)

// Where a Drive's IOPS come from.
const (
	FromDesign      = "first-principles"
	FromUser        = "given"
	FromMeasurement = "measured"
)

// A Drive is one SSD under one Mix.
type Drive struct {
	Name      string  `json:"name"`
	Source    string  `json:"source"`
	PeakIOPS  float64 `json:"peak_iops"`
	PeakLimit Limit   `json:"peak_limit"`
	// Light marks a peak taken from a measurement that did not saturate the drive.
	Light bool    `json:"light_load,omitempty"`
	Price float64 `json:"price"`
	// Capacity is the flash that Price buys. Only the cost of wear needs it.
	Capacity float64 `json:"capacity_bytes,omitempty"`
	// A latency target is met by the fastest of Points that met it or, if there
	// are none, by a queue model that needs Channels and Sense.
	Points   []Point `json:"points,omitempty"`
	Channels int64   `json:"channels,omitempty"`
	Sense    float64 `json:"sense_seconds,omitempty"`
}

// A Point is the IOPS and read latency, in seconds, measured at one queue depth. A
// latency that was not recorded is 0, and absent from the JSON.
type Point struct {
	Depth int     `json:"iodepth"`
	IOPS  float64 `json:"iops"`
	Mean  float64 `json:"mean_seconds,omitempty"`
	P99   float64 `json:"p99_seconds,omitempty"`
}

// A Limit names what caps a rate.
type Limit string

// The limits on a drive's usable IOPS.
const (
	LimitDies        Limit = "dies"
	LimitChannels    Limit = "channels"
	LimitTranslation Limit = "translation"
	LimitLink        Limit = "link"
	// LimitDrive is a peak that was given or measured, whatever sets it.
	LimitDrive Limit = "drive"
	// LimitLoad is a measured rate that a heavier load would likely exceed.
	LimitLoad Limit = "load"
	// LimitClient and LimitEmulator are measured rates that the measuring
	// program, or an emulator's transport or lateness, kept below the drive's.
	LimitClient   Limit = "client"
	LimitEmulator Limit = "emulator"
	LimitHost     Limit = "host"
	LimitP99      Limit = "p99"
	LimitMean     Limit = "mean-latency"
	// LimitDRAM is the host's DRAM bandwidth, in the studies of a workload.
	LimitDRAM Limit = "dram-bandwidth"
)

// Phrase names the limit inside a sentence.
func (l Limit) Phrase() string {
	return cmp.Or(map[Limit]string{
		LimitDies:        "the drive's NAND dies",
		LimitChannels:    "the drive's channels",
		LimitTranslation: "the drive's address translation",
		LimitLink:        "the drive's PCIe link",
		LimitDrive:       "the drive's peak IOPS",
		LimitLoad:        "the light load that was measured",
		LimitClient:      "the measuring client, not the drive",
		LimitEmulator:    "the emulator's transport, not its flash",
		LimitHost:        "the host's IOPS",
		LimitP99:         "the p99 latency target",
		LimitMean:        "the mean latency target",
		LimitDRAM:        "the host's DRAM bandwidth",
	}[l], string(l))
}

// A Bound is the rate that one limit allows.
type Bound struct {
	Limit Limit   `json:"limit"`
	Rate  float64 `json:"per_second"`
}

// Least gives the lowest of some bounds, and the first of equal ones.
func Least(bounds ...Bound) (float64, Limit) {
	least := slices.MinFunc(bounds, func(a, b Bound) int { return cmp.Compare(a.Rate, b.Rate) })
	return least.Rate, least.Limit
}

// Limits are what the host and the application allow. Zero means no limit.
type Limits struct {
	// HostIOPS is shared by SSDs drives.
	HostIOPS float64 `json:"host_iops,omitempty"`
	SSDs     int64   `json:"ssds"`
	// P99 and Mean are targets for read latency.
	P99  float64 `json:"p99_seconds,omitempty"`
	Mean float64 `json:"mean_seconds,omitempty"`
}

// tailFactor is the 99th percentile of an exponential wait over its mean.
var tailFactor = math.Log(100)

// P99At is the p99 read latency at a utilisation below 1. Each channel is an
// M/D/1 queue, whose wait is taken as exponential (section IV).
func (d Drive) P99At(utilisation float64) float64 {
	return d.service()*utilisation/(2*(1-utilisation))*tailFactor + d.Sense
}

// service is one channel's service time for a request, in seconds.
func (d Drive) service() float64 { return float64(d.Channels) / d.PeakIOPS }

// Bounds gives the IOPS that the drive and each of the limits allow one drive.
func (d Drive) Bounds(l Limits) ([]Bound, error) {
	bounds := []Bound{{cmp.Or(d.PeakLimit, LimitDrive), d.PeakIOPS}}
	if l.HostIOPS > 0 {
		bounds = append(bounds, Bound{LimitHost, l.HostIOPS / float64(max(l.SSDs, 1))})
	}
	for _, t := range []target{
		{LimitP99, l.P99, tailFactor, func(p Point) float64 { return p.P99 }},
		{LimitMean, l.Mean, 1, func(p Point) float64 { return p.Mean }},
	} {
		if t.seconds == 0 {
			continue
		}
		within := d.modelledWithin
		if len(d.Points) > 0 {
			within = d.measuredWithin
		}
		iops, err := within(t)
		if err != nil {
			return nil, fmt.Errorf("--%s %s cannot be met: %w", t.limit, units.Seconds(t.seconds), err)
		}
		bounds = append(bounds, Bound{t.limit, iops})
	}
	return bounds, nil
}

// A target is a bound on read latency, from --p99 or --mean-latency.
type target struct {
	limit   Limit
	seconds float64
	// factor is the targeted wait over the mean wait.
	factor float64
	of     func(Point) float64
}

// modelledWithin gives the most IOPS at which the queue model meets t.
func (d Drive) modelledWithin(t target) (float64, error) {
	// The margin keeps a target equal to the sense time from passing by rounding.
	if t.seconds <= d.Sense*(1+1e-9) {
		return 0, fmt.Errorf("sensing a page alone takes %s; allow more than that", units.Seconds(d.Sense))
	}
	odds := 2 * (t.seconds - d.Sense) / (t.factor * d.service())
	return d.PeakIOPS * odds / (1 + odds), nil
}

// measuredWithin gives the most IOPS of the measured points that meet t.
func (d Drive) measuredWithin(t target) (float64, error) {
	var iops float64
	var quickest Point
	for _, p := range d.Points {
		if t.of(p) == 0 {
			continue
		}
		if t.of(p) <= t.seconds {
			iops = max(iops, p.IOPS)
		}
		if t.of(quickest) == 0 || t.of(p) < t.of(quickest) {
			quickest = p
		}
	}
	switch {
	case iops > 0:
		return iops, nil
	case t.of(quickest) == 0:
		return 0, fmt.Errorf("the measurement did not record that latency of reads")
	case quickest.Depth > 1:
		return 0, fmt.Errorf("the best measured is %s, at depth %d; measure lower depths too, or allow more", units.Seconds(t.of(quickest)), quickest.Depth)
	}
	return 0, fmt.Errorf("the best measured is %s; allow at least that", units.Seconds(t.of(quickest)))
}
