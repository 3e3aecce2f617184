package private

import (
	"errors"

	"flashemu/device"
)

// ErrArrayDamaged matches the error of opening an array whose records fail their
// checksums.
var ErrArrayDamaged = errors.New("damaged; restore the image from a copy")

// LabelSize is the size of the label of an array's member: one page, so that it is
// never torn.
const LabelSize = 4096

// VolumeOptions say where an nvmm.Volume keeps things. With the zero value it keeps
// nothing, and models time alone.
type VolumeOptions struct {
	// Contents has Config.DriveSize bytes, by the drive's addresses. The drive gets
	// requests without data, so it needs no store. It may share this one if it
	// applies a trim when that is submitted, as an ftl.Drive does.
	Contents device.Store
	// Table has the table's size. Without it the volume cannot be opened again.
	Table device.Store
	// Sync makes both stores durable and then calls done, at once or later from
	// the queue's owner. A flush calls it only if the page table has changed:
	// making the rest durable is the caller's task, as for any device.
	Sync func(done func(error))
	// Sums has the checksums by which the data of versions that were not synced is
	// trusted after a crash. It needs no sync. Without it those versions are lost.
	Sums device.Store
	// TimingOnly has the volume use Contents only while it is opened.
	TimingOnly bool
	// Boot identifies the host's present boot. It stands in for Sums in a table that an
	// earlier release left.
	Boot string
	// Nonce should differ at each Create and Open. It tells this volume's tokens from
	// those of others, and of copies of itself.
	Nonce uint64
}

// A Front takes an array's requests for one of its members, and may inject faults.
type Front interface {
	Submit(r *device.Request)
	// SubmitExact is Submit for a read from which the array may work out something that
	// it writes. The read may fail, but must not give wrong bytes.
	SubmitExact(r *device.Request)
}
