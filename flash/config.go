package flash

import (
	"cmp"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// Limits, well above any real drive's, that keep arithmetic from overflowing.
const (
	maxDies      = 1 << 14
	maxPageSize  = 1 << 20
	maxPageTypes = 8
	maxTime      = 10 * time.Second
)

// Config describes a drive's flash.
type Config struct {
	Geometry Geometry
	Timing   Timing
	Features Features
}

// Geometry is the shape of the flash. The number of blocks follows from the
// drive's size, and is the translation layer's business.
type Geometry struct {
	Channels       int
	DiesPerChannel int
	PlanesPerDie   int
	PagesPerBlock  int
	// PageSize is in bytes.
	PageSize int64
	// PagesPerErase is how many pages Timing.Erase pays for; 0 means one block.
	// A drive scaled down by shortening its blocks keeps the real length here,
	// so that it spends the same share of its time erasing.
	PagesPerErase int
}

// Dies is the number of dies on all channels. Die d is on channel d mod Channels.
func (g Geometry) Dies() int { return g.Channels * g.DiesPerChannel }

// Timing is how long the flash takes.
type Timing struct {
	// Read is the time to sense a page and Program the time to program one.
	// Each has one entry, or one for each page type; a block's pages cycle
	// through the types.
	Read, Program []time.Duration
	Erase         time.Duration
	// Command is how long one command and its address hold the bus.
	Command time.Duration
	// Suspend is how long a program or erase takes to pause for a read.
	Suspend time.Duration
	// ChannelBandwidth is in bytes a second.
	ChannelBandwidth int64
}

// Features are what a modern back end adds. With none, a die does one thing at
// a time, in order of arrival, and is held while its data crosses the channel.
type Features struct {
	// CommandBus gives commands and addresses a bus of their own (SCA).
	CommandBus bool
	// IndependentPlanes lets each plane of a die sense on its own. A program or
	// erase still holds the whole die.
	IndependentPlanes bool
	// Overlap moves commands and data, through a cache register, while the die
	// senses or programs for another request.
	Overlap bool
	// ReadFirst lets reads pass waiting programs and erases, on die and channel.
	ReadFirst bool
	// DataFirst makes a read's command wait until no data is waiting for the
	// channel, as MQSim does. Otherwise it goes ahead of the data.
	DataFirst bool
	// PageReuse reads a page that a die has just sensed from its register.
	PageReuse bool
	// MultiPlane programs, and erases, all planes of a die at once.
	MultiPlane bool
	// ProgramSuspends and EraseSuspends are how many times one program or erase
	// may be paused for the host's reads.
	ProgramSuspends, EraseSuspends int
}

// Validate names the first setting that cannot work.
func (c Config) Validate() error {
	g, t := c.Geometry, c.Timing
	err := cmp.Or(
		usage.InRange("geometry.channels", g.Channels, 1, 1024),
		usage.InRange("geometry.dies_per_channel", g.DiesPerChannel, 1, 1024),
		usage.InRange("geometry.planes_per_die", g.PlanesPerDie, 1, 16),
		usage.InRange("geometry.pages_per_block", g.PagesPerBlock, 1, 1<<16),
		usage.InRange("geometry.pages_per_erase", g.PagesPerErase, 0, 1<<16),
		usage.InRange("geometry.page_size", g.PageSize, device.SectorSize, maxPageSize),
		validateTypes("timing.read", t.Read),
		validateTypes("timing.program", t.Program),
		usage.InRange("timing.erase", t.Erase, 0, maxTime),
		usage.InRange("timing.command", t.Command, 0, maxTime),
		usage.InRange("timing.suspend", t.Suspend, 0, maxTime),
		usage.InRange("timing.channel_bandwidth", t.ChannelBandwidth, 1e5, 1e15),
		usage.InRange("backend.program_suspends", c.Features.ProgramSuspends, 0, 1000),
		usage.InRange("backend.erase_suspends", c.Features.EraseSuspends, 0, 1000),
	)
	switch {
	case err != nil:
		return err
	case g.Dies() > maxDies:
		return usage.SettingErrorf("geometry.dies_per_channel", "makes %d dies; the limit is %d", g.Dies(), maxDies)
	case g.PageSize&(g.PageSize-1) != 0:
		return usage.SettingErrorf("geometry.page_size", "is not a power of two; use a size like 4KiB or 16KiB")
	case g.PagesPerErase != 0 && g.PagesPerErase < g.PagesPerBlock:
		return usage.SettingErrorf("geometry.pages_per_erase", "is less than a block of %d pages; use 0 for one block", g.PagesPerBlock)
	}
	return nil
}

func validateTypes(key string, times []time.Duration) error {
	if len(times) == 0 || len(times) > maxPageTypes {
		return usage.SettingErrorf(key, "needs one time, or one for each of up to %d page types", maxPageTypes)
	}
	for _, d := range times {
		if err := usage.InRange(key, d, time.Nanosecond, maxTime); err != nil {
			return err
		}
	}
	return nil
}
