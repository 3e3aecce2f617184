package ftl

import (
	"fmt"
	"math/bits"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// allocation is a capacity-variant drive's account of its logical units. A unit is
// host-allocated from when a write to it is accepted until it is trimmed. A unit
// that is mapped and not host-allocated is synthetic: preconditioning or aging put
// it there, it has no contents, and it is dropped as capacity falls.
//
// The host's units never exceed what the superblocks in service can hold (see
// canRetire), and synthetic ones are dropped before each collection, so collection
// always finds garbage.
type allocation struct {
	hostAllocated bitset
	hostUnits     int64
	// synthetic has a bit for every unit that may be synthetic, all below syntheticEnd.
	synthetic    bitset
	syntheticEnd int64
	// syntheticLoad is set while the host is a simulated load, which has no contents.
	// endPending is set while endLoad waits for a remap, a shrink or the host's disk.
	syntheticLoad, endPending bool
}

func (m *mapper) initVariant() {
	m.lifeCycles = m.config.lifeCycles()
	if m.variant() {
		m.hostAllocated, m.synthetic = newBitset(m.logicalUnits), newBitset(m.logicalUnits)
	}
}

func (m *mapper) markAllocated(u logical) {
	if !m.hostAllocated.has(uint32(u)) {
		m.hostAllocated.set(uint32(u))
		m.hostUnits++
	}
}

// deallocate takes a word at a time, as a trim may cover the whole drive.
func (m *mapper) deallocate(s span) {
	for u := int64(s.first); u < int64(s.end); {
		width := min(int64(s.end)-u, 64-u%64)
		held := m.hostAllocated[u/64] & (^uint64(0) >> (64 - width) << (u % 64))
		if u += width; held != 0 {
			m.hostAllocated[(u-1)/64] &^= held
			m.synthetic[(u-1)/64] |= held // until the trim reaches the map
			m.hostUnits -= int64(bits.OnesCount64(held))
			m.syntheticEnd = max(m.syntheticEnd, u)
		}
	}
}

// noteMapped accounts for units that have just been mapped.
func (m *mapper) noteMapped(units []logical) {
	for _, u := range units {
		switch {
		case m.hostAllocated.has(uint32(u)):
		case m.syntheticLoad && !m.preconditioning && m.hostUnits < m.writeLimit():
			m.markAllocated(u)
		default:
			m.markSynthetic(u)
		}
	}
}

func (m *mapper) markSynthetic(u logical) {
	m.synthetic.set(uint32(u))
	m.syntheticEnd = max(m.syntheticEnd, int64(u)+1)
}

// dropSynthetic unmaps synthetic units, from the end of the drive down, until the
// drive holds no more than its capacity.
func (m *mapper) dropSynthetic() {
	if !m.variant() {
		return
	}
	for most := m.ratedCapacity(m.wornCount); m.mapped > most && m.syntheticEnd > 0; {
		word := (m.syntheticEnd - 1) / 64
		m.syntheticEnd = word*64 + int64(bits.Len64(m.synthetic[word]))
		if m.synthetic[word] == 0 {
			continue
		}
		u := logical(m.syntheticEnd - 1)
		if m.synthetic.clear(uint32(u)); !m.hostAllocated.has(uint32(u)) {
			m.unmap(span{u, u + 1})
		}
	}
}

// updateAllocation accounts for a write or a trim that has been accepted.
func (m *mapper) updateAllocation(r *device.Request) {
	switch {
	case !m.variant():
	case deallocates(r):
		m.deallocate(m.covered(r.Offset, r.Length))
	default:
		m.allocateSpan(m.touched(r.Offset, r.Length))
	}
}

func (m *mapper) allocateSpan(s span) {
	for ; !s.empty(); s.first++ {
		m.markAllocated(s.first)
	}
}

// allocateStored accounts for what a store took of a write before it failed.
func (d *Drive) allocateStored(r *device.Request) {
	if m := d.mapper; m.variant() && !deallocates(r) {
		for s := range d.withContents(m.touched(r.Offset, r.Length)) {
			m.allocateSpan(s)
		}
	}
}

// deallocateUnstored is allocateStored for a write that was accepted before it failed.
func (d *Drive) deallocateUnstored(r *device.Request) {
	if m := d.mapper; m.variant() && !m.syntheticLoad && !deallocates(r) {
		d.deallocateEmpty(m.touched(r.Offset, r.Length))
		for _, c := range d.host.pending {
			if c.request.Op != device.Read {
				m.updateAllocation(c.request)
			}
		}
	}
}

// deallocateEmpty takes the units of s that have no contents out of use.
func (d *Drive) deallocateEmpty(s span) {
	next := s.first
	for run := range d.withContents(s) {
		d.mapper.deallocate(span{next, run.first})
		next = run.end
	}
	d.mapper.deallocate(span{next, s.end})
}

// account gives the store's own account of the units in use, or nil.
func (d *Drive) account() device.Sparse {
	if store, ok := d.store.(private.Allocator); ok {
		return store.Allocation()
	}
	return nil
}

// withContents ranges over the runs of units, within s, that the host has written:
// by the store's account, or else those for which it has data.
func (d *Drive) withContents(s span) func(yield func(span) bool) {
	m, store := d.mapper, d.account()
	if store == nil {
		store = d.store
	}
	return func(yield func(span) bool) {
		end := min(int64(s.end)*m.unit, m.size)
		for offset := int64(s.first) * m.unit; offset < end; {
			length, hole := store.Extent(offset, end-offset)
			if !hole && !yield(m.touched(offset, length)) {
				return
			}
			offset += length
		}
	}
}

// rebuildAllocation finds the host-allocated units of a drive whose map has just
// been loaded. They are the units with contents, which after a crash need not be
// mapped yet. So what was trimmed after the map was saved becomes synthetic.
func (d *Drive) rebuildAllocation(crashed bool) {
	m := d.mapper
	if !m.variant() {
		return
	}
	for u, entry := range m.l2p {
		if entry != 0 && (m.syntheticLoad || d.store == nil) {
			m.markAllocated(logical(u))
		} else if entry != 0 {
			m.markSynthetic(logical(u))
		}
	}
	if d.store == nil {
		return
	}
	exact := d.account() != nil
	for s := range d.withContents(span{0, logical(m.logicalUnits)}) {
		for u := s.first; u < s.end; u++ {
			if exact || crashed || m.l2p[u] != 0 {
				m.markAllocated(u)
			}
		}
	}
}

func (d driveHooks) BeginLoad(footprint int64) {
	m := d.mapper
	if !m.variant() {
		return
	}
	m.dropSynthetic()
	m.syntheticLoad, m.endPending = true, false
	for u := range m.touched(0, min(footprint, m.size)).end {
		if m.l2p[u] != 0 && m.hostUnits < m.capacity() {
			m.markAllocated(u)
		}
	}
}

// endLoad undoes BeginLoad: only units with contents stay in use. A drive that
// the load has worn out stays so, until it is trimmed.
func (d *Drive) endLoad() {
	m := d.mapper
	if !m.syntheticLoad || m.wornOut() || d.store == nil {
		return
	}
	if m.endPending = d.fence.active() || d.host.changes > 0; m.endPending {
		return // The contents and the allocation do not agree until those end.
	}
	m.syntheticLoad = false
	d.deallocateEmpty(span{0, logical(m.logicalUnits)})
}

// checkAllocation verifies the counts, and that collection can always find garbage.
func (m *mapper) checkAllocation() error {
	var allocated, retiredCount int64
	for range m.in(retired) {
		retiredCount++
	}
	for u, entry := range m.l2p {
		switch {
		case entry != 0 && int64(u) >= m.logicalUnits:
			return fmt.Errorf("unit %d is mapped, and lies past the drive's size", u)
		case !m.variant():
		case m.hostAllocated.has(uint32(u)):
			allocated++
		case entry != 0 && (!m.synthetic.has(uint32(u)) || int64(u) >= m.syntheticEnd):
			return fmt.Errorf("unit %d is mapped, and is neither in use nor synthetic", u)
		}
	}
	if allocated != m.hostUnits || retiredCount != m.retiredCount {
		return fmt.Errorf("%d units in use and %d retired superblocks are counted as %d and %d", allocated, retiredCount, m.hostUnits, m.retiredCount)
	}
	return m.checkRoom()
}

func (m *mapper) checkRoom() error {
	if m.variant() && m.superblocksFor(m.unitsToHold()) > m.superblocks-m.retiredCount {
		return fmt.Errorf("%d units are in use, more than the superblocks in service can hold", m.hostUnits)
	}
	return nil
}
