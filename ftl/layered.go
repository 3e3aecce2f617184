package ftl

import "flashemu/device"

// Store is the drive's store, or nil if it keeps none. A layer above the drive
// may look at it, outside the ranges of a Remap under way, and must not change it.
func (d *Drive) Store() device.Store { return d.store }

// Capacity is that of Stats, and cheap to ask for.
func (d *Drive) Capacity() int64 {
	l := d.layer
	if l.variant() {
		return l.space().Capacity
	}
	return min(l.capacity()*l.unit, l.config.Size)
}
