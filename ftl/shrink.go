package ftl

import (
	"cmp"
	"fmt"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// Shrink lowers the drive's size to a whole number of mapping units. It is
// refused while data lies past the new size; what only preconditioning or aging
// mapped there is dropped. It is ordered and answered as Remap is.
func (d *Drive) Shrink(size int64, done func(error)) {
	if err := d.checkShrink(size); err != nil {
		d.refuse(err, done)
		return
	}
	m := d.mapper
	var left span
	var step device.EventFunc
	step = func() {
		slice := span{left.first, left.first + min(left.end-left.first, sliceUnits)}
		if m.unmap(slice); slice.end < left.end {
			left.first = slice.end
			d.queue.After(sliceTime(left), step)
			return
		}
		d.resize(size)
		d.finishAdmin(nil)
	}
	d.submitAdmin(&adminOp{ranges: [2]Range{{size, d.Size() - size}}, done: done, run: func() {
		left = m.touched(size, max(0, d.Size()-size))
		if err := cmp.Or(d.checkShrink(size), d.checkVacant(left)); err != nil {
			d.finishAdmin(err)
			return
		}
		step()
	}})
}

func (d *Drive) checkShrink(size int64) error {
	switch unit := d.mapper.unit; {
	case size > d.Size():
		return fmt.Errorf("%w: a drive of %s cannot grow to %s", device.ErrInvalid, units.ExactSize(d.Size()), units.ExactSize(size))
	case size <= 0 || size%unit != 0 && size != d.Size():
		return fmt.Errorf("%w: a size of %d bytes is not one or more mapping units of %s", device.ErrInvalid, size, units.ExactSize(unit))
	case d.mapper.readOnly():
		return errWornOut
	}
	return nil
}

// checkVacant names the first data in s.
func (d *Drive) checkVacant(s span) error {
	m := d.mapper
	runs := func(yield func(span) bool) { yield(s) }
	if d.store != nil && (!m.variant() || m.syntheticLoad) {
		runs = d.withContents(s)
	}
	for run := range runs {
		for u := run.first; u < run.end; u++ {
			if m.variant() && m.hostAllocated.has(uint32(u)) || !m.variant() && m.l2p[u] != 0 {
				return fmt.Errorf("%w: mapped data lies at byte %d, past the new size of %s; trim or remap it first",
					device.ErrInvalid, int64(u)*m.unit, units.ExactSize(int64(s.first)*m.unit))
			}
		}
	}
	return nil
}

// resize sets the size, and drops whatever aging has mapped past it meanwhile.
func (d *Drive) resize(size int64) {
	m := d.mapper
	kept := m.touched(0, size).end
	beyond := span{kept, logical(len(m.l2p))}
	if m.unmap(beyond); m.variant() {
		m.deallocate(beyond)
	}
	m.size, m.logicalUnits = size, int64(kept)

	var unreadable []Range
	for _, r := range d.faults.Unreadable {
		if r.Offset < size {
			unreadable = append(unreadable, Range{r.Offset, min(r.Length, size-r.Offset)})
		}
	}
	d.faults.Unreadable = unreadable
}
