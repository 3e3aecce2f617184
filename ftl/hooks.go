package ftl

import (
	"flashemu/device"
	"flashemu/internal/base/private"
)

type hooks = private.Hooks[private.Drive, checks]

// checks are the hooks that need no drive.
type checks struct{}

// CheckFaults says why SetFaults would refuse f, on a drive of so many dies and bytes.
func (checks) CheckFaults(f Faults, dies int, size int64) error { return f.validate(dies, size) }

// CheckRetention says why AddRetention would refuse so many days.
func (checks) CheckRetention(days float64) error { return checkRetention(days) }

// driveHooks is a drive's [private.Drive], which documents these methods. The others
// are in accept.go, buffer.go, snapshot.go, restore.go, age.go, allocation.go, fault.go, stall.go and prefetch.go.
type driveHooks struct{ *Drive }

func (d driveHooks) Store() device.Store { return d.store }

func (d driveHooks) CountUnsafeShutdown() { d.mapper.counters.UnsafeShutdowns++ }

func (d driveHooks) Stored(offset, limit int64) (length int64, hole bool) {
	if d.store == nil {
		return d.Extent(offset, limit)
	}
	return d.stored(offset, limit)
}

func (d driveHooks) InUse(offset, length int64) int64 {
	m := d.mapper
	if !m.variant() {
		return 0
	}
	s := m.touched(offset, length)
	return min(m.hostAllocated.count(int64(s.first), int64(s.end))*m.unit, length)
}

func (d driveHooks) NextCapacity() int64 {
	m := d.mapper
	return min(m.ratedCapacity(m.retiringSoon(m.lifeCycles))*m.unit, m.config.Size)
}

func (d driveHooks) Writable() error {
	if d.mapper.readOnly() {
		return errWornOut
	}
	return nil
}
