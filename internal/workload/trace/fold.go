package trace

import (
	"math/bits"

	"flashemu/device"
)

const (
	// A chunk is at least a large flash page, and grows to keep a drive within
	// maxSlots of them.
	minChunkShift = 16
	maxSlots      = 1 << 20
	// volumeShift puts a volume above the 47 bits of a chunk's number.
	volumeShift = 47
)

// An Extent is a run of whole sectors on the drive, in bytes.
type Extent struct{ Offset, Length int64 }

// A Folder fits a trace's addresses into a drive, in one pass.
//
// Taking them modulo the drive's size would lay volumes, and far parts of one
// volume, over each other while most of the drive stood unused: the working set
// would shrink and the cost of garbage collection with it. So the trace is cut
// into chunks and the drive into slots, and a chunk gets a slot of its own when
// it is first read or written. That is its home, the one that the modulo gives,
// if it is free. Hence one volume that fits the drive is not moved at all. Only
// when every slot is taken does a new chunk share its home.
type Folder struct {
	size  int64
	shift int
	// owners holds each slot's key, or 0.
	owners []uint64
	// displaced holds the slots of chunks that are not at home.
	displaced map[uint64]int32
	// No slot below firstFree is free.
	firstFree int

	shared int64
}

// NewFolder folds into size bytes, which must be whole sectors and above 0.
func NewFolder(size int64) *Folder {
	shift := max(minChunkShift, bits.Len64(uint64(size-1)/maxSlots))
	return &Folder{size: size, shift: shift, owners: make([]uint64, size>>shift), displaced: map[uint64]int32{}}
}

// Shared counts the requests so far that lie over other addresses, as the drive was full.
func (f *Folder) Shared() int64 { return f.shared }

// Fold appends the extents where r lies on the drive. A read or write widens
// to whole sectors. A trim narrows to them and spares other addresses' data, so it
// may come to nothing. A request with no extent, such as a flush, gets one empty
// extent.
func (f *Folder) Fold(to []Extent, r Record) []Extent {
	begin, end := r.Offset&^(sector-1), (r.Offset+r.Bytes+sector-1)&^(sector-1)
	if r.Op == device.Trim {
		begin, end = (r.Offset+sector-1)&^(sector-1), (r.Offset+r.Bytes)&^(sector-1)
	}
	first, shared := len(to), false
	for at := begin; at < end; {
		piece, own := f.piece(r, at, end)
		at += piece.Length
		if !own && r.Op == device.Trim {
			continue
		}
		shared = shared || !own
		if last := len(to) - 1; last >= first && to[last].Offset+to[last].Length == piece.Offset {
			to[last].Length += piece.Length
		} else {
			to = append(to, piece)
		}
	}
	if shared {
		f.shared++
	}
	if len(to) == first {
		to = append(to, Extent{})
	}
	return to
}

// piece maps the start of the range from at to end, and reports whether no
// other address has the same place.
func (f *Folder) piece(r Record, at, end int64) (Extent, bool) {
	switch slotted := int64(len(f.owners)) << f.shift; {
	case r.Volume == 0 && at >= slotted && at < f.size: // The drive's end, short of a slot.
		return Extent{at, min(end, f.size) - at}, true
	case slotted == 0:
		return Extent{at % f.size, min(end-at, f.size-at%f.size)}, false
	}
	within := at & (1<<f.shift - 1)
	slot, own := f.slot(uint64(r.Volume), uint64(at>>f.shift), r.Op != device.Trim)
	return Extent{int64(slot)<<f.shift + within, min(end-at, 1<<f.shift-within)}, own
}

// slot gives a chunk's slot, and allocates one if claim is set. A trim allocates
// none, or the whole-device trim with which mkfs starts would use up every slot.
func (f *Folder) slot(volume, chunk uint64, claim bool) (slot int, own bool) {
	key := 1<<63 | volume<<volumeShift | chunk
	slots := uint64(len(f.owners))
	// Steps of the golden ratio keep the volumes' starts apart, however many come.
	start, _ := bits.Mul64(volume*0x9e3779b97f4a7c15, slots)
	home := int((start + chunk) % slots)
	switch f.owners[home] {
	case key:
		return home, true
	case 0:
		if claim {
			f.owners[home] = key
		}
		return home, true
	}
	if slot, ok := f.displaced[key]; ok {
		return int(slot), true
	}
	for f.firstFree < len(f.owners) && f.owners[f.firstFree] != 0 {
		f.firstFree++
	}
	if !claim || f.firstFree == len(f.owners) {
		return home, false
	}
	// Chunks that are pushed out in sequence get slots in sequence.
	f.owners[f.firstFree], f.displaced[key] = key, int32(f.firstFree)
	return f.firstFree, true
}
