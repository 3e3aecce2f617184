package image

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"syscall"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
)

// allocationFile is a bitmap of the mapping units that the host has written and not
// trimmed. The holes in the contents tell that only to the host's block size, and not
// for zeros that were written. So a drive has this file if its units are smaller than
// those blocks, or if its capacity is variant and so depends on the answer.
//
// A change reaches it after the contents and before the reply, and each flush syncs it.
const allocationFile = "allocation"

// An allocation is that file's bitmap, by bytes. The methods that change it do nothing
// on nil.
type allocation struct {
	units *bitmap
	unit  int64
	// unknown says that the file was missing or damaged when the image was opened.
	unknown bool
}

func (a *allocation) touched(offset, length int64) (first, end int64) {
	return offset / a.unit, (offset + length + a.unit - 1) / a.unit
}

func (a *allocation) reserve(offset, length int64) error {
	if a == nil {
		return nil
	}
	return a.units.reserve(a.touched(offset, length))
}

func (a *allocation) add(offset, length int64) {
	if a != nil {
		first, end := a.touched(offset, length)
		a.units.fill(first, end, true)
	}
}

// remove takes out the units that lie wholly in the range.
func (a *allocation) remove(offset, length int64) {
	if a != nil {
		a.units.fill((offset+a.unit-1)/a.unit, (offset+length)/a.unit, false)
	}
}

// copy gives a move's destination the allocation of its source.
func (a *allocation) copy(m store.Move) {
	for at := int64(0); a != nil && at < m.Length; {
		length, free := a.Extent(m.Src+at, m.Length-at)
		first, end := a.touched(m.Dst+at, length)
		a.units.fill(first, end, !free)
		at += length
	}
}

// Extent implements device.Sparse. Its holes are the units that are not in use.
func (a *allocation) Extent(offset, limit int64) (length int64, hole bool) {
	next, in := a.units.run(a.touched(offset, limit))
	return min(limit, next*a.unit-offset), !in
}

// sync makes the file whole and durable.
func (a *allocation) sync() error {
	if a == nil {
		return nil
	}
	err := a.units.retry()
	if file, ok := a.units.file.(*store.File); ok && err == nil {
		err = file.Sync()
	}
	return err
}

// eachUnaccounted calls f for the runs of a range that are not in use, and where the
// contents have no hole.
func (a *allocation) eachUnaccounted(contents device.Sparse, offset, length int64, f func(offset, length int64) error) error {
	for end := offset + length; offset < end; {
		n, hole := contents.Extent(offset, end-offset)
		for at := offset; !hole && at < offset+n; {
			run, free := a.Extent(at, offset+n-at)
			if free {
				if err := f(at, run); err != nil {
					return err
				}
			}
			at += run
		}
		offset += n
	}
	return nil
}

// addStored adds the units of a range that hold anything but zeros. A crash, or a write
// that failed partway, can leave such units out.
func (a *allocation) addStored(contents device.Store, offset, length int64) error {
	if a == nil {
		return nil
	}
	buffer := make([]byte, min(length, copyBuffer))
	return a.eachUnaccounted(contents, offset, length, func(offset, length int64) error {
		for end := offset + length; offset < end; {
			p := buffer[:min(end-offset, int64(len(buffer)))]
			if err := contents.Read(p, offset); err != nil {
				return err
			}
			a.addWhere(offset, int64(len(p)), func(at, n int64) bool { return bytes.Count(p[at-offset:][:n], []byte{0}) < int(n) })
			offset += int64(len(p))
		}
		return nil
	})
}

// addWhere adds the units whose part of a range passes a test, a run at a time.
func (a *allocation) addWhere(offset, length int64, test func(offset, length int64) bool) {
	from, end := offset, offset+length
	for offset < end {
		next := min(end, (offset/a.unit+1)*a.unit)
		if !test(offset, next-offset) {
			if from < offset {
				a.add(from, offset-from)
			}
			from = next
		}
		offset = next
	}
	if from < end {
		a.add(from, end-from)
	}
}

func (d *Drive) mappingUnit() int64 {
	return cmp.Or(d.Profile.Drive.MappingUnit, d.Profile.Drive.Flash.Geometry.PageSize)
}

// holesTellUnits reports whether the host can make a hole of any one mapping unit.
func (d *Drive) holesTellUnits() bool {
	block := int64(os.Getpagesize())
	if info, err := os.Stat(d.path(contentsFile)); err == nil {
		block = max(block, int64(info.Sys().(*syscall.Stat_t).Blksize)) //nolint:unconvert // Its type differs by architecture.
	}
	return d.mappingUnit() >= block
}

// needsAllocation is false for an array's member, whose changes pass it by in the log.
func (d *Drive) needsAllocation() bool {
	return d.image.LabelSize == 0 && (d.Profile.Variant() || !d.holesTellUnits())
}

