package ftl

import (
	"fmt"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// acceptance is what the drive owes to writes that it has accepted. Their contents
// are in the store already, so they must complete: canRetire keeps the superblocks
// that they need, even if the drive wears out meanwhile.
type acceptance struct {
	// unmappedWrites counts the accepted writes that have units yet to map.
	unmappedWrites int64
	// inBatch is set during SubmitAll, whose writes add batchUnits to the data in use.
	inBatch    bool
	batchUnits int64
}

// readOnly reports whether the drive refuses every change, and for good.
func (m *mapper) readOnly() bool { return !m.variant() && m.wornOut() }

func (m *mapper) owesWrites() bool { return m.unmappedWrites > 0 || m.inBatch }

// halted reports whether the mapper can take no further step. That never happens
// to a capacity-variant one, which always keeps the superblocks that its data needs.
func (m *mapper) halted() bool { return m.readOnly() && !m.owesWrites() }

// acceptChange applies a write, a trim or a write-zeroes to the contents, or refuses
// it and changes nothing. A store that fails may have taken a part of it.
func (d *Drive) acceptChange(c *command) error {
	m, r := d.mapper, c.request
	if !m.inBatch {
		if _, err := d.checkChanges(r); err != nil {
			return err
		}
	}
	if err := d.applyContents(c); err != nil {
		d.allocateStored(r)
		return err
	}
	m.updateAllocation(r)
	m.unmappedWrites += oneIf(r.Op != device.Trim)
	return nil
}

// checkChanges says why the drive cannot take all of the requests, or gives the units
// that they would add to a capacity-variant drive's data in use.
func (d *Drive) checkChanges(requests ...*device.Request) (fresh int64, err error) {
	m := d.mapper
	if !m.variant() {
		return 0, driveHooks{d}.Writable()
	}
	for _, r := range requests {
		if deallocates(r) {
			continue
		}
		if r.Data != nil {
			d.endLoad() // A write with data is from a real host.
		}
		if m.wornOut() {
			return 0, fmt.Errorf("%w: the drive is worn out, with %s in use; trim to write again", device.ErrNoSpace, units.Size(m.hostUnits*m.unit))
		}
		for s := m.touched(r.Offset, r.Length); !s.empty(); s.first++ {
			fresh += oneIf(!m.hostAllocated.has(uint32(s.first)))
		}
	}
	if fresh > 0 && m.hostUnits+fresh > m.writeLimit() {
		return 0, fmt.Errorf("%w: the flash that has not retired takes %s, and %s is in use; trim to make room",
			device.ErrNoSpace, units.Size(m.writeLimit()*m.unit), units.Size(m.hostUnits*m.unit))
	}
	return fresh, nil
}

func (d driveHooks) SubmitAll(requests []*device.Request) {
	m := d.mapper
	fresh, err := d.checkChanges(requests...)
	m.inBatch, m.batchUnits = err == nil, fresh
	for _, r := range requests {
		if err != nil {
			d.queue.Complete(r, err)
		} else {
			d.Submit(r)
		}
	}
	m.inBatch, m.batchUnits = false, 0
}
