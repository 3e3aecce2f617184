package profile

import (
	"cmp"
	"strings"
	"time"

	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/nvmm"
)

// memorySettings are the memory.* keys. Size is not among them, and a SegmentSize
// of 0 follows the drive.
type memorySettings struct {
	nvmm.Config
	faultTime time.Duration
}

// HasMemory reports whether hosts see the drive as flash memory behind a cache.
func (p *Profile) HasMemory() bool { return p.memory.CacheSize != 0 }

// Memory describes that memory.
func (p *Profile) Memory() nvmm.Config {
	c := p.memory.Config
	c.Size = p.Drive.Size
	if c.SegmentSize == 0 {
		unit := cmp.Or(p.Drive.MappingUnit, p.Drive.Flash.Geometry.PageSize)
		c.SegmentSize = min(max(unit, 4*units.KiB), nvmm.PageSize)
	}
	return c
}

// FaultTime is the software's cost of a fault, in the paging that the memory is
// compared with.
func (p *Profile) FaultTime() time.Duration { return p.memory.faultTime }

// Built is the FTL configuration to build. Under flash memory the drive is larger
// than the size that hosts see, by the room for old versions.
func (p *Profile) Built() ftl.Config {
	c := p.Drive
	if p.HasMemory() && p.Memory().Validate() == nil {
		c.Size = p.Memory().DriveSize()
	}
	return c
}

// checkMemory also refuses settings that would do nothing.
func (p *Profile) checkMemory() error {
	if p.HasMemory() {
		if p.Variant() {
			return usage.SettingErrorf("memory.cache_size", "needs a drive of fixed capacity, as old versions have their place on it; leave out ftl.capacity = variant")
		}
		return cmp.Or(p.Memory().Validate(), usage.InRange("memory.fault_time", p.memory.faultTime, 0, time.Second))
	}
	defaults := (&Profile{memory: p.builtinMemory}).Settings()
	for _, k := range p.keys() {
		if !strings.HasPrefix(k.name, "memory.") || k.name == "memory.cache_size" {
			continue
		}
		// A file may be a copy of a built-in drive, with every key in it.
		if p.origins[k.name].source == "--set" || p.builtinLayer != 0 && k.value() != defaults[k.name] {
			return usage.SettingErrorf(k.name, "does nothing without a cache; set memory.cache_size too")
		}
	}
	return nil
}
