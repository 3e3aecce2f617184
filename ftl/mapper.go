package ftl

import (
	"time"

	"flashemu/internal/base/bigmem"
)

// A mapper is the translation layer without timing: the map, the superblocks and
// their policies.
type mapper struct {
	shape
	config Config
	// size is the exported bytes. Shrink lowers it, and logicalUnits with it.
	size int64
	// now is the drive's age, which dates its data.
	now func() time.Duration

	// l2p holds, for each logical unit, its physical unit plus one, or 0.
	// p2l is its inverse, and means something only where live is set.
	l2p    []uint32
	p2l    []uint32
	live   bitset
	mapped int64
	// mapVersion changes whenever l2p does.
	mapVersion uint64
	// replaced is updateMaps' scratch space for the entries that it overwrites.
	replaced [untimedBatch]uint32

	pool
	collector
	wear
	variantState
	allocation
	acceptance
	counters counters
	// preconditioning is set while the mapper's steps leave no wear, in recovery too.
	preconditioning bool
	// ager is nil unless the drive is being aged.
	ager *ager
}

func newMapper(c Config, now func() time.Duration) *mapper {
	m := &mapper{shape: newShape(c), config: c, size: c.Size, now: now}
	physicalUnits := m.superblocks * m.perSuperblock
	m.l2p = bigmem.Table[uint32](m.logicalUnits)
	m.p2l = bigmem.Table[uint32](physicalUnits)
	m.live = newBitset(physicalUnits)
	m.initPool()
	m.initCollector()
	m.initWear()
	m.initVariant()
	return m
}

// lookup gives the physical unit of u's data, if it has any.
func (m *mapper) lookup(u logical) (physical, bool) {
	entry := m.l2p[u]
	return physical(entry - 1), entry != 0
}

// updateMaps maps units, in order, to the physical units from first on, and
// invalidates their old ones. The caller counts them among the valid units.
//
// Each lookup misses the processor's cache. In a loop that does nothing else,
// many of those misses overlap, so the garbage is dealt with in a second one.
func (m *mapper) updateMaps(units []logical, first physical) {
	l2p, p2l, old := m.l2p, m.p2l[first:][:len(units)], m.replaced[:len(units)]
	for i, u := range units {
		old[i], l2p[u], p2l[i] = l2p[u], uint32(first)+uint32(i)+1, uint32(u)
	}
	m.live.setRun(uint32(first), len(units))
	live, valid, perSuperblock := m.live, m.valid, uint32(m.perSuperblock)
	for _, entry := range old {
		if entry == 0 {
			m.mapped++
			continue
		}
		live.clear(entry - 1)
		valid[(entry-1)/perSuperblock]--
	}
}

func (m *mapper) invalidate(p physical) {
	m.live.clear(uint32(p))
	m.valid[m.superblockOf(p)]--
}

// write maps units, in order, at the host's write pointer, as far as its
// superblock or one batch goes. It gives the first physical unit and how many it wrote.
// The host must have room for them.
func (m *mapper) write(units []logical) (first physical, n int) {
	first, n = m.allocateUnits(&m.hostPointer, min(len(units), len(m.replaced)))
	m.valid[m.superblockOf(first)] += int32(n)
	m.updateMaps(units[:n], first)
	if m.variant() {
		m.noteMapped(units[:n])
	}
	m.counters.Written[byHost] += int64(n)
	m.mapVersion++
	return first, n
}

// unmap removes the units of s from the L2P map, and invalidates their data.
func (m *mapper) unmap(s span) {
	for u := s.first; u < s.end; u++ {
		if p, ok := m.lookup(u); ok {
			m.invalidate(p)
			m.l2p[u] = 0
			m.mapped--
			m.mapVersion++
		}
	}
}
