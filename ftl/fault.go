package ftl

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"flashemu/device"
)

// Limits on faults.
const (
	maxSlow       = 10_000
	maxUnreadable = 1024
	maxStall      = time.Hour
	maxDays       = 365_000
)

// Faults are what has been made to go wrong with a drive. The zero value is a
// sound drive. They are not saved with it.
type Faults struct {
	// Slow makes every die take that many times as long to sense, program and
	// erase; 0 means 1. SlowDies does so, on top of that, for single dies.
	Slow     float64
	SlowDies map[int]float64
	// The drive takes and answers nothing for the last Stall of each StallEvery.
	Stall, StallEvery time.Duration
	// Unreadable ranges fail every read, after all its retries.
	Unreadable []Range
}

// A Range is some of a drive's bytes.
type Range struct{ Offset, Length int64 }

func (f Faults) clone() Faults {
	f.SlowDies, f.Unreadable = maps.Clone(f.SlowDies), slices.Clone(f.Unreadable)
	return f
}

// Faults gives a copy of the faults in force.
func (d *Drive) Faults() Faults { return d.faults.clone() }

// SetFaults replaces the faults in force, or changes nothing and says why. Requests
// that wait out a stall go on as soon as the new faults allow.
func (d *Drive) SetFaults(f Faults) error {
	dies := int(d.mapper.dies)
	if err := f.validate(dies, d.Size()); err != nil {
		return err
	}
	d.faults = f.clone()
	d.stall.set(f.Stall, f.StallEvery, device.Time(f.StallEvery-f.Stall))
	for die := range dies {
		d.media.Slow(die, max(1, f.Slow)*max(1, f.SlowDies[die]))
	}
	return nil
}

func (f Faults) validate(dies int, size int64) error {
	for _, die := range slices.Sorted(maps.Keys(f.SlowDies)) {
		if die < 0 || die >= dies {
			return fmt.Errorf("there is no die %d; this drive has dies 0 to %d", die, dies-1)
		}
		if factor := f.SlowDies[die]; !(factor >= 1 && factor <= maxSlow) {
			return fmt.Errorf("a die cannot be %v times slower; use 1 to %d", factor, maxSlow)
		}
	}
	switch {
	case f.Slow != 0 && !(f.Slow >= 1 && f.Slow <= maxSlow):
		return fmt.Errorf("a drive cannot be %v times slower; use 1 to %d", f.Slow, maxSlow)
	case f.Stall < 0 || f.Stall > maxStall || f.Stall > 0 && f.Stall >= f.StallEvery:
		return fmt.Errorf("a stall of %v must be shorter than its period of %v, and at most %v", f.Stall, f.StallEvery, maxStall)
	}
	for _, r := range f.Unreadable {
		if r.Offset < 0 || r.Length <= 0 || r.Length > size-r.Offset {
			return fmt.Errorf("%d bytes at %d are not a range within the drive's %d", r.Length, r.Offset, size)
		}
	}
	if len(f.Unreadable) > maxUnreadable {
		return fmt.Errorf("%d unreadable ranges are more than the limit of %d", len(f.Unreadable), maxUnreadable)
	}
	return nil
}

// failingReads holds the reads in flight that SubmitUnreadable began, each with its test
// of which bytes are unreadable.
type failingReads map[*device.Request]func(offset, length int64) bool

func (d driveHooks) SubmitUnreadable(r *device.Request, unreadable func(offset, length int64) bool) {
	if d.failing == nil {
		d.failing = failingReads{}
	}
	done := r.Done
	d.failing[r], r.Done = unreadable, func(r *device.Request) {
		delete(d.failing, r)
		r.Done = done
		done(r)
	}
	d.Submit(r)
}

func (f *Faults) unreadable(offset, length int64) bool {
	for _, r := range f.Unreadable {
		if offset < r.Offset+r.Length && r.Offset < offset+length {
			return true
		}
	}
	return false
}

// AddRetention makes all data on the drive older, as if it had lain on a shelf.
// Unlike Faults, that age is saved, and goes when the data is rewritten.
func (d *Drive) AddRetention(days float64) error {
	if err := checkRetention(days); err != nil {
		return err
	}
	d.mapper.addRetention(days)
	d.mapper.patrol(d.age())
	if d.mapper.refreshCount > 0 {
		d.admitWrites()
	}
	return nil
}

// ClearRetention takes back what AddRetention added.
func (d *Drive) ClearRetention() { d.mapper.clearRetention() }

func checkRetention(days float64) error {
	if !(days > 0 && days <= maxDays) {
		return fmt.Errorf("%v days of retention are out of range; use more than 0 and at most %d", days, maxDays)
	}
	return nil
}

func (d driveHooks) AddedRetention() (days float64) {
	for i := range d.mapper.blocks {
		days = max(days, d.mapper.blocks[i].AddedRetention)
	}
	return days
}

func (d driveHooks) IgnoreRetention(ignore bool) {
	if m := d.mapper; m.retentionIgnored != ignore {
		m.retentionIgnored = ignore
		clear(m.retryEstimates)
	}
}
