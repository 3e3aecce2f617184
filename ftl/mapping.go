package ftl

import (
	"time"

	"flashemu/internal/base/bigmem"
)

// A layer is the translation layer without timing: the map, the superblocks and
// their policies.
type layer struct {
	shape
	config Config
	// size is the exported bytes. Shrink lowers it, and logicalUnits with it.
	size int64
	// now is the drive's age, which dates its data.
	now func() time.Duration

	// toPhysical holds, for each logical unit, its physical unit plus one, or 0.
	// toLogical is its inverse, and means something only where live is set.
	toPhysical []uint32
	toLogical  []uint32
	live       bitset
	mapped     int64
	// mapVersion changes whenever toPhysical does.
	mapVersion uint64
	// replaced is bind's room for the entries that it overwrites.
	replaced [untimedBatch]uint32

	pool
	collector
	wear
	variance
	claims
	counters counters
	// conditioning is set while the layer's steps leave no wear.
	conditioning bool
	// ager is nil unless the drive is being aged.
	ager *ager
}

func newLayer(c Config, now func() time.Duration) *layer {
	l := &layer{shape: newShape(c), config: c, size: c.Size, now: now}
	physicalUnits := l.superblocks * l.perSuperblock
	l.toPhysical = bigmem.Table[uint32](l.logicalUnits)
	l.toLogical = bigmem.Table[uint32](physicalUnits)
	l.live = newBitset(physicalUnits)
	l.initPool()
	l.initCollector()
	l.initWear()
	l.initVariance()
	return l
}

// lookup gives the place of u's data, if it has any.
func (l *layer) lookup(u logical) (physical, bool) {
	entry := l.toPhysical[u]
	return physical(entry - 1), entry != 0
}

// bind points units, in order, at the places from first on, and turns what they
// pointed at into garbage. The caller counts them among the valid units.
//
// Each lookup misses the processor's cache. In a loop that does nothing else,
// many of those misses overlap, so the garbage is dealt with in a second one.
func (l *layer) bind(units []logical, first physical) {
	toPhysical, toLogical, old := l.toPhysical, l.toLogical[first:][:len(units)], l.replaced[:len(units)]
	for i, u := range units {
		old[i], toPhysical[u], toLogical[i] = toPhysical[u], uint32(first)+uint32(i)+1, uint32(u)
	}
	l.live.setRun(uint32(first), len(units))
	live, valid, perSuperblock := l.live, l.valid, uint32(l.perSuperblock)
	for _, entry := range old {
		if entry == 0 {
			l.mapped++
			continue
		}
		live.clear(entry - 1)
		valid[(entry-1)/perSuperblock]--
	}
}

func (l *layer) invalidate(p physical) {
	l.live.clear(uint32(p))
	l.valid[l.superblockOf(p)]--
}

// write maps units, in order, at the host's write point, as far as its
// superblock or one batch goes. It gives the first place and how many it wrote.
// The host must have room for them.
func (l *layer) write(units []logical) (first physical, n int) {
	first, n = l.take(&l.host, min(len(units), len(l.replaced)))
	l.valid[l.superblockOf(first)] += int32(n)
	l.bind(units[:n], first)
	if l.variant() {
		l.noteMapped(units[:n])
	}
	l.counters.Written[byHost] += int64(n)
	l.mapVersion++
	return first, n
}

// unmap makes garbage of whatever s holds.
func (l *layer) unmap(s span) {
	for u := s.first; u < s.end; u++ {
		if p, ok := l.lookup(u); ok {
			l.invalidate(p)
			l.toPhysical[u] = 0
			l.mapped--
			l.mapVersion++
		}
	}
}
