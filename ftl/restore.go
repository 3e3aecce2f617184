package ftl

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"flashemu/internal/base/private"
)

// maxAge keeps a saved drive's clock far from overflow. Only a drive that ran
// with timing off, or in long stalls, can come near it.
const maxAge = 100 * 365 * day

func (d inside) Restore(s *private.Snapshot) error {
	saved := s.State.(*state)
	if saved.Altering {
		return d.Recover(s) // The contents may have moved, and the map not yet.
	}
	l := d.layer
	if err := d.restoreWear(saved); err != nil {
		return err
	}
	l.freeList = slices.Clone(saved.Free)
	l.host, l.collected, l.move = saved.Host, saved.Collected, saved.Move
	if lost := l.invert(); len(lost) > 0 || l.mapped != saved.Mapped {
		return errors.New("the map does not belong to this state")
	}
	if d.reclaim(false); l.checkRoom() != nil {
		return l.checkRoom()
	}
	if err := l.checkPool(); err != nil {
		return err
	}
	return l.checkMove()
}

func (d inside) Recover(s *private.Snapshot) error {
	l := d.layer
	if s != nil {
		if err := d.restoreWear(s.State.(*state)); err != nil {
			return err
		}
	}
	lost := l.invert()
	d.reclaim(true)
	l.shed()
	lost = append(lost, l.rebuildPool()...)
	l.condition(func() { l.writeUntimed(lost) })
	if d.store != nil {
		l.adopt(d.store)
	}
	l.mapVersion++
	return l.checkPool()
}

func (d *Drive) restoreWear(s *state) error {
	l := d.layer
	switch {
	case s.Version < 1 || s.Version > snapshotVersion:
		return fmt.Errorf("drive state has version %d, and this build reads up to %d", s.Version, snapshotVersion)
	case len(s.Superblocks) != len(l.blocks) || len(s.BlockReads) != len(l.reads):
		return fmt.Errorf("drive state has %d superblocks, and its profile makes %d", len(s.Superblocks), len(l.blocks))
	case s.Size < 0 || s.Size > l.size || s.Size%l.unit != 0:
		return fmt.Errorf("drive state has a size of %d bytes, and its profile one of %d", s.Size, l.size)
	case s.Age < 0:
		return errors.New("drive state has a negative age")
	}
	copy(l.blocks, s.Superblocks)
	copy(l.reads, s.BlockReads)
	l.counters, l.closings = s.Counters, s.Closings
	l.detoured, l.assuming = s.Detoured, s.Assuming && l.variant()
	if s.Size != 0 {
		l.size, l.logicalUnits = s.Size, s.Size/l.unit
	}
	excess := max(0, s.Age-maxAge)
	d.born = d.queue.Now().Add(excess - s.Age)
	for i := range l.blocks {
		b := &l.blocks[i]
		b.Opened = max(time.Duration(0), b.Opened-excess)
		if s.Leveler != "" && s.Leveler != l.config.levelerName() {
			b.Cold, b.Mark = i%2 == 1, 0 // As on a new drive.
		}
		l.wornCount += oneIf(b.Worn)
		l.retiredCount += oneIf(b.State == retired)
		l.logged += b.Logged
		l.dueCount += int(oneIf(b.Due))
	}
	return l.restoreFlash()
}

// invert builds all that follows from toPhysical. It unmaps and lists the units
// whose place does not exist or is taken.
func (l *layer) invert() (lost []logical) {
	for u, entry := range l.toPhysical {
		switch p := entry - 1; {
		case entry == 0:
		case int64(u) >= l.logicalUnits:
			l.toPhysical[u] = 0 // The map was saved before a shrink.
		case int(p) >= len(l.toLogical) || l.live.has(p):
			l.toPhysical[u] = 0
			lost = append(lost, logical(u))
		default:
			l.toLogical[p] = uint32(u)
			l.live.set(p)
			l.valid[l.superblockOf(physical(p))]++
			l.mapped++
		}
	}
	return lost
}

// rebuildPool closes every superblock that holds data and frees the others. If
// none is left for collection, it empties one and lists its units.
func (l *layer) rebuildPool() (lost []logical) {
	l.freeList, l.retiredCount = l.freeList[:0], 0
	for i := range l.blocks {
		id := superblockID(i)
		switch state := l.blocks[id].State; {
		case l.valid[id] == 0:
			l.condition(func() { l.erase(id) })
		case state == open:
			l.close(id)
		case state != closed:
			l.blocks[id].Opened = l.now()
			l.close(id)
		}
	}
	if len(l.freeList) > 0 || l.nextToFill() != noSuperblock {
		return nil
	}
	id := greedy(l)
	units := make([]physical, l.valid[id])
	l.live.drain(uint32(l.firstOf(id)), units)
	for _, p := range units {
		lost = append(lost, logical(l.toLogical[p]))
		l.toPhysical[l.toLogical[p]] = 0
	}
	l.mapped -= int64(len(units))
	l.valid[id] = 0
	l.condition(func() { l.erase(id) })
	return lost
}