func (d *Drive) useAllocation(open func(name string, size int64) (device.Store, error)) error {
	unit := d.mappingUnit()
	units := (d.Profile.Built().Size + unit - 1) / unit
	file, err := open(d.file(allocationFile), bitmapFileSize(units))
	if err == nil {
		d.allocation = &allocation{units: newBitmap(file, units), unit: unit}
	}
	return err
}

// allocateInMemory gives a drive with no folder the allocation that its capacity depends on.
func (d *Drive) allocateInMemory() error {
	if !d.needsAllocation() || !d.Profile.Variant() {
		return nil
	}
	return d.useAllocation(func(string, int64) (device.Store, error) { return store.Frozen{}, nil })
}

// loadAllocation opens the file, or begins one for an image of an earlier release.
func (d *Drive) loadAllocation(saved *state, clean bool) error {
	im := d.image
	if saved != nil && saved.Allocated != nil || saved == nil && im.Has(d.file(allocationFile)) {
		err := d.useAllocation(im.OpenStore)
		if err == nil {
			err = d.allocation.units.load()
		}
		if err == nil && clean && d.allocation.units.size() != *saved.Allocated {
			err = errors.New("it is not the one that was saved with the state")
		}
		if err == nil {
			return nil
		}
		if err := d.damaged(allocationFile, err, "what is in use was worked out from the contents"); err != nil {
			return err
		}
		if d.allocation != nil {
			d.allocation.unknown = true
			return nil
		}
	} else if !d.needsAllocation() {
		return nil
	}
	err := d.useAllocation(func(name string, size int64) (device.Store, error) {
		if !im.Persistent() {
			return store.Frozen{}, nil
		}
		if err := d.setAside(allocationFile); err != nil {
			return nil, err
		}
		return im.NewStore(name, size)
	})
	if err == nil {
		d.allocation.unknown = true
	}
	return err
}

// completeAllocation adds what the file lacks, once the map has been loaded.
func (d *Drive) completeAllocation(clean bool) error {
	a, contents, size := d.allocation, private.Of(d).Store(), d.Profile.Built().Size
	if a == nil || clean && !a.unknown {
		return nil
	}
	// Units of zeros are told from holes where the host can. A fixed drive that was
	// closed needs no more than its map, which spares reading the contents.
	if a.unknown && (d.holesTellUnits() || clean && !d.Profile.Variant()) {
		entries, _ := private.Of(d).Map()
		_ = a.eachUnaccounted(contents, 0, size, func(offset, length int64) error {
			a.addWhere(offset, length, func(at, _ int64) bool { return !clean || entries[at/a.unit] != 0 })
			return nil
		})
	}
	return a.addStored(contents, 0, size)
}

// Allocation implements private.Allocator.
func (c *contents) Allocation() device.Sparse {
	if a := c.drive.allocation; a != nil {
		return a
	}
	return nil
}

// tracked is the allocation that changes go to. An image that is only read drops them.
func (c *contents) tracked() *allocation {
	if c.file == nil {
		return nil
	}
	return c.drive.allocation
}

func (c *contents) Write(p []byte, offset int64) error {
	return c.change(&device.Request{Op: device.Write, Offset: offset, Length: int64(len(p)), Data: p})
}

// WriteZeroes implements private.Allocator.
func (c *contents) WriteZeroes(offset, length int64) error {
	return c.change(&device.Request{Op: device.WriteZeroes, NoHole: true, Offset: offset, Length: length})
}

// Zero implements device.Store.
func (c *contents) Zero(offset, length int64) error {
	return c.change(&device.Request{Op: device.Trim, Offset: offset, Length: length})
}

func (c *contents) change(r *device.Request) error {
	if err := c.beforeChange(r); err != nil {
		return err
	}
	return c.afterChange(r, private.Apply(c.Store, r))
}

func allocates(r *device.Request) bool {
	return r.Op == device.Write || r.Op == device.WriteZeroes && r.NoHole
}

func (c *contents) beforeChange(r *device.Request) error {
	if !allocates(r) {
		return nil
	}
	return c.tracked().reserve(r.Offset, r.Length)
}

// afterChange brings the allocation up to date, given how the contents took r.
func (c *contents) afterChange(r *device.Request, err error) error {
	switch a := c.tracked(); {
	case a == nil || r.Op == device.Read:
	case err != nil && r.Op == device.Write:
		return errors.Join(err, a.addStored(c.Store, r.Offset, r.Length))
	case err != nil:
	case allocates(r):
		a.add(r.Offset, r.Length)
	case r.Offset+r.Length == c.drive.Size():
		a.remove(r.Offset, r.Length+a.unit-1) // The last unit may be cut short.
	default:
		a.remove(r.Offset, r.Length)
	}
	return err
}
