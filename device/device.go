package device

import "errors"

// SectorSize is the unit, in bytes, of every request's offset and length.
const SectorSize = 512

// A Device is a block device on a Queue. Devices stack: an array is a Device
// made of Devices that share its queue.
//
// A device with no work left leaves no event on the queue.
type Device interface {
	// Size is the exported size in bytes.
	Size() int64

	// Submit starts r at the queue's present time. It calls r.Done exactly
	// once, from a later event and never from within Submit. The device owns r
	// and r.Data until then. Requests that overlap and are in flight together
	// may take effect in either order.
	Submit(r *Request)
}

// Sparse is implemented by a Device or Store that knows where it holds no data.
type Sparse interface {
	// Extent describes the run of bytes that starts at offset. Its length is
	// above 0 and at most limit, and is whole sectors if offset and limit are.
	// A hole reads as zeros; any other run may hold anything.
	Extent(offset, limit int64) (length int64, hole bool)
}

// A Store keeps bytes by logical address. Its calls take no modelled time. What
// was never written reads as zeros. When the host's disk is full, the error
// matches ErrNoSpace.
type Store interface {
	Sparse
	Read(p []byte, offset int64) error
	Write(p []byte, offset int64) error
	// Zero makes a range read as zeros and gives its space back to the host.
	Zero(offset, length int64) error
}

// A failed request's Err matches one of these under errors.Is.
var (
	ErrInvalid  = errors.New("invalid request")
	ErrRange    = errors.New("request lies outside the device")
	ErrIO       = errors.New("input/output error")
	ErrNoSpace  = errors.New("no space left")
	ErrReadOnly = errors.New("device is read-only")
)
