package breakeven

import (
	"fmt"
	"math"
)

// What all of the paper's drives share (section III-B, Tables I and III).
const (
	controllerPrice   = 15 // in NAND dies; a die of the drive's own DRAM costs 1
	mappingEntry      = 4  // bytes for each mappingUnit of flash
	mappingUnit       = 512
	mappingDie        = 3e9  // bytes in a die of the drive's DRAM
	mappingBandwidth  = 40e9 // bytes a second
	linkBandwidth     = 64e9 // PCIe Gen7 x4
	conventionalBlock = 4096 // the codeword of a conventional SSD
)

// A Design is an SSD as its parts, from which its IOPS and price follow.
type Design struct {
	NAND string
	// Sense, Program and Command are times; Command occupies the channel.
	Sense, Program, Command float64
	PageSize                int64
	// Planes counts per die, and Dies per channel.
	Planes, Dies, Channels int64
	DieCapacity            float64
	ChannelBandwidth       float64
	// Conventional marks the paper's "normal" SSD, whose ECC makes a smaller
	// request cost as much as one of 4 KiB. Otherwise it is "Storage-Next".
	Conventional bool
}

// NANDs lists the names that PaperDesign knows.
func NANDs() []string { return []string{"slc", "pslc", "tlc"} }

// PaperDesign gives the Storage-Next drive of Table I for one of NANDs.
func PaperDesign(nand string) Design {
	d := Design{NAND: nand, Command: 150e-9, ChannelBandwidth: 3.6e9, Channels: 20, Dies: 4}
	switch nand {
	case "slc":
		d.Sense, d.Program, d.PageSize, d.Planes, d.DieCapacity = 5e-6, 50e-6, 4096, 6, 32e9
	case "pslc":
		d.Sense, d.Program, d.PageSize, d.Planes, d.DieCapacity = 20e-6, 150e-6, 16384, 4, 42e9
	case "tlc":
		d.Sense, d.Program, d.PageSize, d.Planes, d.DieCapacity = 40e-6, 1e-3, 16384, 4, 128e9
	}
	return d
}

// A Mix is the requests that a drive serves.
type Mix struct {
	BlockSize int64 `json:"bs"`
	// ReadShare is the fraction of the host's requests that are reads.
	ReadShare          float64 `json:"read_share"`
	WriteAmplification float64 `json:"write_amplification"`
}

// PaperMix is the paper's 90 reads to 10 writes at a write amplification of 3.
func PaperMix(blockSize int64) Mix {
	return Mix{BlockSize: blockSize, ReadShare: 0.9, WriteAmplification: 3}
}

// Capacity is the design's raw flash.
func (d Design) Capacity() float64 { return float64(d.Channels) * float64(d.Dies) * d.DieCapacity }

// Price counts the controller, the flash and the mapping's DRAM, in NAND dies.
func (d Design) Price() float64 {
	return controllerPrice + float64(d.Channels)*float64(d.Dies) + math.Ceil(d.Capacity()/mappingUnit*mappingEntry/mappingDie)
}

// Peak gives the design's IOPS by eq. 2, and the part that sets them. The paper
// stops at one page; a larger block here takes a sense and a command per page.
func (d Design) Peak(mix Mix) (float64, Limit) {
	block, page := float64(mix.BlockSize), float64(d.PageSize)
	if d.Conventional {
		block = conventionalBlock * math.Ceil(block/conventionalBlock)
	}
	pages := math.Ceil(block / page)
	// Flash operations per host request. Garbage collection adds a read and a write
	// for each block that it relocates.
	writes := (1 - mix.ReadShare) * mix.WriteAmplification
	reads := mix.ReadShare + (1-mix.ReadShare)*(mix.WriteAmplification-1)
	operations := reads + writes
	blend := func(readRate, writeRate float64) float64 {
		return (reads*readRate + writes*writeRate) / operations / operations * float64(d.Channels)
	}
	planes, transfer := float64(d.Planes)*float64(d.Dies), block/d.ChannelBandwidth
	return Least(
		Bound{LimitDies, blend(planes/(pages*d.Sense), planes*page/(d.Program*block))},
		Bound{LimitChannels, blend(1/(pages*d.Command+transfer), 1/(block/page*d.Command+transfer))},
		Bound{LimitTranslation, mappingBandwidth / mappingEntry},
		Bound{LimitLink, linkBandwidth / float64(mix.BlockSize)},
	)
}

// Drive gives the design's peak and price under mix.
func (d Design) Drive(mix Mix) Drive {
	class := "Storage-Next"
	if d.Conventional {
		class = "conventional"
	}
	drive := Drive{
		Name: fmt.Sprintf("%s %s, %d channels × %d dies", class, d.NAND, d.Channels, d.Dies), Source: FromDesign,
		Price: d.Price(), Capacity: d.Capacity(), Channels: d.Channels, Sense: d.Sense,
	}
	drive.PeakIOPS, drive.PeakLimit = d.Peak(mix)
	return drive
}
