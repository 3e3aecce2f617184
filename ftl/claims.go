package ftl

import (
	"fmt"
	"math/bits"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// claims is a capacity-variant drive's account of its logical units. The host
// claims a unit when a write to it is accepted, and releases it with a trim. A
// unit that is mapped and not claimed is filler: preconditioning or aging put it
// there, it has no contents, and it gives way as capacity falls.
//
// Claims never exceed what the superblocks in service can hold (see canSpare),
// and filler is shed before each collection, so collection always finds garbage.
type claims struct {
	inUse   bitset
	claimed int64
	// filler marks every unit that may be filler. None lies at or past fillerEnd.
	filler    bitset
	fillerEnd int64
	// assuming says that the claims are those of a load, which has no contents.
	// ending says that endLoad waits for an alteration.
	assuming, ending bool
}

func (l *layer) initVariance() {
	l.lifeCycles = l.config.lifeCycles()
	if l.variant() {
		l.inUse, l.filler = newBitset(l.logicalUnits), newBitset(l.logicalUnits)
	}
}

func (l *layer) claim(u logical) {
	if !l.inUse.has(uint32(u)) {
		l.inUse.set(uint32(u))
		l.claimed++
	}
}

// release takes a word at a time, as a trim may cover the whole drive.
func (l *layer) release(s span) {
	for u := int64(s.first); u < int64(s.end); {
		width := min(int64(s.end)-u, 64-u%64)
		held := l.inUse[u/64] & (^uint64(0) >> (64 - width) << (u % 64))
		if u += width; held != 0 {
			l.inUse[(u-1)/64] &^= held
			l.filler[(u-1)/64] |= held // until the trim reaches the map
			l.claimed -= int64(bits.OnesCount64(held))
			l.fillerEnd = max(l.fillerEnd, u)
		}
	}
}

// noteMapped accounts for units that have just been mapped.
func (l *layer) noteMapped(units []logical) {
	for _, u := range units {
		switch {
		case l.inUse.has(uint32(u)):
		case l.assuming && !l.conditioning && l.claimed < l.writeLimit():
			l.claim(u)
		default:
			l.markFiller(u)
		}
	}
}

func (l *layer) markFiller(u logical) {
	l.filler.set(uint32(u))
	l.fillerEnd = max(l.fillerEnd, int64(u)+1)
}

// shed unmaps filler, from the end of the drive down, until the drive holds no
// more than its capacity.
func (l *layer) shed() {
	if !l.variant() {
		return
	}
	for most := l.rated(l.wornCount); l.mapped > most && l.fillerEnd > 0; {
		word := (l.fillerEnd - 1) / 64
		l.fillerEnd = word*64 + int64(bits.Len64(l.filler[word]))
		if l.filler[word] == 0 {
			continue
		}
		u := logical(l.fillerEnd - 1)
		if l.filler.clear(uint32(u)); !l.inUse.has(uint32(u)) {
			l.unmap(span{u, u + 1})
		}
	}
}

// account enters a request that changes contents, or refuses it and changes
// nothing.
func (d *Drive) account(r *device.Request) error {
	l := d.layer
	if deallocates(r) {
		l.release(l.covered(r.Offset, r.Length))
		return nil
	}
	if r.Data != nil {
		d.endLoad() // A real host has come.
	}
	s, fresh := l.touched(r.Offset, r.Length), int64(0)
	for u := s.first; u < s.end; u++ {
		fresh += oneIf(!l.inUse.has(uint32(u)))
	}
	switch {
	case l.wornOut():
		return fmt.Errorf("%w: the drive is worn out, with %s in use; trim to write again", device.ErrNoSpace, units.Size(l.claimed*l.unit))
	case fresh > 0 && l.claimed+fresh > l.writeLimit():
		return fmt.Errorf("%w: the flash that has not retired takes %s, and %s is in use; trim to make room",
			device.ErrNoSpace, units.Size(l.writeLimit()*l.unit), units.Size(l.claimed*l.unit))
	}
	for u := s.first; fresh > 0 && u < s.end; u++ {
		l.claim(u)
	}
	return nil
}

// withContents ranges over the runs of units, within s, for which the store has
// data.
func (l *layer) withContents(store device.Store, s span) func(yield func(span) bool) {
	return func(yield func(span) bool) {
		end := min(int64(s.end)*l.unit, l.size)
		for offset := int64(s.first) * l.unit; offset < end; {
			length, hole := store.Extent(offset, end-offset)
			if !hole && !yield(l.touched(offset, length)) {
				return
			}
			offset += length
		}
	}
}

// reclaim finds the claims of a drive whose map has just been loaded: the units
// with contents, which after a crash need not be mapped yet. So what was trimmed
// after the map was saved is filler.
func (d *Drive) reclaim(crashed bool) {
	l := d.layer
	if !l.variant() {
		return
	}
	for u, entry := range l.toPhysical {
		if entry != 0 && (l.assuming || d.store == nil) {
			l.claim(logical(u))
		} else if entry != 0 {
			l.markFiller(logical(u))
		}
	}
	if d.store == nil {
		return
	}
	for s := range l.withContents(d.store, span{0, logical(l.logicalUnits)}) {
		for u := s.first; u < s.end; u++ {
			if crashed || l.toPhysical[u] != 0 {
				l.claim(u)
			}
		}
	}
}

func (d inside) BeginLoad(footprint int64) {
	l := d.layer
	if !l.variant() {
		return
	}
	l.shed()
	l.assuming, l.ending = true, false
	for u := range l.touched(0, min(footprint, l.size)).end {
		if l.toPhysical[u] != 0 && l.claimed < l.capacity() {
			l.claim(u)
		}
	}
}

// endLoad undoes BeginLoad: only units with contents stay in use. A drive that
// the load has worn out stays so, until it is trimmed.
func (d *Drive) endLoad() {
	l := d.layer
	if !l.assuming || l.wornOut() || d.store == nil {
		return
	}
	if l.ending = d.fence.active(); l.ending {
		return // A remap's contents move before its claims do.
	}
	l.assuming = false
	var next logical
	for s := range l.withContents(d.store, span{0, logical(l.logicalUnits)}) {
		l.release(span{next, s.first})
		next = s.end
	}
	l.release(span{next, logical(l.logicalUnits)})
}

// checkClaims verifies the counts, and that collection can always find garbage.
func (l *layer) checkClaims() error {
	var claimed, retiredCount int64
	for range l.in(retired) {
		retiredCount++
	}
	for u, entry := range l.toPhysical {
		switch {
		case entry != 0 && int64(u) >= l.logicalUnits:
			return fmt.Errorf("unit %d is mapped, and lies past the drive's size", u)
		case !l.variant():
		case l.inUse.has(uint32(u)):
			claimed++
		case entry != 0 && (!l.filler.has(uint32(u)) || int64(u) >= l.fillerEnd):
			return fmt.Errorf("unit %d is mapped, and is neither in use nor filler", u)
		}
	}
	if claimed != l.claimed || retiredCount != l.retiredCount {
		return fmt.Errorf("%d units in use and %d retired superblocks are counted as %d and %d", claimed, retiredCount, l.claimed, l.retiredCount)
	}
	return l.checkRoom()
}

func (l *layer) checkRoom() error {
	if l.variant() && l.superblocksFor(l.needed()) > l.superblocks-l.retiredCount {
		return fmt.Errorf("%d units are in use, more than the superblocks in service can hold", l.claimed)
	}
	return nil
}
