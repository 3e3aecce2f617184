package ftl

import (
	"time"

	"flashemu/internal/bigmem"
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

	pool
	collector
	wear
	variance
	claims
	counters counters
	// conditioning is set while the layer's steps leave no wear.
	conditioning bool
	// ager is nil unless the drive is being aged.
	ager *Ager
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

// bind points u at p, and turns what u pointed at into garbage. The caller
// counts p among its superblock's valid units.
func (l *layer) bind(u logical, p physical) {
	if old, ok := l.lookup(u); ok {
		l.invalidate(old)
	} else {
		l.mapped++
	}
	l.toPhysical[u] = uint32(p) + 1
	l.toLogical[p] = uint32(u)
	l.live.set(uint32(p))
}

func (l *layer) invalidate(p physical) {
	l.live.clear(uint32(p))
	l.valid[l.superblockOf(p)]--
}

// write maps units, in order, at the host's write point, as far as its
// superblock goes. It gives the first place and how many it wrote. The host must
// have room for them.
func (l *layer) write(units []logical) (first physical, n int) {
	first, n = l.take(&l.host, len(units))
	l.valid[l.superblockOf(first)] += int32(n)
	for i, u := range units[:n] {
		l.bind(u, first+physical(i))
	}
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
