package profile

import (
	"fmt"
	"strings"

	"flashemu/internal/base/usage"
)

// A key is one setting of a profile.
type key struct {
	name string
	field
}

// keys is the table of all settings, bound to p's fields, in the order that they
// are written. A new key's value in the default profile must leave results as
// they were, because stored profiles lack it.
func (p *Profile) keys() []key {
	d := &p.Drive
	g, t, f := &d.Flash.Geometry, &d.Flash.Timing, &d.Flash.Features
	return []key{
		{"name", text(&p.Name)},
		{"description", text(&p.Description)},
		{"size", size(&d.Size)},
		{"seed", seed(&d.Seed)},

		{"geometry.channels", count(&g.Channels)},
		{"geometry.dies_per_channel", count(&g.DiesPerChannel)},
		{"geometry.planes_per_die", count(&g.PlanesPerDie)},
		{"geometry.pages_per_block", count(&g.PagesPerBlock)},
		{"geometry.page_size", size(&g.PageSize)},
		{"geometry.pages_per_erase", count(&g.PagesPerErase)},

		{"timing.read", durations(&t.Read)},
		{"timing.program", durations(&t.Program)},
		{"timing.erase", duration(&t.Erase)},
		{"timing.command", duration(&t.Command)},
		{"timing.channel_bandwidth", bandwidth(&t.ChannelBandwidth)},
		{"timing.suspend", duration(&t.Suspend)},

		{"backend.command_bus", boolean(&f.CommandBus)},
		{"backend.independent_planes", boolean(&f.IndependentPlanes)},
		{"backend.overlap", boolean(&f.Overlap)},
		{"backend.read_first", boolean(&f.ReadFirst)},
		{"backend.data_first", boolean(&f.DataFirst)},
		{"backend.page_reuse", boolean(&f.PageReuse)},
		{"backend.multi_plane", boolean(&f.MultiPlane)},
		{"backend.program_suspends", count(&f.ProgramSuspends)},
		{"backend.erase_suspends", count(&f.EraseSuspends)},

		{"controller.read_time", duration(&d.Host.ReadTime)},
		{"controller.write_time", duration(&d.Host.WriteTime)},
		{"controller.iops", count(&d.Host.IOPS)},

		{"link.bandwidth", bandwidth(&d.Host.LinkBandwidth)},
		{"link.packet_rate", count(&d.Host.PacketRate)},
		{"link.packet_size", size(&d.Host.PacketSize)},

		{"buffer.size", size(&d.BufferSize)},
		{"buffer.power_loss_protection", boolean(&d.PowerLossProtection)},

		{"ftl.overprovision", number(&d.Overprovision)},
		{"ftl.mapping_unit", size(&d.MappingUnit)},
		{"ftl.map_cache", size(&d.MapCache)},
		{"ftl.gc", word(&d.GC)},
		{"ftl.gc_headroom", number(&d.GCHeadroom)},
		{"ftl.allocation", word(&d.Allocation)},
		{"ftl.wear_leveling", word(&d.WearLeveling)},
		{"ftl.capacity", word(&p.capacity)},

		{"cvss.retire_rber", number(&p.cvss.RetireRBER)},
		{"cvss.retry_limit", retryLimit(&p.cvss.RetryLimit)},
		{"cvss.invalidity_weight", number(&p.cvss.InvalidityWeight)},
		{"cvss.aging_weight", number(&p.cvss.AgingWeight)},
		{"cvss.read_weight", number(&p.cvss.ReadWeight)},
		{"cvss.watermark", size(&p.cvss.Watermark)},

		{"remap.log_size", size(&d.RemapLog.Size)},
		{"remap.entry_time", duration(&d.RemapLog.EntryTime)},

		{"memory.cache_size", size(&p.memory.CacheSize)},
		{"memory.ways", count(&p.memory.Ways)},
		{"memory.segment_size", size(&p.memory.SegmentSize)},
		{"memory.prefetch", count(&p.memory.Prefetch)},
		{"memory.writeback_buffer", count(&p.memory.WritebackBuffer)},
		{"memory.history", number(&p.memory.History)},
		{"memory.access_time", duration(&p.memory.AccessTime)},
		{"memory.bandwidth", bandwidth(&p.memory.Bandwidth)},
		{"memory.fault_time", duration(&p.memory.faultTime)},

		{"wear.endurance", count(&d.Wear.Endurance)},
		{"wear.initial_cycles", count(&d.Wear.InitialCycles)},
		{"wear.spread", number(&d.Wear.Spread)},
		{"wear.refresh_days", number(&d.Wear.RefreshDays)},
		{"wear.read_reclaim", count(&d.Wear.ReadReclaim)},

		{"errors.epsilon", number(&d.Errors.Epsilon)},
		{"errors.alpha", number(&d.Errors.Alpha)},
		{"errors.k", number(&d.Errors.K)},
		{"errors.beta", number(&d.Errors.Beta)},
		{"errors.m", number(&d.Errors.M)},
		{"errors.n", number(&d.Errors.N)},
		{"errors.gamma", number(&d.Errors.Gamma)},
		{"errors.p", number(&d.Errors.P)},
		{"errors.q", number(&d.Errors.Q)},

		{"ecc.bits", count(&d.ECC.Bits)},
		{"ecc.max_retries", count(&d.ECC.MaxRetries)},
		{"ecc.retry_cap", count(&d.ECC.RetryCap)},
		{"ecc.sector_code", boolean(&d.ECC.SectorCode)},
		{"ecc.fallback", number(&d.ECC.Fallback)},
		{"ecc.decode_time", duration(&d.ECC.DecodeTime)},
	}
}

// set parses value into the named key, in any letter case. source is where the user
// wrote it, for errors.
func (p *Profile) set(name, value, source string) error {
	return p.setAmong(p.keys(), name, value, source)
}

// setAmong is set for a caller with many settings, as making the keys takes longest.
func (p *Profile) setAmong(keys []key, name, value, source string) error {
	name = strings.ToLower(strings.TrimSpace(name))
	for _, k := range keys {
		if k.name != name {
			continue
		}
		if err := k.parse(value); err != nil {
			return fmt.Errorf("%s: %s: %w", source, name, err)
		}
		p.origins[name] = origin{p.layer, source, value}
		return nil
	}
	var names []string
	for _, k := range keys {
		names = append(names, k.name)
	}
	if near, ok := usage.Nearest(name, names); ok {
		return fmt.Errorf("%s: there is no setting %.80q; did you mean %s?", source, name, near)
	}
	return fmt.Errorf("%s: there is no setting %.80q; 'flashemu profiles %s' shows them all", source, name, Default)
}

// Settings gives every key with its value, as TOML would hold it.
func (p *Profile) Settings() map[string]any {
	settings := make(map[string]any)
	for _, k := range p.keys() {
		settings[k.name] = k.value()
	}
	return settings
}
