package ftl

// A cause is why units were written to flash.
type cause uint8

const (
	byHost cause = iota
	byGC
	byLevelling
	byRefresh
	byMetadata
	causes
)

// relocateBatch is the most units that one step moves.
const relocateBatch = 1024

// A relocation empties one superblock, the victim, and erases it. There is one at a
// time, whether for garbage collection, wear levelling or refresh.
type relocation struct {
	Victim superblockID `json:"victim"`
	Cause  cause        `json:"cause"`
	// Scanned is how many of the victim's units have been scanned for valid data.
	Scanned int64 `json:"scanned"`
	// Swap says that the data goes to Into, a worn superblock that the leveller
	// chose, and not to the GC write pointer. Later relocations first fill what this
	// one leaves of Into.
	Swap bool         `json:"swap,omitempty"`
	Into writePointer `json:"into"`
	// Then is a superblock whose data goes into the victim once that is erased.
	Then superblockID `json:"then"`
}

var noRelocation = relocation{Victim: noSuperblock, Then: noSuperblock}

type collector struct {
	relocation relocation
	pickVictim victimPolicy
	leveler    leveler
	// The host waits when freeUnits is down to floor, and collection starts when it is
	// down to threshold.
	floor, threshold int64
	sources          []physical
}

func (m *mapper) initCollector() {
	m.relocation = noRelocation
	m.pickVictim = victimPolicies[m.config.GC]
	m.leveler, _ = newLeveler(m.config) // The Config has been validated.
	m.floor = gcFloor * m.perSuperblock
	m.threshold = m.floor + int64(m.config.GCHeadroom*float64(m.perSuperblock))
	m.sources = make([]physical, relocateBatch)
}

// freeUnits is the erased units, plus the part of the victim that has been scanned.
// So host writes are admitted in proportion to how much of the victim has been
// collected, and do not wait for whole superblocks.
//
// While freeUnits is above two superblocks, the host may open one. If that is the
// last free one, freeUnits is still above one superblock without it, which means
// that what remains of the victim fits at the GC write pointer. Erasing the victim
// then refills the free list. For that to hold, what is left of Into does not count.
func (m *mapper) freeUnits() int64 {
	n := int64(len(m.freeList))*m.perSuperblock + m.hostPointer.Left + m.gcPointer.Left
	switch rel := &m.relocation; {
	case rel.Victim == noSuperblock || m.wouldRetire(rel.Victim):
		return n
	case rel.Swap:
		return n + m.perSuperblock
	default:
		return n + rel.Scanned
	}
}

// hostRoom is how many units the host may write before it must wait.
func (m *mapper) hostRoom() int64 { return m.freeUnits() - m.floor }

// hasWork reports whether the present relocation should go on, and begins one if
// there is a reason to.
func (m *mapper) hasWork() bool {
	switch short := m.freeUnits() <= m.threshold; {
	case m.halted():
		return false
	case m.relocation.Victim != noSuperblock:
		return short || m.relocation.Cause != byGC || m.refreshCount > 0
	case short:
		m.dropSynthetic()
		m.beginRelocation(m.pickVictim(m), byGC)
	case m.refreshCount > 0:
		m.beginRelocation(m.nextToRefresh(), byRefresh)
	}
	return m.relocation.Victim != noSuperblock
}

func (m *mapper) beginRelocation(victim superblockID, why cause) {
	m.relocation = relocation{Victim: victim, Cause: why, Into: m.relocation.Into, Then: noSuperblock}
}

// destination is the write pointer that the present relocation fills.
func (m *mapper) destination() *writePointer {
	if m.relocation.Into.Left > 0 {
		return &m.relocation.Into
	}
	return &m.gcPointer
}

// victimEmpty reports whether the present relocation has only its erase left.
func (m *mapper) victimEmpty() bool { return m.valid[m.relocation.Victim] == 0 }

// relocate moves up to limit of the victim's valid units, and at least one. It
// gives their old physical units, in a slice that the next call reuses, and the
// first new one.
func (m *mapper) relocate(limit int64) (from []physical, to physical) {
	rel := &m.relocation
	to, n := m.allocateUnits(m.destination(), int(min(limit, int64(m.valid[rel.Victim]), relocateBatch)))
	from = m.sources[:n]
	first := m.firstOf(rel.Victim)
	m.live.drain(uint32(first)+uint32(rel.Scanned), from)
	rel.Scanned = int64(from[n-1]-first) + 1

	l2p, p2l, moved := m.l2p, m.p2l, m.p2l[to:][:n]
	for i, p := range from {
		u := p2l[p]
		moved[i] = u
		l2p[u] = uint32(to) + uint32(i) + 1
	}
	m.live.setRun(uint32(to), n)
	m.valid[rel.Victim] -= int32(n)
	m.valid[m.superblockOf(to)] += int32(n)
	m.counters.Written[rel.Cause] += int64(n)
	m.mapVersion++
	return from, to
}

// finishRelocation erases the empty victim. Only a collection gives the leveller a
// turn, so levelling can never keep collection from going on.
func (m *mapper) finishRelocation() {
	done := m.relocation
	m.beginRelocation(noSuperblock, noRelocation.Cause)
	m.erase(done.Victim)
	if m.blocks[done.Victim].Worn {
		m.dropSynthetic()
	}
	m.ager.collected(done)
	switch {
	case m.blocks[done.Victim].Worn || m.preconditioning:
	case done.Then != noSuperblock:
		m.level(done.Victim, done.Then)
	case done.Cause == byGC && m.leveler != nil:
		m.level(m.leveler.plan(m, done.Victim))
	}
}

// level starts to move cold's data into worn, emptying worn first if need be.
func (m *mapper) level(worn, cold superblockID) {
	switch {
	case worn == noSuperblock || cold == noSuperblock:
	case m.blocks[worn].State == closed:
		m.beginRelocation(worn, byLevelling)
		m.ager.levelling(worn)
		m.relocation.Then = cold
	default:
		m.beginRelocation(cold, byLevelling)
		m.ager.levelling(cold)
		if m.relocation.Swap = !m.victimEmpty(); m.relocation.Swap {
			m.closeEarly(&m.relocation.Into)
			m.open(&m.relocation.Into, worn)
			m.ager.swapped(worn, cold)
		}
	}
}
