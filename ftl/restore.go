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

func (d driveHooks) Restore(s *private.Snapshot) error {
	saved, err := stateOf(s)
	if err != nil {
		return err
	}
	if saved.AdminPending {
		return d.Recover(s) // The contents may have moved, and the map not yet.
	}
	m := d.mapper
	if err := d.restoreWear(saved); err != nil {
		return err
	}
	m.freeList = slices.Clone(saved.Free)
	m.hostPointer, m.gcPointer, m.relocation = saved.Host, saved.Collected, saved.Relocation
	if lost := m.rebuildP2L(); len(lost) > 0 || m.mapped != saved.Mapped {
		return errors.New("the map does not belong to this state")
	}
	if d.rebuildAllocation(false); m.checkRoom() != nil {
		return m.checkRoom()
	}
	if err := m.checkPool(); err != nil {
		return err
	}
	return m.checkRelocation()
}

func (d driveHooks) Recover(s *private.Snapshot) error {
	m := d.mapper
	if s != nil {
		saved, err := stateOf(s)
		if err == nil {
			err = d.restoreWear(saved)
		}
		if err != nil {
			return err
		}
	}
	lost := m.rebuildP2L()
	d.rebuildAllocation(true)
	m.dropSynthetic()
	// Data that the map has lost is owed its place like an accepted write, even on a worn-out drive.
	m.unmappedWrites++
	defer func() { m.unmappedWrites-- }()
	lost = append(lost, m.rebuildPool()...)
	m.withoutWear(func() { m.writeUntimed(lost) })
	if d.store != nil {
		d.mapContents()
	}
	m.mapVersion++
	return m.checkPool()
}

func (d driveHooks) RestoreSize(size int64) error {
	m := d.mapper
	if size <= 0 || size > m.size || size%m.unit != 0 {
		return fmt.Errorf("the saved size is %d bytes, and the profile's %d", size, m.size)
	}
	m.size, m.logicalUnits = size, size/m.unit
	return nil
}

func (d *Drive) restoreWear(s *state) error {
	m := d.mapper
	switch {
	case s.Version < 1 || s.Version > snapshotVersion:
		return fmt.Errorf("drive state has version %d, and this build reads up to %d", s.Version, snapshotVersion)
	case len(s.Superblocks) != len(m.blocks) || len(s.BlockReads) != len(m.reads):
		return fmt.Errorf("drive state has %d superblocks, and its profile makes %d", len(s.Superblocks), len(m.blocks))
	case s.Age < 0:
		return errors.New("drive state has a negative age")
	}
	copy(m.blocks, s.Superblocks)
	copy(m.reads, s.BlockReads)
	m.counters, m.closings = s.Counters, s.Closings
	m.freePickUsed, m.syntheticLoad = s.FreePickUsed, s.SyntheticLoad && m.variant()
	if s.Size != 0 {
		if err := (driveHooks{d}).RestoreSize(s.Size); err != nil {
			return err
		}
	}
	excess := max(0, s.Age-maxAge)
	d.startTime = d.queue.Now().Add(excess - s.Age)
	for i := range m.blocks {
		b := &m.blocks[i]
		b.Opened = max(time.Duration(0), b.Opened-excess)
		if s.Leveler != "" && s.Leveler != m.config.levelerName() {
			b.Cold, b.Mark = i%2 == 1, 0 // As on a new drive.
		}
		m.wornCount += oneIf(b.Worn)
		m.retiredCount += oneIf(b.State == retired)
		m.logged += b.Logged
		m.refreshCount += int(oneIf(b.NeedsRefresh))
	}
	return m.restoreFlash()
}

// rebuildP2L derives the P2L map and the valid counts from the L2P map. It unmaps
// and lists the units whose physical unit does not exist or is taken.
func (m *mapper) rebuildP2L() (lost []logical) {
	for u, entry := range m.l2p {
		switch p := entry - 1; {
		case entry == 0:
		case int64(u) >= m.logicalUnits:
			m.l2p[u] = 0 // The map was saved before a shrink.
		case int(p) >= len(m.p2l) || m.live.has(p):
			m.l2p[u] = 0
			lost = append(lost, logical(u))
		default:
			m.p2l[p] = uint32(u)
			m.live.set(p)
			m.valid[m.superblockOf(physical(p))]++
			m.mapped++
		}
	}
	return lost
}

// rebuildPool closes every superblock that holds data and frees the others. If
// none is left for collection, it empties one and lists its units.
func (m *mapper) rebuildPool() (lost []logical) {
	m.freeList, m.retiredCount = m.freeList[:0], 0
	for i := range m.blocks {
		id := superblockID(i)
		switch state := m.blocks[id].State; {
		case m.valid[id] == 0:
			m.withoutWear(func() { m.erase(id) })
		case state == open:
			m.close(id)
		case state != closed:
			m.blocks[id].Opened = m.now()
			m.close(id)
		}
	}
	if len(m.freeList) > 0 || m.nextToFill() != noSuperblock {
		return nil
	}
	id := greedy(m)
	units := make([]physical, m.valid[id])
	m.live.drain(uint32(m.firstOf(id)), units)
	for _, p := range units {
		lost = append(lost, logical(m.p2l[p]))
		m.l2p[m.p2l[p]] = 0
	}
	m.mapped -= int64(len(units))
	m.valid[id] = 0
	m.withoutWear(func() { m.erase(id) })
	return lost
}
