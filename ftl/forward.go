package ftl

import (
	"errors"
	"slices"
)

// Fast-forward takes erases without the writes that cause them. On a real erase
// the place's next data goes to another superblock, and levelling moves data
// between superblocks too. Here the data stays where it is in the tables, and two
// superblocks exchange their flash: its erase count, its stress and the
// leveller's marks. All superblocks lie alike across the dies, so the effect is
// the same, and the allocator and the leveller decide it as they always do.

func (a *ager) Collect(place int, keep []bool) (levelled []int, ok bool) {
	l, id := a.layer, a.holder[place]
	if l.blocks[id].State == free {
		id = l.nextToFill()
	}
	if !l.predictErase(id) {
		return nil, false
	}
	a.levelled = a.levelled[:0]
	if id = l.recycle(id); l.leveler != nil && l.blocks[id].State == free {
		worn, cold := l.leveler.plan(l, id)
		a.level(worn, cold, keep)
	}
	return a.levelled, true
}

func (a *ager) Erase(place int) bool { return a.layer.predictErase(a.holder[place]) }

func (a *ager) Settle() bool {
	l := a.layer
	if l.wornOut() {
		return false
	}
	if l.move.Victim == noSuperblock && !l.hasWork() {
		return true
	}
	l.stepUntimed()
	return false
}

// predictErase wears a superblock by one cycle, which renews the data in it.
func (l *layer) predictErase(id superblockID) bool {
	b := &l.blocks[id]
	if l.spent(id) {
		if b.State == closed {
			l.begin(id, byGC)
		}
		return false
	}
	b.Erases++
	l.counters.Erases++
	l.counters.Predicted++
	l.forgetData(id)
	b.Opened, l.health[id] = l.now(), health{}
	return true
}

// recycle sends an erased superblock's flash to the end of the free list, and
// gives its data the flash that is next to fill. It says where the former is now.
func (l *layer) recycle(id superblockID) superblockID {
	if len(l.freeList) == 0 {
		return id
	}
	next := id
	if l.blocks[id].State != free {
		next = l.nextToFill()
		l.exchange(id, next)
		l.blocks[next].Filled, l.blocks[id].Filled = l.blocks[id].Filled, l.counters.Erases
	}
	i := slices.Index(l.freeList, next)
	l.freeList = append(slices.Delete(l.freeList, i, i+1), next)
	return next
}

// level is the layer's level with no move, where Collect allows that.
func (a *ager) level(worn, cold superblockID, keep []bool) {
	l := a.layer
	if worn == noSuperblock || cold == noSuperblock {
		return
	}
	inUse := l.blocks[worn].State == closed
	if l.spent(cold) || inUse && l.spent(worn) || keep != nil && keep[a.placeOf[cold]] {
		l.level(worn, cold)
		return
	}
	if inUse {
		l.predictErase(worn)
		a.levelled = append(a.levelled, int(a.placeOf[worn]))
		worn = l.recycle(worn)
	}
	l.predictErase(cold)
	a.levelled = append(a.levelled, int(a.placeOf[cold]))
	l.exchange(worn, cold)
	l.blocks[cold].Filled = l.counters.Erases
	l.recycle(worn)
}

// exchange swaps the flash of two superblocks in service.
func (l *layer) exchange(x, y superblockID) {
	a, b := &l.blocks[x], &l.blocks[y]
	a.Erases, b.Erases = b.Erases, a.Erases
	a.Cold, b.Cold = b.Cold, a.Cold
	a.Mark, b.Mark = b.Mark, a.Mark
	a.Shift, b.Shift = l.flashOf(y)-x, l.flashOf(x)-y
	l.stress[x], l.stress[y] = l.stress[y], l.stress[x]
	l.health[x], l.health[y] = health{}, health{}
}

// flashOf is the number that a superblock's flash had on the new drive, by which
// users know it.
func (l *layer) flashOf(id superblockID) superblockID { return id + l.blocks[id].Shift }

// restoreFlash gives each restored superblock the stress of its flash.
func (l *layer) restoreFlash() error {
	stress, seen := slices.Clone(l.stress), make([]bool, len(l.blocks))
	for id := range l.blocks {
		flash := l.flashOf(superblockID(id))
		if flash < 0 || int(flash) >= len(seen) || seen[flash] {
			return errors.New("drive state gives a superblock flash that is not its own")
		}
		l.stress[id], seen[flash] = stress[flash], true
	}
	return nil
}
