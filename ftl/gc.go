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

// A move empties one superblock, the victim, and erases it. There is one at a
// time, whether for garbage collection, wear levelling or refresh.
type move struct {
	Victim superblockID `json:"victim"`
	Cause  cause        `json:"cause"`
	// Scanned is how many of the victim's units have been passed.
	Scanned int64 `json:"scanned"`
	// Swap says that the data goes to Into, a worn superblock that the leveller
	// chose, and not to the write point of collected data. What it leaves of Into
	// is the first that later moves fill.
	Swap bool       `json:"swap,omitempty"`
	Into writePoint `json:"into"`
	// Then is a superblock whose data goes into the victim once that is erased.
	Then superblockID `json:"then"`
}

var noMove = move{Victim: noSuperblock, Then: noSuperblock}

type collector struct {
	move       move
	pickVictim victimPolicy
	leveler    leveler
	// The host waits when slack is down to floor, and collection starts when it
	// is down to threshold.
	floor, threshold int64
	sources          []physical
}

func (l *layer) initCollector() {
	l.move = noMove
	l.pickVictim = victimPolicies[l.config.GC]
	l.leveler, _ = newLeveler(l.config) // The Config has been validated.
	l.floor = gcFloor * l.perSuperblock
	l.threshold = l.floor + int64(l.config.GCHeadroom*float64(l.perSuperblock))
	l.sources = make([]physical, relocateBatch)
}

// slack is the free units, counting the part of the victim that has been passed.
// So it grows as a move goes on, and the host is let in bit by bit and does not
// wait for whole superblocks.
//
// While slack is above two superblocks, the host may open one. If that is the
// last, the rest of slack is still above one superblock, which means that what
// remains of the victim fits the open superblock of collected data. Erasing the
// victim then refills the pool. For that to hold, what is left of Into does not count.
func (l *layer) slack() int64 {
	n := int64(len(l.freeList))*l.perSuperblock + l.host.Left + l.collected.Left
	switch m := &l.move; {
	case m.Victim == noSuperblock || l.wouldRetire(m.Victim):
		return n
	case m.Swap:
		return n + l.perSuperblock
	default:
		return n + m.Scanned
	}
}

// hostRoom is how many units the host may write before it must wait.
func (l *layer) hostRoom() int64 { return l.slack() - l.floor }

// hasWork reports whether the present move should go on, and begins one if
// there is a reason to.
func (l *layer) hasWork() bool {
	switch short := l.slack() <= l.threshold; {
	case l.halted():
		return false
	case l.move.Victim != noSuperblock:
		return short || l.move.Cause != byGC || l.dueCount > 0
	case short:
		l.shed()
		l.begin(l.pickVictim(l), byGC)
	case l.dueCount > 0:
		l.begin(l.firstDue(), byRefresh)
	}
	return l.move.Victim != noSuperblock
}

func (l *layer) begin(victim superblockID, why cause) {
	l.move = move{Victim: victim, Cause: why, Into: l.move.Into, Then: noSuperblock}
}

// destination is the write point that the present move fills.
func (l *layer) destination() *writePoint {
	if l.move.Into.Left > 0 {
		return &l.move.Into
	}
	return &l.collected
}

// victimEmpty reports whether the present move has only its erase left.
func (l *layer) victimEmpty() bool { return l.valid[l.move.Victim] == 0 }

// relocate moves up to limit of the victim's valid units, and at least one. It
// gives their old places, which last until the next call, and the first new one.
func (l *layer) relocate(limit int64) (from []physical, to physical) {
	m := &l.move
	to, n := l.take(l.destination(), int(min(limit, int64(l.valid[m.Victim]), relocateBatch)))
	from = l.sources[:n]
	first := l.firstOf(m.Victim)
	l.live.drain(uint32(first)+uint32(m.Scanned), from)
	m.Scanned = int64(from[n-1]-first) + 1

	toPhysical, toLogical, moved := l.toPhysical, l.toLogical, l.toLogical[to:][:n]
	for i, p := range from {
		u := toLogical[p]
		moved[i] = u
		toPhysical[u] = uint32(to) + uint32(i) + 1
	}
	l.live.setRun(uint32(to), n)
	l.valid[m.Victim] -= int32(n)
	l.valid[l.superblockOf(to)] += int32(n)
	l.counters.Written[m.Cause] += int64(n)
	l.mapVersion++
	return from, to
}

// finishMove erases the empty victim. Only a collection gives the leveller a
// turn, so levelling can never keep collection from going on.
func (l *layer) finishMove() {
	done := l.move
	l.begin(noSuperblock, noMove.Cause)
	l.erase(done.Victim)
	if l.blocks[done.Victim].Worn {
		l.shed()
	}
	l.ager.collected(done)
	switch {
	case l.blocks[done.Victim].Worn || l.conditioning:
	case done.Then != noSuperblock:
		l.level(done.Victim, done.Then)
	case done.Cause == byGC && l.leveler != nil:
		l.level(l.leveler.plan(l, done.Victim))
	}
}

// level starts to move cold's data into worn, emptying worn first if need be.
func (l *layer) level(worn, cold superblockID) {
	switch {
	case worn == noSuperblock || cold == noSuperblock:
	case l.blocks[worn].State == closed:
		l.begin(worn, byLevelling)
		l.ager.levelling(worn)
		l.move.Then = cold
	default:
		l.begin(cold, byLevelling)
		l.ager.levelling(cold)
		if l.move.Swap = !l.victimEmpty(); l.move.Swap {
			l.abandon(&l.move.Into)
			l.open(&l.move.Into, worn)
			l.ager.swapped(worn, cold)
		}
	}
}
