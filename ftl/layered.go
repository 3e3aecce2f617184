package ftl

import "flashemu/device"

// Store is the drive's store, or nil if it keeps none. A layer above the drive
// may look at it, outside the ranges of a Remap under way, and must not change it.
func (d *Drive) Store() device.Store { return d.store }

// NextCapacity is what a capacity-variant drive's capacity will be once the
// superblocks that retire at their next erase have gone. That can come very soon:
// such an erase frees nothing, so garbage collection goes straight on to the next.
func (d *Drive) NextCapacity() int64 {
	l := d.layer
	return min(l.rated(l.doomed(l.lifeCycles))*l.unit, l.config.Size)
}
