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
	m := d.mapper
	if err := m.checkPool(); err != nil {
		return err
	}
	if err := m.checkMap(); err != nil {
		return err
	}
	if err := m.checkAllocation(); err != nil {
		return err
	}
	return m.checkRelocation()
}

// checkMap verifies that L2P and P2L are inverses, and the counts that follow
// from them.
func (m *mapper) checkMap() error {
	valid := make([]int32, len(m.blocks))
	var mapped, live int64
	for u, entry := range m.l2p {
		if entry == 0 {
			continue
		}
		p := physical(entry - 1)
		if int(p) >= len(m.p2l) || !m.live.has(uint32(p)) || m.p2l[p] != uint32(u) {
			return fmt.Errorf("unit %d maps to %d, which does not map back", u, p)
		}
		valid[m.superblockOf(p)]++
		mapped++
	}
	for _, word := range m.live {
		live += int64(bits.OnesCount64(word))
	}
	if mapped != m.mapped || mapped != live {
		return fmt.Errorf("%d units are mapped, %d are live and %d are counted", mapped, live, m.mapped)
	}
	if !slices.Equal(valid, m.valid) {
		return errors.New("a superblock's count of valid units is wrong")
	}
	return nil
}

// checkPool verifies each superblock's state against the free list and the write
// pointers.
func (m *mapper) checkPool() error {
	uses := make([]int, len(m.blocks))
	for _, id := range m.freeList {
		if !m.is(id, free) {
			return fmt.Errorf("superblock %d is on the free list, but not free", id)
		}
		uses[id]++
	}
	for _, w := range []writePointer{m.hostPointer, m.gcPointer, m.relocation.Into} {
		if w.Left == 0 {
			continue
		}
		id := m.superblockOf(w.Next)
		if !m.is(id, open) || int64(w.Next-m.firstOf(id))+w.Left != m.perSuperblock || m.anyLive(w.Next, w.Left) {
			return fmt.Errorf("the write pointer at %d is not followed by %d erased units", w.Next, w.Left)
		}
		uses[id]++
	}
	var worn, toRefresh int64
	for id, b := range m.blocks {
		switch listed := b.State == free || b.State == open; {
		case b.State > retired || b.Erases < 0 || b.Logged < 0 || b.AddedRetention < 0 || b.Opened > m.now() || b.Opened < 0 || b.Serial > m.closings:
			return fmt.Errorf("superblock %d has an impossible record", id)
		case uses[id] > 1 || listed != (uses[id] == 1):
			return fmt.Errorf("superblock %d is on the free list or at a write pointer %d times", id, uses[id])
		case (b.State == free || b.State == retired) && m.valid[id] != 0:
			return fmt.Errorf("superblock %d is erased, but holds data", id)
		case b.State == retired && !b.Worn || b.State == free && b.Worn && !m.variant() && !m.wornOut() || b.NeedsRefresh && b.State != closed:
			return fmt.Errorf("superblock %d has flags that do not fit its state", id)
		}
		worn += oneIf(b.Worn)
		toRefresh += oneIf(b.NeedsRefresh)
	}
	if worn != m.wornCount || toRefresh != int64(m.refreshCount) {
		return errors.New("the count of superblocks that are worn or need refresh is wrong")
	}
	return nil
}

// checkRelocation verifies that collection can always go on.
func (m *mapper) checkRelocation() error {
	rel := m.relocation
	spare := len(m.freeList) > 0 || m.nextToFill() != noSuperblock
	switch {
	case rel.Victim == noSuperblock && (!spare || rel.Swap):
		return errors.New("no superblock is left for garbage collection")
	case rel.Victim == noSuperblock:
		return nil
	case !m.is(rel.Victim, closed) || rel.Cause == byHost || rel.Cause >= causes:
		return fmt.Errorf("superblock %d cannot be a victim", rel.Victim)
	case rel.Then != noSuperblock && (!m.is(rel.Then, closed) || rel.Then == rel.Victim):
		return fmt.Errorf("superblock %d cannot be the next victim", rel.Then)
	case rel.Scanned < 0 || rel.Scanned > m.perSuperblock || m.anyLive(m.firstOf(rel.Victim), rel.Scanned):
		return fmt.Errorf("victim %d has valid units that were passed over", rel.Victim)
	case m.halted():
		// A worn-out drive never finishes its last relocation, so that needs no room.
	case rel.Swap && int64(m.valid[rel.Victim]) > rel.Into.Left,
		!spare && int64(m.valid[rel.Victim]) > rel.Into.Left+m.gcPointer.Left:
		return fmt.Errorf("the valid units of victim %d have nowhere to go", rel.Victim)
	}
	return nil
}

func (m *mapper) is(id superblockID, state blockState) bool {
	return id >= 0 && int(id) < len(m.blocks) && m.blocks[id].State == state
}

func (m *mapper) anyLive(first physical, n int64) bool {
	for i := range uint32(n) {
		if m.live.has(uint32(first) + i) {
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
