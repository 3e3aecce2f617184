package nvmm

import (
	"cmp"
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	// PageSize is the bytes in a virtual page.
	PageSize = 64 << 10
	// MaxCheckpoints is how many a volume keeps. One more expires the oldest.
	MaxCheckpoints = 1024

	// Slots and lines are numbered in 32 bits.
	maxSlots    = math.MaxUint32 - 1
	maxLines    = math.MaxInt32 - 1
	maxWays     = 1024
	maxPrefetch = 1024
	maxHistory  = 16.0
	maxBuffer   = 1 << 16
)

// Config describes a volume. Errors name each field by its key in a profile.
type Config struct {
	// Size is the exported size in bytes.
	Size int64
	// History is the flash set aside for old versions, as a multiple of Size.
	// From 1 up, the newest checkpoint never expires.
	History float64
	// SegmentSize is the bytes in a segment, and so in a line of the cache.
	SegmentSize int64

	// CacheSize is the DRAM's bytes, and Ways the lines in each of its sets.
	CacheSize int64
	Ways      int
	// Prefetch is how many segments are read ahead of a sequential stream.
	Prefetch int
	// WritebackBuffer is how many segments may be on their way to flash before an
	// eviction has to wait.
	WritebackBuffer int

	// AccessTime is the DRAM's latency, and Bandwidth its bytes a second.
	AccessTime time.Duration
	Bandwidth  int64
}

// Validate says which setting cannot work.
func (c Config) Validate() error {
	if s := c.SegmentSize; s < device.SectorSize || s > PageSize || s&(s-1) != 0 {
		return usage.SettingErrorf("memory.segment_size", "is out of range; use a power of two from 512 to 64KiB")
	}
	if err := cmp.Or(
		usage.InRange("size", c.Size, device.SectorSize, units.PiB),
		usage.InRange("memory.history", c.History, 0.001, maxHistory),
		usage.InRange("memory.ways", c.Ways, 1, maxWays),
		usage.InRange("memory.prefetch", c.Prefetch, 0, maxPrefetch),
		usage.InRange("memory.writeback_buffer", c.WritebackBuffer, 1, maxBuffer),
		usage.InRange("memory.access_time", c.AccessTime, time.Nanosecond, time.Second),
		usage.InRange("memory.bandwidth", c.Bandwidth, units.MiB, units.PiB),
	); err != nil {
		return err
	}
	switch set := c.SegmentSize * int64(c.Ways); {
	case c.CacheSize < set || c.CacheSize%set != 0:
		return usage.SettingErrorf("memory.cache_size", "is not whole sets of %d ways of %s; use a multiple of %s",
			c.Ways, units.ExactSize(c.SegmentSize), units.ExactSize(set))
	case c.lines() > maxLines:
		return usage.SettingErrorf("memory.cache_size", "is more than %s segments; lower it, or raise memory.segment_size", units.Count(maxLines))
	case int64(c.Prefetch) >= c.lines():
		return usage.SettingErrorf("memory.cache_size", "has no room for %d prefetched segments; raise it, or lower memory.prefetch", c.Prefetch)
	case c.segments()+c.spares() > maxSlots:
		return usage.SettingErrorf("size", "is more than %s segments with its history; lower it, or raise memory.segment_size", units.Count(maxSlots))
	}
	return nil
}

func (c Config) segments() int64 { return (c.Size + c.SegmentSize - 1) / c.SegmentSize }
func (c Config) spares() int64   { return int64(math.Ceil(c.History * float64(c.segments()))) }
func (c Config) lines() int64    { return c.CacheSize / c.SegmentSize }

// DriveSize is the size that the drive beneath must have. c must be valid.
func (c Config) DriveSize() int64 { return (c.segments() + c.spares()) * c.SegmentSize }

// tableSize is the size of the store for the page table. c must be valid.
func (c Config) tableSize() int64 { return recordsAt + (c.segments()+c.spares())*recordSize }

// Memory is the most bytes of the host's memory that the volume's tables take.
// c must be valid.
func (c Config) Memory() int64 {
	const perSegment, perSpare, perLine = 12, 16, 40
	return c.segments()*perSegment + c.spares()*perSpare + c.lines()*perLine
}
