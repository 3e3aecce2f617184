// Package throughput turns what an operation asks of SSDs and DRAM into operations
// a second, for the case studies of Zhang et al., "Five-Minute Rule 40 Years
// Later" (section VII). A Machine has a host and some of one Drive, which is
// Designed or Measured. A Demand is what one operation asks of them.
package throughput

import (
	"fmt"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/units"
)

// LimitSSD is the drives' usable IOPS.
const LimitSSD breakeven.Limit = "ssd"

// PaperSSDs and PaperUtilisation are the drives of the paper's machines, and
// the share of their peak that the key-value study uses, to keep tails short.
const (
	PaperSSDs        = 4
	PaperUtilisation = 0.7
)

// A Drive gives an SSD's peak IOPS.
type Drive interface {
	// IOPS is the peak for requests of at least blockSize bytes.
	IOPS(blockSize int64, readShare float64) (float64, error)
	// Unit is the request size, in bytes, below which IOPS no longer rises.
	Unit() int64
}

// A Machine is a host with its drives.
type Machine struct {
	Name          string  `json:"name"`
	Host          string  `json:"platform"`
	HostIOPS      float64 `json:"host_iops"`
	DRAMBandwidth float64 `json:"dram_bytes_per_second"`
	SSDs          int64   `json:"ssds"`
	Utilisation   float64 `json:"utilisation"`
	Drive         Drive   `json:"-"`
}

// Paper gives one of the paper's four machines.
func Paper(p breakeven.Platform, d breakeven.Design) Machine {
	class := "Storage-Next"
	if d.Conventional {
		class = "normal SSD"
	}
	return Machine{
		Name: p.Name + " + " + class, Host: p.Name, HostIOPS: p.HostIOPS, DRAMBandwidth: p.HostBandwidth, SSDs: PaperSSDs, Utilisation: PaperUtilisation,
		Drive: Designed{d, breakeven.PaperMix(0).WriteAmplification},
	}
}

// Describe gives the machine's limits in a line.
func (m Machine) Describe() string {
	return fmt.Sprintf("drives: %d, used to %s; host %s IOPS, DRAM %s",
		m.SSDs, units.Percent(m.Utilisation), units.ShortCount(m.HostIOPS), units.Bandwidth(m.DRAMBandwidth))
}

// Demand is the mean cost of one operation.
type Demand struct {
	Requests []Requests
	// CachedBytes is what the processor reads from the cache in DRAM.
	CachedBytes float64
}

// Requests counts an operation's requests of one size.
type Requests struct {
	BlockSize     int64
	Reads, Writes float64
}

// A Rate is operations a second, and the limit that sets it.
type Rate struct {
	PerSecond float64         `json:"per_second"`
	Limit     breakeven.Limit `json:"limit"`
	// Bounds has the rate that each limit allows. An operation with no I/O has only
	// the DRAM's.
	Bounds []breakeven.Bound `json:"bounds"`
}

// Rate gives how many such operations the machine does in a second. A request
// crosses the DRAM twice, to or from the drive and the processor (eq. 4).
func (m Machine) Rate(d Demand) (Rate, error) {
	var driveSeconds, requests float64
	bytes := d.CachedBytes
	for _, r := range d.Requests {
		n := r.Reads + r.Writes
		if n == 0 {
			continue
		}
		iops, err := m.Drive.IOPS(r.BlockSize, r.Reads/n)
		if err != nil {
			return Rate{}, err
		}
		driveSeconds, requests, bytes = driveSeconds+n/iops, requests+n, bytes+2*n*float64(r.BlockSize)
	}
	var rate Rate
	if requests > 0 {
		rate.Bounds = []breakeven.Bound{
			{Limit: LimitSSD, Rate: float64(m.SSDs) * m.Utilisation / driveSeconds},
			{Limit: breakeven.LimitHost, Rate: m.HostIOPS / requests},
		}
	}
	rate.Bounds = append(rate.Bounds, breakeven.Bound{Limit: breakeven.LimitDRAM, Rate: m.DRAMBandwidth / bytes})
	rate.PerSecond, rate.Limit = breakeven.Least(rate.Bounds...)
	return rate, nil
}

// Cell prints the rate and its limit for a table, like "136M ssd".
func (r Rate) Cell() string {
	if r.Limit == breakeven.LimitDRAM {
		return units.ShortCount(r.PerSecond) + " dram"
	}
	return units.ShortCount(r.PerSecond) + " " + string(r.Limit)
}

// Legend explains the words of Cell.
const Legend = "Each figure names its limit: ssd is the drives' IOPS, host the host's IOPS, dram the DRAM's bandwidth."

// Phrase names the rate's limit inside a sentence.
func (r Rate) Phrase() string {
	if r.Limit == LimitSSD {
		return "the drives' IOPS"
	}
	return r.Limit.Phrase()
}

// Designed is a Drive from first principles.
type Designed struct {
	Design             breakeven.Design
	WriteAmplification float64
}

// IOPS implements Drive.
func (d Designed) IOPS(blockSize int64, readShare float64) (float64, error) {
	iops, _ := d.Design.Peak(breakeven.Mix{BlockSize: blockSize, ReadShare: readShare, WriteAmplification: d.WriteAmplification})
	return iops, nil
}

// Unit implements Drive.
func (d Designed) Unit() int64 {
	if d.Design.Conventional {
		return 4096
	}
	return 512
}
