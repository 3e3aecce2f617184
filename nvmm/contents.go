package nvmm

import (
	"cmp"
	"errors"

	"flashemu/device"
)

func (v *Volume) address(s slot) int64 { return int64(s) << v.shift }

// locate gives the drive's address of offset, and how many bytes from there, up to
// limit, lie in a row.
func (v *Volume) locate(offset, limit int64) (address, length int64) {
	s, within := segment(offset>>v.shift), offset&(v.config.SegmentSize-1)
	n := v.table.run(s, (within+limit-1)>>v.shift+1)
	return v.address(v.table.slotOf(s)) + within, min(limit, n<<v.shift-within)
}

// Extent implements device.Sparse.
func (v *Volume) Extent(offset, limit int64) (length int64, hole bool) {
	const mostSegments = 1 << 16 // bounds the time that one call takes
	if v.opts.Contents == nil || v.undoing {
		return limit, false
	}
	return v.opts.Contents.Extent(v.locate(offset, min(limit, mostSegments<<v.shift)))
}

func (v *Volume) read(p []byte, offset int64) error {
	if v.opts.Contents == nil {
		clear(p)
		return nil
	}
	for len(p) > 0 {
		address, n := v.locate(offset, int64(len(p)))
		if err := v.opts.Contents.Read(p[:n], address); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

func (v *Volume) zero(address, length int64) error {
	if v.opts.Contents == nil {
		return nil
	}
	return v.opts.Contents.Zero(address, length)
}

// store applies a write or a trim to the contents, as far as there is room for old
// versions, and reports whether it has finished.
func (a *access) store() bool {
	v, t := a.volume, &a.volume.table
	for a.stored < a.end && a.err == nil {
		if a.err = v.failure; a.err != nil {
			break
		}
		if v.expiring {
			return false
		}
		address, length, pinned := a.nextRun()
		switch {
		case !pinned:
			if a.err = a.sumChange(address, length); a.err == nil {
				a.err = a.put(address, length)
			}
		case t.head == t.end():
			v.expire()
			continue
		default:
			to, stored, err := a.putVersion(address, length)
			if errors.Is(err, device.ErrNoSpace) && a.deallocates() {
				// The host has no room for a record. What no checkpoint holds may free some.
				a.skipped, a.stored = err, a.stored+length
				continue
			}
			address, length, a.err = to, stored, err
		}
		if a.err == nil && a.deallocates() && length >= v.config.SegmentSize {
			a.discard(address, length)
		}
		a.stored += length
	}
	a.err = cmp.Or(a.err, a.skipped)
	return true
}

// nextRun gives the drive's address and the length of what to store next, and whether
// that needs new versions.
func (a *access) nextRun() (address, length int64, pinned bool) {
	v, size := a.volume, a.volume.config.SegmentSize
	pinned, length = v.table.pinned(segment(a.stored>>v.shift)), a.piece()
	if pinned { // To look further than can be stored at once would take quadratic time.
		length = min(length, maxRun<<v.shift)
	}
	address, length = v.locate(a.stored, length)
	if !pinned || a.request.Op == device.Write || v.opts.Contents == nil {
		return address, length, pinned
	}
	// Zeros over zeros need no version, so a discard of free space costs none.
	switch n, hole := v.opts.Contents.Extent(address, length); {
	case !hole:
		return address, min(length, (n+size-1)&^(size-1)), true
	case n == length:
		return address, length, false
	case n >= size:
		return address, n &^ (size - 1), false
	}
	return address, length, true
}

// piece is the length of what to store next: whole segments, or a part of one.
func (a *access) piece() int64 {
	size := a.volume.config.SegmentSize
	left, within := a.end-a.stored, a.stored&(size-1)
	if within != 0 || left < size {
		return min(left, size-within)
	}
	return left &^ (size - 1)
}

// put stores the next length bytes of the request at an address of the drive.
func (a *access) put(address, length int64) error {
	v, r := a.volume, a.request
	switch {
	case r.Op != device.Write:
		return v.zero(address, length)
	case r.Data == nil || v.opts.Contents == nil:
		return nil
	}
	return v.opts.Contents.Write(r.Data[a.stored-r.Offset:][:length], address)
}

// putVersion is put with copy-on-write, for pinned segments, of which it moves some
// to free slots. It gives where the bytes went, and how many. The data goes before
// the records, so a crash leaves each segment as it was or as it should be.
func (a *access) putVersion(old, length int64) (address, stored int64, err error) {
	v, t, size := a.volume, &a.volume.table, a.volume.config.SegmentSize
	s, to, within := segment(a.stored>>v.shift), t.slotAt(t.head), old&(size-1)
	n := int64(1)
	if length < size || a.request.Op == device.Write && a.request.Data == nil && v.opts.Contents != nil {
		err = v.copySegment(v.address(to), old-within)
	} else {
		n = t.freeRun(t.head, min(maxRun, length>>v.shift))
	}
	address, stored = v.address(to)+within, min(length, n<<v.shift)
	if err == nil {
		err = a.put(address, stored)
	}
	if err == nil && v.keepsSums() {
		err = a.writeSums(a.stored, a.stored+stored, address, true)
	}
	if err != nil {
		return 0, 0, err
	}
	if err = v.writeRecords(to, n, s); err != nil {
		_ = v.writeRecords(to, n, noSegment) // This fails only where that did.
		return 0, 0, err
	}
	for i := range n {
		t.supersede(s+segment(i), to+slot(i))
	}
	t.now.Sequence += uint64(n)
	return address, stored, nil
}

func (v *Volume) copySegment(to, from int64) error {
	if v.opts.Contents == nil {
		return nil
	}
	if err := v.opts.Contents.Read(v.buffer, from); err != nil {
		return err
	}
	return v.opts.Contents.Write(v.buffer, to)
}
