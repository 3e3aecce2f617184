package ftl

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Limits of size. A map entry has 32 bits, and 0 means unmapped.
const (
	maxUnits       = math.MaxUint32 - 1
	maxSuperblocks = 1 << 20
	maxBlocks      = 1 << 26
	maxSize        = units.PiB
	maxCycles      = 100_000_000
)

// Config describes a drive. Each field is a key of a profile, and errors name
// it by that key.
type Config struct {
	// Size is the exported size in bytes.
	Size int64
	// Overprovision is physical ÷ logical − 1, to the nearest superblock.
	Overprovision float64
	// MappingUnit is the bytes that one map entry covers; 0 means a page.
	MappingUnit int64
	// MapCache is the bytes of the map that the controller holds, the rest being
	// on flash (DFTL); 0 means all of it.
	MapCache int64

	// GC is "greedy", "cost-benefit", "fifo" or, with a Policy, "score".
	GC string
	// GCHeadroom is the free space, in superblocks, between where collection
	// starts in the background and where the host's writes wait for it.
	GCHeadroom float64
	// Allocation is "youngest", "fifo" or, with a Policy, "focus".
	Allocation string
	// WearLeveling is "none", "obp:GAP,PROTECTION", "dp:GAP" or "pwl:PERCENT".
	WearLeveling string
	// Policy makes the capacity variant; with nil it is fixed.
	Policy   Policy
	RemapLog RemapLog

	// BufferSize is the write buffer's bytes; with 0, every write waits for flash.
	BufferSize int64
	// PowerLossProtection makes what is in the buffer durable, so that FLUSH and FUA
	// need not wait for its programs.
	PowerLossProtection bool

	Flash  flash.Config
	Errors flash.ErrorModel
	ECC    flash.ECC
	Wear   Wear
	Host   Host

	// Seed decides everything random in the drive.
	Seed uint64
}

// Wear says how blocks age.
type Wear struct {
	// Endurance is the erase count at which a block retires.
	Endurance int64
	// InitialCycles is the erase count of every block of a new drive.
	InitialCycles int64
	// Spread is the standard deviation of the logarithm of how fast each
	// superblock wears. With 0 they are all alike.
	Spread float64
	// RefreshDays is the age at which data is rewritten; 0 means never.
	RefreshDays float64
	// ReadReclaim is the reads of one block after which its superblock is
	// rewritten; 0 means never.
	ReadReclaim int64
}

// Host is what lies between the host and the flash. A zero sets no limit and
// takes no time.
type Host struct {
	// ReadTime and WriteTime are the controller's time for a request. Those of
	// different requests overlap.
	ReadTime, WriteTime time.Duration
	// IOPS is how many requests a second the controller takes.
	IOPS int64
	// LinkBandwidth is in bytes a second, each way.
	LinkBandwidth int64
	// PacketRate is the link's packets a second. A request takes one for its
	// command, one for its completion, and one for each PacketSize bytes.
	PacketRate, PacketSize int64
}

// Validate names the first setting that cannot work. A drive that passes never
// runs out of free blocks.
func (c Config) Validate() error {
	if err := cmp.Or(c.Flash.Validate(), c.Errors.Validate(), c.ECC.Validate(), c.validateRanges(), c.validateMapCache()); err != nil {
		return err
	}
	page := c.Flash.Geometry.PageSize
	if u := c.MappingUnit; u != 0 && (u < device.SectorSize || u > page || u&(u-1) != 0) {
		return usage.SettingErrorf("ftl.mapping_unit", "must be a power of two from 512 to the page size of %d, or 0 for a page", page)
	}
	if c.Size%device.SectorSize != 0 {
		return usage.SettingErrorf("size", "is not a multiple of the 512-byte sector; use a size like 120GiB")
	}
	if c.Host.PacketRate > 0 && c.Host.PacketSize == 0 {
		return usage.SettingErrorf("link.packet_size", "must be set when link.packet_rate is")
	}
	if _, recovered := c.ECC.Retries(c.Errors.RBER(0, 0, 0)); !recovered {
		return usage.SettingErrorf("ecc.bits", "cannot correct even a new block; raise it or ecc.max_retries, or lower errors.epsilon")
	}
	_, err := newLeveler(c)
	return cmp.Or(known("ftl.gc", c.GC, victimPolicies), known("ftl.allocation", c.Allocation, allocators), err,
		c.validatePolicy(), c.RemapLog.validate(), c.validateRoom())
}

func (c Config) validateRanges() error {
	return cmp.Or(
		usage.InRange("size", c.Size, device.SectorSize, maxSize),
		usage.InRange("ftl.overprovision", c.Overprovision, 0, 100),
		usage.InRange("ftl.gc_headroom", c.GCHeadroom, 0, maxSuperblocks),
		usage.InRange("buffer.size", c.BufferSize, 0, 16*units.GiB),
		usage.InRange("wear.endurance", c.Wear.Endurance, 1, maxCycles),
		usage.InRange("wear.initial_cycles", c.Wear.InitialCycles, 0, maxCycles),
		usage.InRange("wear.spread", c.Wear.Spread, 0, 1),
		offOrInRange("wear.refresh_days", c.Wear.RefreshDays, 0.01, 36500),
		offOrInRange("wear.read_reclaim", c.Wear.ReadReclaim, 2*int64(c.Flash.Geometry.PagesPerBlock), math.MaxInt32),
		usage.InRange("controller.read_time", c.Host.ReadTime, 0, 10*time.Second),
		usage.InRange("controller.write_time", c.Host.WriteTime, 0, 10*time.Second),
		usage.InRange("controller.iops", c.Host.IOPS, 0, 1e12),
		offOrInRange("link.bandwidth", c.Host.LinkBandwidth, 1e5, 1e15),
		offOrInRange("link.packet_rate", c.Host.PacketRate, 1000, 1e12),
		offOrInRange("link.packet_size", c.Host.PacketSize, 64, units.MiB),
	)
}

