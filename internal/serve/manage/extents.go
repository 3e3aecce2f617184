package manage

import (
	"math"
	"os"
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
	// ranges are bytes of the drive, in order, and no two touch.
	ranges []control.Range
	// extents are the same bytes, in the order of the file.
	extents []extent
	// end is the offset in the file after its last block.
	end int64
}

// An extent is bytes of the drive, and their offset in the balloon.
type extent struct {
	control.Range
	inFile int64
}

// readExtents lists the extents of f that have a plain physical address. If
// unwritten is set, it lists only those that hold no data. The file system begins at
// byte start of the drive.
func readExtents(f *os.File, start int64, unwritten bool) (s survey, err error) {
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
				r := control.Range{Offset: start + int64(e.physical), Length: int64(e.length)}
				s.ranges, s.extents = append(s.ranges, r), append(s.extents, extent{r, int64(e.logical)})
			}
		}
	}
	s.ranges = merge(s.ranges)
	return s, nil
}

// wholeUnits gives the aligned units that lie wholly in the balloon. A trim frees
// no others.
func (s survey) wholeUnits(unit int64) (whole []control.Range) {
	for _, r := range s.ranges {
		if r = narrow(r, unit); r.Length > 0 {
			whole = append(whole, r)
		}
	}
	return whole
}

// whole adds up wholeUnits.
func (s survey) whole(unit int64) int64 { return total(s.wholeUnits(unit)) }

// fragments gives the blocks of the balloon that free no flash, by their offsets in
// the file: those that have no part in a whole unit.
func (s survey) fragments(unit, block int64) (fragments []control.Range) {
	whole := s.wholeUnits(unit)
	for _, e := range s.extents {
		for _, r := range subtract(e.Range, whole) {
			if r = narrow(control.Range{Offset: e.inFile + r.Offset - e.Offset, Length: r.Length}, block); r.Length > 0 {
				fragments = append(fragments, r)
			}
		}
	}
	return merge(fragments)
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
