package vhost

import (
	"math"

	"flashemu/device"
	"flashemu/internal/base/virtio"
	"flashemu/internal/serve/pacer"
)

// A request is one chain, from the available ring to the used one.
type request struct {
	pacer.Call
	chain
	head     uint16
	inFlight bool
	// status, unless it is OK, is the server's own refusal.
	status byte
	// paced says that the answer is the device's.
	paced bool
	// inPlace says that Data is the client's own buffer.
	inPlace bool
	// payload is where Data lies in the session's arena, or -1.
	payload int
}

var identity = append([]byte(virtio.EmulatorID), make([]byte, virtio.IDSize-len(virtio.EmulatorID))...)

// decode fills in the request from its chain, but for the Data of a read or a write.
func (r *request) decode(m memory, features uint64) error {
	var header [virtio.HeaderSize + virtio.RangeSize]byte
	if !m.transfer(header[:virtio.HeaderSize], fromGuest, r.readable, 0) {
		return errGone
	}
	kind, sector := virtio.Order.Uint32(header[:]), virtio.Order.Uint64(header[8:])
	in, out := r.readable.length-virtio.HeaderSize, r.writable.length-1
	// A driver that knows no flush expects every write to be durable.
	r.Request, r.status, r.paced, r.payload = device.Request{FUA: features&virtio.FeatureFlush == 0}, virtio.StatusOK, false, -1
	switch kind {
	case virtio.TypeRead:
		r.Op, r.Length = device.Read, int64(out)
	case virtio.TypeWrite:
		r.Op, r.Length = device.Write, int64(in)
	case virtio.TypeFlush:
		r.Op, sector = device.Flush, 0
	case virtio.TypeDiscard, virtio.TypeWriteZeroes:
		span := header[virtio.HeaderSize:]
		if in != len(span) || !m.transfer(span, fromGuest, r.readable, virtio.HeaderSize) {
			r.status = virtio.StatusUnsupported // The configuration allows one range.
			return nil
		}
		sector = r.decodeRange(kind, span)
	case virtio.TypeGetID:
		r.Op, r.Data = device.Read, identity[:min(len(identity), out)]
		return nil
	default:
		r.status = virtio.StatusUnsupported
	}
	if sector > math.MaxInt64/device.SectorSize || r.Op <= device.Write && r.Length > maxPayload {
		r.status = virtio.StatusIOError
	}
	r.Offset = int64(sector) * device.SectorSize
	r.paced = r.status == virtio.StatusOK && (r.Length > 0 || r.Op == device.Flush)
	return nil
}

func (r *request) decodeRange(kind uint32, span []byte) (sector uint64) {
	flags := virtio.Order.Uint32(span[12:])
	r.Op, r.Length = device.Trim, int64(virtio.Order.Uint32(span[8:]))*device.SectorSize
	if kind == virtio.TypeWriteZeroes {
		r.Op, r.NoHole = device.WriteZeroes, flags&virtio.FlagUnmap == 0
		flags &^= virtio.FlagUnmap
	}
	if flags != 0 {
		r.status = virtio.StatusUnsupported
	}
	return virtio.Order.Uint64(span)
}

// answer writes a finished request's data and status, and gives how many bytes that is.
func (r *request) answer(m memory) (written uint32, err error) {
	if r.Err != nil {
		r.status = virtio.StatusIOError
	}
	var data []byte
	if r.Op == device.Read && r.status == virtio.StatusOK {
		data = r.Data
	}
	if !r.inPlace && !m.transfer(data, toGuest, r.writable, 0) || !m.transfer([]byte{r.status}, toGuest, r.writable, r.writable.length-1) {
		return 0, errGone
	}
	return uint32(len(data) + 1), nil
}
