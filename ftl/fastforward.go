package ftl

import (
	"errors"
	"slices"
)

// Fast-forward applies predicted erases without the writes that cause them. After a
// real erase a slot's next data goes to another superblock, and levelling moves data
// between superblocks too. Here the L2P and P2L maps stay as they are, and two
// superblocks exchange their flash instead: its erase count, its wear rate and the
// leveller's marks. All superblocks lie alike across the dies, so the effect is the
// same, and the allocator and the leveller decide it as they always do.

func (a *ager) Collect(slot int, keep []bool) (levelled []int, ok bool) {
	m, id := a.mapper, a.superblockIn[slot]
	if m.blocks[id].State == free {
		id = m.nextToFill()
	}
	if !m.predictErase(id) {
		return nil, false
	}
	a.levelled = a.levelled[:0]
	if id = m.recycle(id); m.leveler != nil && m.blocks[id].State == free {
		worn, cold := m.leveler.plan(m, id)
		a.level(worn, cold, keep)
	}
	return a.levelled, true
}

func (a *ager) Erase(slot int) bool { return a.mapper.predictErase(a.superblockIn[slot]) }

func (a *ager) Settle() bool {
	m := a.mapper
	if m.wornOut() {
		return false
	}
	if m.relocation.Victim == noSuperblock && !m.hasWork() {
		return true
	}
	m.stepUntimed()
	return false
}

// predictErase wears a superblock by one cycle, which renews the data in it.
func (m *mapper) predictErase(id superblockID) bool {
	b := &m.blocks[id]
	if m.atEndOfLife(id) {
		if b.State == closed {
			m.beginRelocation(id, byGC)
		}
		return false
	}
	b.Erases++
	m.counters.Erases++
	m.counters.Predicted++
	m.resetOnErase(id)
	b.Opened, m.retryEstimates[id] = m.now(), retryEstimate{}
	return true
}

// recycle sends an erased superblock's flash to the end of the free list, and
// gives its data the flash that is next to fill. It returns the superblock that now
// has the erased flash.
func (m *mapper) recycle(id superblockID) superblockID {
	if len(m.freeList) == 0 {
		return id
	}
	next := id
	if m.blocks[id].State != free {
		next = m.nextToFill()
		m.swapFlash(id, next)
		m.blocks[next].Filled, m.blocks[id].Filled = m.blocks[id].Filled, m.counters.Erases
	}
	i := slices.Index(m.freeList, next)
	m.freeList = append(slices.Delete(m.freeList, i, i+1), next)
	return next
}

// level has the effect of mapper.level without relocating any data, where Collect
// allows that.
func (a *ager) level(worn, cold superblockID, keep []bool) {
	m := a.mapper
	if worn == noSuperblock || cold == noSuperblock {
		return
	}
	inUse := m.blocks[worn].State == closed
	if m.atEndOfLife(cold) || inUse && m.atEndOfLife(worn) || keep != nil && keep[a.slotOf[cold]] {
		m.level(worn, cold)
		return
	}
	if inUse {
		m.predictErase(worn)
		a.levelled = append(a.levelled, int(a.slotOf[worn]))
		worn = m.recycle(worn)
	}
	m.predictErase(cold)
	a.levelled = append(a.levelled, int(a.slotOf[cold]))
	m.swapFlash(worn, cold)
	m.blocks[cold].Filled = m.counters.Erases
	m.recycle(worn)
}

// swapFlash swaps the flash of two superblocks in service.
func (m *mapper) swapFlash(x, y superblockID) {
	a, b := &m.blocks[x], &m.blocks[y]
	a.Erases, b.Erases = b.Erases, a.Erases
	a.Cold, b.Cold = b.Cold, a.Cold
	a.Mark, b.Mark = b.Mark, a.Mark
	a.Shift, b.Shift = m.flashOf(y)-x, m.flashOf(x)-y
	m.wearRate[x], m.wearRate[y] = m.wearRate[y], m.wearRate[x]
	m.retryEstimates[x], m.retryEstimates[y] = retryEstimate{}, retryEstimate{}
}

// flashOf is the number that a superblock's flash had on the new drive, by which
// users know it.
func (m *mapper) flashOf(id superblockID) superblockID { return id + m.blocks[id].Shift }

// restoreFlash gives each restored superblock the wear rate of its flash.
func (m *mapper) restoreFlash() error {
	rates, seen := slices.Clone(m.wearRate), make([]bool, len(m.blocks))
	for id := range m.blocks {
		flash := m.flashOf(superblockID(id))
		if flash < 0 || int(flash) >= len(seen) || seen[flash] {
			return errors.New("drive state gives a superblock flash that does not exist, or that another has")
		}
		m.wearRate[id], seen[flash] = rates[flash], true
	}
	return nil
}
