package fault

import (
	"cmp"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// addresses reports whether r names bytes that the target will accept. What is invalid is
// left to the target to refuse.
func (in *Injector) addresses(r *device.Request) bool {
	if r.Op <= device.Write && r.Data == nil { // A load on flash memory need not be aligned.
		return r.Offset >= 0 && r.Length > 0 && r.Length <= in.Size()-r.Offset
	}
	return r.Op != device.Flush && r.Length > 0 && r.Check(in.Size()) == nil
}

// FailsWrite reports whether r would change bytes that have a write-error fault.
func (in *Injector) FailsWrite(r *device.Request) bool {
	return len(in.unwritable) > 0 && r.Op != device.Read && in.addresses(r) && in.unwritable.touch(r.Offset, r.Length)
}

// submitThen passes r on, and calls then just before r's own Done.
func (in *Injector) submitThen(r *device.Request, then func()) {
	done := r.Done
	r.Done = func(r *device.Request) {
		r.Done = done
		then()
		done(r)
	}
	in.target.Device.Submit(r)
}

// write passes on a write or trim, which heals what it covers once it has succeeded.
func (in *Injector) write(r *device.Request) {
	var healing entries
	for _, e := range in.unreadable {
		if e.Heal && e.touches(r.Offset, r.Length) {
			healing = append(healing, e)
		}
	}
	if healing == nil {
		in.target.Device.Submit(r)
		return
	}
	in.submitThen(r, func() {
		if r.Err != nil {
			return
		}
		for _, e := range healing {
			e.heal(r.Offset, r.Length)
		}
		in.faults = slices.DeleteFunc(in.faults, (*entry).spent)
	})
}

func (in *Injector) read(w waiter) {
	r := w.Request
	switch unreadable := in.unreadable.touch(r.Offset, r.Length); {
	case unreadable && in.target.Drive != nil:
		in.readRetrying(r)
	case unreadable:
		in.submitThen(r, func() { r.Err = cmp.Or(r.Err, errUnreadable) })
	case !w.exact && r.Data != nil && in.corrupt.touch(r.Offset, r.Length):
		in.submitThen(r, func() { in.scramble(r) })
	default:
		in.target.Device.Submit(r)
	}
}

// readRetrying fails r at the flash that holds its bytes now, past any cache, so that it
// takes as long as all the retries do.
func (in *Injector) readRetrying(r *device.Request) {
	const sector = device.SectorSize
	t, ranges, pending := in.target, in.unreadable, 0
	r.Err = errUnreadable
	in.unreadBytes += r.Length
	done := func(*device.Request) {
		if pending--; pending == 0 {
			r.Done(r)
		}
	}
	for offset, end := r.Offset&^(sector-1), (r.Offset+r.Length+sector-1)&^(sector-1); offset < end; {
		address, length := offset, end-offset
		if t.Locate != nil {
			address, length = t.Locate(offset, length)
		}
		piece, shift := &device.Request{Op: device.Read, Done: done}, offset-address
		if address >= 0 {
			piece.Offset, piece.Length = address, length
		}
		if ranges.touch(offset, length) {
			pending++
			private.Of(t.Drive).SubmitUnreadable(piece, func(at, n int64) bool { return ranges.touch(at+shift, n) })
		} else if address >= 0 {
			pending++
			t.Drive.Submit(piece)
		}
		offset += length
	}
}

// scramble changes every byte that r has read from a corrupt range, by its address alone.
// Members differ, so that their errors do not cancel in parity.
func (in *Injector) scramble(r *device.Request) {
	const golden = 0x9e3779b97f4a7c15
	at := r.Offset // Where ranges overlap, a byte is changed once.
	for _, e := range in.corrupt {
		for at = max(at, e.Offset); at < min(e.Offset+e.Length, r.Offset+r.Length); at++ {
			mixed := (uint64(at) + in.stream<<48 + 1) * golden
			r.Data[at-r.Offset] ^= byte((mixed^mixed>>32)*golden>>56) | 1
		}
	}
}

// soundBytes gives how many bytes from offset, up to limit, a read would get as they are.
func (in *Injector) soundBytes(offset, limit int64) int64 {
	if in.dead || in.hang {
		return 0
	}
	for _, e := range slices.Concat(in.unreadable, in.corrupt) {
		if e.touches(offset, limit) {
			limit = max(e.Offset&^(device.SectorSize-1)-offset, 0)
		}
	}
	return limit
}
