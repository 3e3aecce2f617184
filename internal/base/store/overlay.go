package store

import "flashemu/device"

// An Overlay shows changes to a store without making them. Unlike Frozen it reads
// back what was written, which a layer that moves data relies on.
type Overlay struct {
	base, changes device.Store
	size          int64
	// changed has a bit for each sector of a chunk that is read from changes.
	changed map[int64]*sectorSet
}

type sectorSet [chunk / device.SectorSize / 64]uint64

// NewOverlay keeps the changes to base in an empty store of the same size.
func NewOverlay(base, changes device.Store, size int64) *Overlay {
	return &Overlay{base, changes, size, make(map[int64]*sectorSet)}
}

func sectorBit(offset int64) (word int64, bit uint64) {
	sector := offset % chunk / device.SectorSize
	return sector / 64, 1 << (sector % 64)
}

// run gives the store that holds the byte at offset, and for how far it does.
func (o *Overlay) run(offset, limit int64) (device.Store, int64) {
	if len(o.changed) == 0 {
		return o.base, limit
	}
	changed := func(at int64) (is bool, until int64) {
		bits := o.changed[at/chunk]
		if bits == nil {
			return false, at - at%chunk + chunk
		}
		word, bit := sectorBit(at)
		return bits[word]&bit != 0, at - at%device.SectorSize + device.SectorSize
	}
	first, end := changed(offset)
	for end < offset+limit {
		is, until := changed(end)
		if is != first {
			break
		}
		end = until
	}
	if first {
		return o.changes, min(limit, end-offset)
	}
	return o.base, min(limit, end-offset)
}

func (o *Overlay) Read(p []byte, offset int64) error {
	for len(p) > 0 {
		from, n := o.run(offset, int64(len(p)))
		if err := from.Read(p[:n], offset); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

// redirect has the sectors of a range read from changes. Those that the range covers
// only in part are copied there first.
func (o *Overlay) redirect(offset, length int64) error {
	end := offset + length
	for at := offset - offset%device.SectorSize; at < end; at += device.SectorSize {
		if at < offset || at+device.SectorSize > end {
			sector := make([]byte, min(device.SectorSize, o.size-at))
			if err := o.Read(sector, at); err != nil {
				return err
			}
			if err := o.changes.Write(sector, at); err != nil {
				return err
			}
		}
		if o.changed[at/chunk] == nil {
			o.changed[at/chunk] = new(sectorSet)
		}
		word, bit := sectorBit(at)
		o.changed[at/chunk][word] |= bit
	}
	return nil
}

func (o *Overlay) Write(p []byte, offset int64) error {
	if err := o.redirect(offset, int64(len(p))); err != nil {
		return err
	}
	return o.changes.Write(p, offset)
}

// Zero makes a range read as zeros.
func (o *Overlay) Zero(offset, length int64) error {
	if err := o.redirect(offset, length); err != nil {
		return err
	}
	return o.changes.Zero(offset, length)
}

// Extent implements device.Sparse.
func (o *Overlay) Extent(offset, limit int64) (length int64, hole bool) {
	const farthest = 1 << 30 // bounds the time that one call takes
	from, n := o.run(offset, min(limit, farthest))
	return from.Extent(offset, n)
}
