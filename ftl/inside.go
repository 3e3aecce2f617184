package ftl

import (
	"flashemu/device"
	"flashemu/internal/base/private"
)

// door leads the rest of this module to a drive's inside.
type door = private.Door[private.Drive]

// inside is a drive's [private.Drive], which documents these methods. The others
// are in snapshot.go, restore.go, age.go, claims.go and prefetch.go.
type inside struct{ *Drive }

func (d inside) Store() device.Store { return d.store }

func (d inside) NextCapacity() int64 {
	l := d.layer
	return min(l.rated(l.doomed(l.lifeCycles))*l.unit, l.config.Size)
}

func (d inside) Writable() error {
	if d.layer.halted() {
		return errWornOut
	}
	return nil
}
