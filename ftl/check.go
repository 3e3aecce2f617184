package ftl

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

// Check verifies the whole translation layer, and gives the first fault it finds.
// Contents are kept by logical address, so a wrong map would not show in them.
func (d *Drive) Check() error {
	l := d.layer
	if err := l.checkPool(); err != nil {
		return err
	}
	if err := l.checkMap(); err != nil {
		return err
	}
	if err := l.checkClaims(); err != nil {
		return err
	}
	return l.checkMove()
}

// checkMap verifies that the two maps are inverses, and the counts that follow
// from them.
func (l *layer) checkMap() error {
	valid := make([]int32, len(l.blocks))
	var mapped, live int64
	for u, entry := range l.toPhysical {
		if entry == 0 {
			continue
		}
		p := physical(entry - 1)
		if int(p) >= len(l.toLogical) || !l.live.has(uint32(p)) || l.toLogical[p] != uint32(u) {
			return fmt.Errorf("unit %d maps to %d, which does not map back", u, p)
		}
		valid[l.superblockOf(p)]++
		mapped++
	}
	for _, word := range l.live {
		live += int64(bits.OnesCount64(word))
	}
	if mapped != l.mapped || mapped != live {
		return fmt.Errorf("%d units are mapped, %d are live and %d are counted", mapped, live, l.mapped)
	}
	if !slices.Equal(valid, l.valid) {
		return errors.New("a superblock's count of valid units is wrong")
	}
	return nil
}

// checkPool verifies each superblock's state against the lists and write points.
func (l *layer) checkPool() error {
	places := make([]int, len(l.blocks))
	for _, id := range l.freeList {
		if !l.is(id, free) {
			return fmt.Errorf("superblock %d is on the free list, but not free", id)
		}
		places[id]++
	}
	for _, w := range []writePoint{l.host, l.collected, l.move.Into} {
		if w.Left == 0 {
			continue
		}
		id := l.superblockOf(w.Next)
		if !l.is(id, open) || int64(w.Next-l.firstOf(id))+w.Left != l.perSuperblock || l.anyLive(w.Next, w.Left) {
			return fmt.Errorf("the write point at %d is not followed by %d erased units", w.Next, w.Left)
		}
		places[id]++
	}
	var worn, due int64
	for id, b := range l.blocks {
		switch listed := b.State == free || b.State == open; {
		case b.State > retired || b.Erases < 0 || b.Logged < 0 || b.Baked < 0 || b.Opened > l.now() || b.Opened < 0 || b.Serial > l.closings:
			return fmt.Errorf("superblock %d has an impossible record", id)
		case places[id] > 1 || listed != (places[id] == 1):
			return fmt.Errorf("superblock %d is in %d lists or write points", id, places[id])
		case (b.State == free || b.State == retired) && l.valid[id] != 0:
			return fmt.Errorf("superblock %d is erased, but holds data", id)
		case b.State == retired && !b.Worn || b.State == free && b.Worn && !l.variant() || b.Due && b.State != closed:
			return fmt.Errorf("superblock %d has marks that do not fit its state", id)
		}
		worn += oneIf(b.Worn)
		due += oneIf(b.Due)
	}
	if worn != l.wornCount || due != int64(l.dueCount) {
		return errors.New("the count of worn or due superblocks is wrong")
	}
	return nil
}

// checkMove verifies that collection can always go on.
func (l *layer) checkMove() error {
	m := l.move
	spare := len(l.freeList) > 0 || l.nextToFill() != noSuperblock
	switch {
	case m.Victim == noSuperblock && (!spare || m.Swap):
		return errors.New("no superblock is left for garbage collection")
	case m.Victim == noSuperblock:
		return nil
	case !l.is(m.Victim, closed) || m.Cause == byHost || m.Cause >= causes:
		return fmt.Errorf("superblock %d cannot be a victim", m.Victim)
	case m.Then != noSuperblock && (!l.is(m.Then, closed) || m.Then == m.Victim):
		return fmt.Errorf("superblock %d cannot be the next victim", m.Then)
	case m.Scanned < 0 || m.Scanned > l.perSuperblock || l.anyLive(l.firstOf(m.Victim), m.Scanned):
		return fmt.Errorf("victim %d has valid units that were passed over", m.Victim)
	case m.Swap && int64(l.valid[m.Victim]) > m.Into.Left,
		!spare && int64(l.valid[m.Victim]) > m.Into.Left+l.collected.Left:
		return fmt.Errorf("the valid units of victim %d have nowhere to go", m.Victim)
	}
	return nil
}

func (l *layer) is(id superblockID, state blockState) bool {
	return id >= 0 && int(id) < len(l.blocks) && l.blocks[id].State == state
}

func (l *layer) anyLive(first physical, n int64) bool {
	for i := range uint32(n) {
		if l.live.has(uint32(first) + i) {
			return true
		}
	}
	return false
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
