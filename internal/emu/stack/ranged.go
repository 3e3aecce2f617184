package stack

import (
	"fmt"
	"slices"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/result"
)

// rangedFaults are the faults that name a range, for a layer whose addresses are not
// its drive's. They are kept in the layer's addresses and applied to each request as it
// enters, so they follow the data wherever the layer puts it. As a faultTarget it
// passes the other kinds on to the drive.
type rangedFaults struct {
	*ftl.Drive
	size int64
	// locate gives the drive's address of offset, or a negative one if it has none, and
	// how many bytes from there, up to limit, lie in a row.
	locate     func(offset, limit int64) (address, length int64)
	unreadable []ftl.Range
	// failedBytes counts those of the reads that failed here, which the layer never saw.
	failedBytes int64
}

// Faults are the drive's, with the layer's ranges.
func (f *rangedFaults) Faults() ftl.Faults {
	faults := f.Drive.Faults()
	faults.Unreadable = slices.Clone(f.unreadable)
	return faults
}

// SetFaults replaces the faults in force, or changes nothing and says why.
func (f *rangedFaults) SetFaults(faults ftl.Faults) error {
	unreadable := faults.Unreadable
	if err := private.Constructors[*ftl.Drive]().CheckRanges(unreadable, f.size); err != nil {
		return err
	}
	faults.Unreadable = nil
	if err := f.Drive.SetFaults(faults); err != nil {
		return err
	}
	f.unreadable = unreadable
	return nil
}

func (f *rangedFaults) addStat(stat *result.Stat) {
	if len(f.unreadable) > 0 {
		stat.Faults = describeFaults(f.Faults(), f.Stats().RetentionDays)
	}
}

func overlaps(ranges []ftl.Range, offset, length int64) bool {
	return slices.ContainsFunc(ranges, func(r ftl.Range) bool { return offset < r.Offset+r.Length && r.Offset < offset+length })
}

// intercept takes r over, and reports true, if it meets a fault. It leaves a request
// that is out of range to the layer.
func (f *rangedFaults) intercept(r *device.Request) bool {
	if len(f.unreadable) == 0 || r.Op != device.Read || r.Offset < 0 || r.Length <= 0 || r.Length > f.size-r.Offset ||
		!overlaps(f.unreadable, r.Offset, r.Length) {
		return false
	}
	f.failRead(r)
	return true
}

// failRead sends r to the flash that holds its bytes now, past any cache, so that it
// takes as long as all the retries do.
func (f *rangedFaults) failRead(r *device.Request) {
	const sector = device.SectorSize
	ranges, pending := f.unreadable, 0
	r.Err = fmt.Errorf("%w: the range has been made unreadable", device.ErrIO)
	f.failedBytes += r.Length
	done := func(*device.Request) {
		if pending--; pending == 0 {
			r.Done(r)
		}
	}
	for offset, end := r.Offset&^(sector-1), (r.Offset+r.Length+sector-1)&^(sector-1); offset < end; {
		address, length := f.locate(offset, end-offset)
		piece, shift := &device.Request{Op: device.Read, Done: done}, offset-address
		if address >= 0 {
			piece.Offset, piece.Length = address, length
		}
		if overlaps(ranges, offset, length) {
			pending++
			private.Of(f.Drive).SubmitUnreadable(piece, func(at, n int64) bool { return overlaps(ranges, at+shift, n) })
		} else if address >= 0 {
			pending++
			f.Submit(piece)
		}
		offset += length
	}
}

// A faulty is a layer's device behind the layer's ranged faults.
type faulty struct {
	device.Device
	device.Sparse
	faults *rangedFaults
}

func (f faulty) Submit(r *device.Request) {
	if !f.faults.intercept(r) {
		f.Device.Submit(r)
	}
}