func offOrInRange[T int64 | float64](key string, v, low, high T) error {
	if v == 0 || v >= low && v <= high {
		return nil
	}
	return usage.SettingErrorf(key, "is out of range; use %v to %v, or 0 for none", low, high)
}

func known[T any](key, name string, table map[string]T) error {
	if _, ok := table[name]; ok {
		return nil
	}
	return usage.SettingErrorf(key, "is unknown; use one of %s", strings.Join(slices.Sorted(maps.Keys(table)), ", "))
}

func (c Config) validateRoom() error {
	s := newShape(c)
	superblockBytes := s.perSuperblock * s.unit
	switch needed := s.superblocksFor(s.logicalUnits); {
	case s.superblocks*s.perSuperblock > maxUnits:
		return usage.SettingErrorf("size", "needs more than 2^32 map entries of %d bytes, spare flash included; the limit is %s%s",
			s.unit, units.ExactSize(c.largestSize(s)), c.orLargerUnit(s))
	case s.superblocks > maxSuperblocks || s.superblocks*s.planes > maxBlocks:
		return usage.SettingErrorf("geometry.pages_per_block", "makes %d superblocks of %d blocks; the limits are %d superblocks and %d blocks, so use longer blocks",
			s.superblocks, s.planes, maxSuperblocks, maxBlocks)
	case s.superblocks < needed:
		least := math.Ceil((float64(needed*superblockBytes)/float64(c.Size)-1)*1000) / 1000
		return usage.SettingErrorf("ftl.overprovision", "leaves no room for garbage collection, which needs %d spare superblocks of %s; use at least %v%s",
			s.reserve, units.Size(superblockBytes), least, c.orSize(s))
	case c.BufferSize > 0 && c.BufferSize < s.perGroup*s.unit:
		return usage.SettingErrorf("buffer.size", "cannot hold one program; use at least %s, or 0 for no buffer", units.ExactSize(s.perGroup*s.unit))
	}
	return nil
}

// largestSize is rounded down, so that it works as it is printed.
func (c Config) largestSize(s shape) int64 {
	most := int64(float64(max(0, maxUnits-s.perSuperblock)*s.unit) / (1 + c.Overprovision))
	return most / units.GiB * units.GiB
}

// orLargerUnit advises the least mapping unit with which the map has room, and says
// what then stands in the way.
func (c Config) orLargerUnit(s shape) string {
	// ext4File is the longest file on ext4 with blocks of 4 KiB.
	const ext4File = 16*units.TiB - 4*units.KiB
	g := &c.Flash.Geometry
	page, follows := g.PageSize, c.MappingUnit == 0
	for s.superblocks*s.perSuperblock > maxUnits {
		c.MappingUnit = 2 * s.unit
		if g.PageSize = max(page, c.MappingUnit); c.Flash.Validate() != nil {
			return ", and no mapping unit is large enough for this size"
		}
		s = newShape(c)
	}
	var settings []string
	if !follows {
		settings = append(settings, "--set ftl.mapping_unit="+units.ExactSize(s.unit))
	}
	if g.PageSize > page {
		settings = append(settings, "--set geometry.page_size="+units.ExactSize(g.PageSize))
	}
	advice := fmt.Sprintf(". A mapping unit of %s would do: %s. The drive then takes %s of RAM",
		units.ExactSize(s.unit), strings.Join(settings, " "), units.Size(c.Memory()))
	if c.Size > ext4File {
		advice += ", and its contents need a host file system with files of that size, such as XFS and not ext4"
	}
	if next := c.Validate(); next != nil {
		advice += ". Next, " + next.Error()
	}
	return advice
}

// orSize advises a size that leaves room. Rounding the data up and the flash to
// the nearest costs at most one and a half superblocks. Where hundreds are needed
// a larger size may not help, as shortened blocks grow with it.
func (c Config) orSize(s shape) string {
	const most = 500
	superblocks := math.Ceil((float64(s.reserve) + 1.5) / c.Overprovision)
	if superblocks > most || superblocks*float64(s.perSuperblock) > maxUnits/2 {
		return ""
	}
	mebibytes := (int64(superblocks)*s.perSuperblock*s.unit + units.MiB - 1) / units.MiB
	return ", or a size of " + units.ExactSize(mebibytes*units.MiB)
}

// Superblocks is how many superblocks a valid Config has.
func (c Config) Superblocks() int64 { return newShape(c).superblocks }

// Memory is about the most bytes of RAM that the drive of a valid Config takes.
func (c Config) Memory() int64 {
	s := newShape(c)
	physical := s.superblocks * s.perSuperblock
	return 4*s.logicalUnits + s.logicalUnits/4 + 4*physical + physical/4 + 4*s.superblocks*s.planes + 200*s.superblocks
}
