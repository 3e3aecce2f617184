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
// stay in the layer. Nothing here is saved: a drive starts with a cold cache.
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
	// patched is the last move for which it was rewritten while not cached.
	patched uint32
	// load is its read, while that is in flight.
	load *mapRead
}

// newMapCache gives nil for a drive that holds its whole map.
func newMapCache(l *layer, entries int64) *mapCache {
	if l.config.MapCache == 0 {
		return nil
	}
	size := segmentSize(l.config)
	count := (l.logicalUnits + entries - 1) / entries
	m := &mapCache{
		slots: make([]slot, count+1), entries: entries, room: l.config.MapCache / size,
		log: mapLog{segmentSize: size, end: l.superblocks * l.perSuperblock * l.unit, move: 1},
	}
	for s := range count {
		m.slots[s].home = physical(s * size % m.log.end >> l.unitShift)
	}
	m.slots[count].newer, m.slots[count].older = m.head(), m.head()
	return m
}

func (m *mapCache) head() segment { return segment(len(m.slots) - 1) }

func (m *mapCache) segmentOf(u logical) segment { return segment(int64(u) / m.entries) }

func (m *mapCache) remove(s segment) {
	at := &m.slots[s]
	m.slots[at.newer].older, m.slots[at.older].newer = at.older, at.newer
	at.cached = false
	m.used--
}

func (m *mapCache) insert(s segment) {
	at, head := &m.slots[s], &m.slots[m.head()]
	at.newer, at.older, at.cached = m.head(), head.older, true
	m.slots[head.older].newer = s
	head.older = s
	m.used++
}

// blank reports whether s maps nothing. Flash holds no copy of such a segment.
func (m *mapCache) blank(l *layer, s segment) bool {
	first := int64(s) * m.entries
	entries := l.toPhysical[first:min(first+m.entries, int64(len(l.toPhysical)))]
	return !slices.ContainsFunc(entries, func(entry uint32) bool { return entry != 0 })
}

// translate brings the segments of c's range into the cache, and has c wait for
// those that must be read.
func (d *Drive) translate(c *command) {
	l, m := d.layer, d.cache
	changes := c.request.Op != device.Read
	touched := l.touched(c.request.Offset, c.request.Length)
	if touched.empty() {
		return
	}
	for s, last := m.segmentOf(touched.first), m.segmentOf(touched.end-1); s <= last; s++ {
		at := &m.slots[s]
		switch {
		case at.cached:
			l.counters.MapHits++
			m.remove(s)
		case m.blank(l, s) && (!changes || deallocates(c.request)):
			continue
		default:
			d.miss(c, s)
		}
		m.insert(s)
		at.dirty = at.dirty || changes
		if at.load != nil {
			at.load.waiters = append(at.load.waiters, c)
			c.pending++
		}
	}
}

// miss makes room for s, and starts to read it.
func (d *Drive) miss(c *command, s segment) {
	m := d.cache
	d.layer.counters.MapMisses++
	if at := &m.slots[s]; at.load == nil && !m.blank(d.layer, s) {
		at.load = d.readSegment(s, true)
	}
	if m.used < m.room {
		return
	}
	oldest := m.slots[m.head()].newer
	m.remove(oldest)
	if m.slots[oldest].dirty {
		m.slots[oldest].dirty = false
		d.writeBack(oldest, c)
	}
}

// remapMoved updates the entries of n units that a move has just put at first. A
// segment that is not cached is read and rewritten, once for the whole victim,
// and does not displace the host's.
func (d *Drive) remapMoved(first physical, n int) {
	m := d.cache
	if m == nil {
		return
	}
	for _, u := range d.layer.toLogical[first:][:n] {
		d.patch(logical(u))
	}
}

func (d *Drive) patch(u logical) {
	m := d.cache
	s := m.segmentOf(u)
	if at := &m.slots[s]; at.cached {
		at.dirty = true
	} else if at.patched != m.log.move {
		at.patched = m.log.move
		m.log.patches++
		d.readSegment(s, false)
	}
}

func (m *mapCache) endMove(l *layer) {
	if m != nil {
		m.log.move++
		m.log.settle(l)
	}
}
