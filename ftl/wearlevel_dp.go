package ftl

// dualPool keeps each superblock in a hot or a cold pool. When the oldest of the
// hot pool is more than gap erases past the youngest of the cold pool, it takes
// that one's data and the two change pools. Mark is a superblock's erases since
// the drive was new, as they stood at its last swap.
//
// A superblock whose data changes temperature changes pools too. The bounds for
// that, gap and twice gap, are assumed.
type dualPool struct{ gap int64 }

// An extreme is the superblock with the greatest of some value.
type extreme struct {
	id    superblockID
	value int64
}

func (e *extreme) offer(id superblockID, value int64) {
	if e.id == noSuperblock || value > e.value {
		*e = extreme{id, value}
	}
}

// exceeds reports whether the greatest value passes, by more than gap, the least
// value, which was offered negated.
func (e extreme) exceeds(least extreme, gap int64) bool {
	return e.id != noSuperblock && least.id != noSuperblock && e.value+least.value > gap
}

func (p dualPool) plan(m *mapper, _ superblockID) (worn, cold superblockID) {
	none := extreme{id: noSuperblock}
	oldestHot, youngestHot, idlestHot, youngestCold, busiestCold := none, none, none, none, none
	for i := range m.blocks {
		id, b := superblockID(i), &m.blocks[i]
		erases := b.Erases - m.config.Wear.InitialCycles
		switch {
		case b.Worn || b.State == open:
		case !b.Cold:
			oldestHot.offer(id, erases)
			youngestHot.offer(id, -erases)
			idlestHot.offer(id, b.Mark-erases)
		case b.State == closed:
			youngestCold.offer(id, -erases)
			fallthrough
		default:
			busiestCold.offer(id, erases-b.Mark)
		}
	}
	if busiestCold.exceeds(idlestHot, p.gap) {
		m.blocks[busiestCold.id].Cold = false
	}
	if oldestHot.exceeds(youngestHot, 2*p.gap) {
		m.blocks[youngestHot.id].Cold = true
	}
	if !oldestHot.exceeds(youngestCold, p.gap) {
		return noSuperblock, noSuperblock
	}
	hot, young := &m.blocks[oldestHot.id], &m.blocks[youngestCold.id]
	hot.Cold, hot.Mark = true, oldestHot.value
	young.Cold, young.Mark = false, -youngestCold.value
	return oldestHot.id, youngestCold.id
}
