package ftl

import (
	"slices"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	entrySize   = 4 // bytes of a map entry on flash
	maxMapCache = 16 * units.GiB
)

// A segment numbers a run of map entries that is read and written as one: a
// codeword of them, or a page if that is less.
type segment int32

func segmentSize(c Config) int64 { return min(flash.CodewordSize, c.Flash.Geometry.PageSize) }

func (c Config) validateMapCache() error {
	if least := segmentSize(c); c.MapCache != 0 && (c.MapCache < least || c.MapCache > maxMapCache) {
		return usage.SettingErrorf("ftl.map_cache", "is out of range; use %s to %s, or 0 to hold the whole map",
			units.ExactSize(least), units.ExactSize(maxMapCache))
	}
	return nil
}

// A mapCache says which segments the controller holds (DFTL), and so which
// lookups cost flash operations; maplog.go issues those. The entries themselves
// stay in the mapper. Nothing here is saved: a drive starts with a cold cache.
type mapCache struct {
	// slots has an entry for each segment, and a last one that heads the ring of
	// cached segments. From there, older leads to the most recently used.
	slots      []slot
	entries    int64 // in a segment
	room, used int64 // in segments
	log        mapLog
}

type slot struct {
	newer, older  segment
	cached, dirty bool
	// home is where the segment was last written.
	home physical
	// patched is the last relocation for which it was rewritten while not cached.
	patched uint32
	// load is its read, while that is in flight.
	load *mapRead
}

// newMapCache gives nil for a drive that holds its whole map.
func newMapCache(m *mapper, entries int64) *mapCache {
	if m.config.MapCache == 0 {
		return nil
	}
	size := segmentSize(m.config)
	count := (m.logicalUnits + entries - 1) / entries
	cache := &mapCache{
		slots: make([]slot, count+1), entries: entries, room: m.config.MapCache / size,
		log: mapLog{segmentSize: size, end: m.superblocks * m.perSuperblock * m.unit, relocation: 1},
	}
	for s := range count {
		cache.slots[s].home = physical(s * size % cache.log.end >> m.unitShift)
	}
	cache.slots[count].newer, cache.slots[count].older = cache.head(), cache.head()
	return cache
}

func (cache *mapCache) head() segment { return segment(len(cache.slots) - 1) }

func (cache *mapCache) segmentOf(u logical) segment { return segment(int64(u) / cache.entries) }

func (cache *mapCache) remove(s segment) {
	at := &cache.slots[s]
	cache.slots[at.newer].older, cache.slots[at.older].newer = at.older, at.newer
	at.cached = false
	cache.used--
}

func (cache *mapCache) insert(s segment) {
	at, head := &cache.slots[s], &cache.slots[cache.head()]
	at.newer, at.older, at.cached = cache.head(), head.older, true
	cache.slots[head.older].newer = s
	head.older = s
	cache.used++
}

// blank reports whether s maps nothing. Flash holds no copy of such a segment.
func (cache *mapCache) blank(m *mapper, s segment) bool {
	first := int64(s) * cache.entries
	entries := m.l2p[first:min(first+cache.entries, int64(len(m.l2p)))]
	return !slices.ContainsFunc(entries, func(entry uint32) bool { return entry != 0 })
}

// translate brings the segments of c's range into the cache, and has c wait for
// those that must be read.
func (d *Drive) translate(c *command) {
	m, cache := d.mapper, d.cache
	changes := c.request.Op != device.Read
	touched := m.touched(c.request.Offset, c.request.Length)
	if touched.empty() {
		return
	}
	for s, last := cache.segmentOf(touched.first), cache.segmentOf(touched.end-1); s <= last; s++ {
		at := &cache.slots[s]
		switch {
		case at.cached:
			m.counters.MapHits++
			cache.remove(s)
		case cache.blank(m, s) && (!changes || deallocates(c.request)):
			continue
		default:
			d.miss(c, s)
		}
		cache.insert(s)
		at.dirty = at.dirty || changes
		if at.load != nil {
			at.load.waiters = append(at.load.waiters, c)
			c.pending++
		}
	}
}

// miss makes room for s, and starts to read it.
func (d *Drive) miss(c *command, s segment) {
	cache := d.cache
	d.mapper.counters.MapMisses++
	if at := &cache.slots[s]; at.load == nil && !cache.blank(d.mapper, s) {
		at.load = d.readSegment(s, true)
	}
	if cache.used < cache.room {
		return
	}
	oldest := cache.slots[cache.head()].newer
	cache.remove(oldest)
	if cache.slots[oldest].dirty {
		cache.slots[oldest].dirty = false
		d.writeBack(oldest, c)
	}
}

// patchRelocated updates the entries of n units that a relocation has just put at
// first. A segment that is not cached is read and rewritten, once for the whole
// victim, and does not displace the host's.
func (d *Drive) patchRelocated(first physical, n int) {
	cache := d.cache
	if cache == nil {
		return
	}
	for _, u := range d.mapper.p2l[first:][:n] {
		d.patch(logical(u))
	}
}

func (d *Drive) patch(u logical) {
	cache := d.cache
	s := cache.segmentOf(u)
	if at := &cache.slots[s]; at.cached {
		at.dirty = true
	} else if at.patched != cache.log.relocation {
		at.patched = cache.log.relocation
		cache.log.patches++
		d.readSegment(s, false)
	}
}

func (cache *mapCache) endRelocation(m *mapper) {
	if cache != nil {
		cache.log.relocation++
		cache.log.chargeErases(m)
	}
}
