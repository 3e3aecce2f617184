package cvss

import (
	"cmp"
	"fmt"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
)

// defaultSegment is small, so that little of a file system's free space lies outside
// whole segments, and large enough that a TiB needs 8 MiB of tables.
const defaultSegment = units.MiB

// A Volume keeps its size while the drive beneath it shrinks, so that a stock file
// system can stay on it. It is cut into segments and the drive into slots of the
// same size. A segment with no slot reads as zeros, and a write to it takes a slot
// that holds no data, or fails with device.ErrNoSpace.
//
// Two rules make it safe to stop at any moment. A slot with no segment holds only
// zeros. And a slot gets data for a new segment only after a record that says so
// has been saved.
//
// The Volume must be the drive's only host.
type Volume struct {
	hooks
	layout
	queue *device.Queue
	drive *ftl.Drive
	save  SaveFunc

	// jobs change the layout, one at a time. The first is under way.
	jobs []func()
	// mustWait, if not nil, picks the segments whose requests must wait in held.
	mustWait func(segment int) bool
	held     []*device.Request
	idle     []*piece
	// parts is forward's scratch space.
	parts []*device.Request
}

// A SaveFunc makes the drive's contents durable, and then replaces the volume's
// stored record all at once. It calls done once, then or later, on the goroutine
// that owns the volume. After an error, either record may be the stored one.
type SaveFunc func(record []byte, done func(error))

// NewVolume puts a volume on a drive. record is the last that was saved. With nil,
// the volume begins as the drive is, with its size and its contents.
func NewVolume(queue *device.Queue, drive *ftl.Drive, record []byte, save SaveFunc) (*Volume, error) {
	v := &Volume{queue: queue, drive: drive, save: save}
	private.Set[private.Elastic](&v.hooks, volumeHooks{v})
	if record != nil {
		return v, v.load(record)
	}
	size := drive.Size()
	segment := min(defaultSegment, size&-size)
	for size/segment > maxSegments && size%(2*segment) == 0 {
		segment *= 2
	}
	if segment%mappingUnit(drive) != 0 || size/segment > maxSegments {
		return nil, fmt.Errorf("%w: a drive of %s cannot be cut into equal segments; shrink it to a whole number of MiB or GiB first",
			device.ErrInvalid, units.ExactSize(size))
	}
	v.layout = identity(segment, int(size/segment))
	return v, nil
}

func mappingUnit(d *ftl.Drive) int64 {
	c := d.Config()
	return cmp.Or(c.MappingUnit, c.Flash.Geometry.PageSize)
}

// Size is the volume's size in bytes, which never changes.
func (v *Volume) Size() int64 { return v.bytes(len(v.slotOf)) }

// Segments gives the bytes of a segment, and how many segments have a slot.
func (v *Volume) Segments() (size int64, placed int) { return v.segment, v.placed }

// Submit starts a request.
func (v *Volume) Submit(r *device.Request) {
	if err := r.Check(v.Size()); err != nil {
		v.queue.Complete(r, err)
		return
	}
	first, end := v.touched(r)
	switch {
	case v.waits(first, end):
		v.held = append(v.held, r)
	case needsSlots(r) && v.unplaced(first, end) > 0:
		v.enqueue(func() { v.assignSlots(r) })
	default:
		v.forward(r)
	}
}

func needsSlots(r *device.Request) bool {
	return r.Op == device.Write || r.Op == device.WriteZeroes && r.NoHole
}

// touched gives the segments of a request.
func (v *Volume) touched(r *device.Request) (first, end int) {
	if r.Op == device.Flush || r.Length == 0 {
		return 0, 0
	}
	return int(r.Offset / v.segment), int((r.Offset+r.Length-1)/v.segment) + 1
}

func (v *Volume) waits(first, end int) bool {
	for s := first; v.mustWait != nil && s < end; s++ {
		if v.mustWait(s) {
			return true
		}
	}
	return false
}

// resumeHeld clears mustWait and resubmits the requests that waited.
func (v *Volume) resumeHeld() {
	held := v.held
	v.mustWait, v.held = nil, nil
	for _, r := range held {
		v.Submit(r)
	}
}

// A piece is the part of a request that lies together on the drive.
type piece struct {
	device.Request
	volume *Volume
	parent *device.Request
	// The first piece of a request counts them all, and is the last to be reused.
	first   *piece
	pending int
}

func (v *Volume) newPiece(parent *device.Request, first *piece) *piece {
	var p *piece
	if n := len(v.idle) - 1; n >= 0 {
		p, v.idle = v.idle[n], v.idle[:n]
	} else {
		p = &piece{volume: v}
		p.Done = p.done
	}
	if first == nil {
		first = p
	}
	p.Op, p.FUA, p.NoHole = parent.Op, parent.FUA, parent.NoHole
	p.Offset, p.Length, p.parent, p.first = 0, 0, parent, first
	first.pending++
	return p
}

func (p *piece) done(*device.Request) {
	v, first, parent := p.volume, p.first, p.parent
	if parent.Err == nil {
		parent.Err = p.Err
	}
	if p.Data = nil; p != first {
		v.idle = append(v.idle, p)
	}
	if first.pending--; first.pending == 0 {
		v.idle = append(v.idle, first)
		parent.Done(parent)
	}
}

// forward passes r to the drive. What has no slot is zeros already.
func (v *Volume) forward(r *device.Request) {
	r.Err = nil
	if r.Op == device.Flush {
		v.drive.Submit(&v.newPiece(r, nil).Request)
		return
	}
	var first *piece
	for at := int64(0); at < r.Length; {
		offset, length := v.locate(r.Offset+at, r.Length-at)
		var data []byte
		if r.Data != nil && r.Op <= device.Write {
			data = r.Data[at : at+length]
		}
		if at += length; offset >= 0 {
			p := v.newPiece(r, first)
			first, p.Offset, p.Length, p.Data = p.first, offset, length, data
			v.parts = append(v.parts, &p.Request)
		} else if r.Op == device.Read {
			clear(data)
		}
	}
	switch {
	case first == nil:
		v.queue.Complete(r, nil)
	case r.Op != device.Read:
		private.Of(v.drive).SubmitAll(v.parts) // A write that is refused must change nothing.
	default:
		for _, part := range v.parts {
			v.drive.Submit(part)
		}
	}
	v.parts = v.parts[:0]
}

// Extent implements device.Sparse.
func (v *Volume) Extent(offset, limit int64) (length int64, hole bool) {
	const mostSegments = 256 // bounds the time that one call takes
	limit = min(limit, mostSegments*v.segment)
	if v.waits(v.touched(&device.Request{Offset: offset, Length: limit})) {
		return limit, false // The data may be in either of two places.
	}
	at, length := v.locate(offset, limit)
	if at < 0 {
		return length, true
	}
	return v.drive.Extent(at, length)
}
