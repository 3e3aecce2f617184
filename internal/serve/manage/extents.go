package manage

import (
	"cmp"
	"math"
	"os"
	"slices"
	"unsafe"

	"flashemu/internal/emu/control"
)

// From linux/fiemap.h.
const (
	fiemapRequest   = 0xc020660b
	extentLast      = 0x1
	extentUnwritten = 0x800
	extentMerged    = 0x1000
)

type fiemap struct {
	start, length           uint64
	flags, mapped, count, _ uint32
	extents                 [256]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

// A survey is the balloon's physical extents, from FIEMAP.
type survey struct {
	// ranges are bytes of the device, in order, and no two touch.
	ranges []control.Range
	// end is the offset in the file after its last block.
	end int64
}

// readExtents lists the extents of f that have a plain physical address. If
// unwritten is set, it lists only those that hold no data.
func readExtents(f *os.File, unwritten bool) (s survey, err error) {
	m := new(fiemap)
	for last := false; !last; {
		m.start, m.length, m.count = uint64(s.end), math.MaxInt64-uint64(s.end), uint32(len(m.extents))
		if _, err := ioctl(f, fiemapRequest, unsafe.Pointer(m)); err != nil {
			return survey{}, err
		}
		last = m.mapped == 0
		for _, e := range m.extents[:m.mapped] {
			s.end, last = int64(e.logical+e.length), e.flags&extentLast != 0
			if e.flags&^(extentLast|extentUnwritten|extentMerged) == 0 && (!unwritten || e.flags&extentUnwritten != 0) {
				s.ranges = append(s.ranges, control.Range{Offset: int64(e.physical), Length: int64(e.length)})
			}
		}
	}
	s.ranges = merge(s.ranges)
	return s, nil
}

func merge(ranges []control.Range) (merged []control.Range) {
	slices.SortFunc(ranges, func(a, b control.Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range ranges {
		if n := len(merged) - 1; n >= 0 && merged[n].Offset+merged[n].Length == r.Offset {
			merged[n].Length += r.Length
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// whole adds up the aligned units that lie wholly in the balloon.
func (s survey) whole(unit int64) (bytes int64) {
	for _, r := range s.ranges {
		bytes += max(0, (r.Offset+r.Length)/unit*unit-roundUp(r.Offset, unit))
	}
	return bytes
}

// pieces cuts the ranges at each multiple of unit.
func (s survey) pieces(unit int64) (pieces []control.Range) {
	for _, r := range s.ranges {
		for at, end := r.Offset, r.Offset+r.Length; at < end; at = (at/unit + 1) * unit {
			pieces = append(pieces, control.Range{Offset: at, Length: min(end-at, unit-at%unit)})
		}
	}
	return pieces
}
