package ftl

import (
	"math"
	"math/bits"
)

// A logical is the number of a mapping unit as the host sees it: an LBA, counted in
// units.
type logical uint32

// A physical is the number of a mapping unit on flash, which locate decodes into a
// ppa. Each superblock holds a run of them, in the order that they are written.
type physical uint32

// A superblockID numbers a superblock.
type superblockID int32

const noSuperblock superblockID = -1

// gcFloor is the free space, in superblocks, that the host's writes leave for
// garbage collection. mapper.freeUnits says why two are enough.
const gcFloor = 2

// A shape is a Config's sizes, counted in mapping units.
type shape struct {
	unit      int64 // bytes
	unitShift int
	pageShift int // units in a page, as a power of two
	// A group is what one program writes: a page, or a page on each plane.
	perGroup      int64
	perSuperblock int64
	superblocks   int64
	logicalUnits  int64
	dies, planes  int64 // in the whole drive
	groupPlanes   int64
	// reserve is the superblocks that data may never fill: the free ones at
	// which collection starts, one open for each of host and collection, and one
	// more so that the closed ones must hold garbage.
	reserve int64
}

func newShape(c Config) shape {
	g := c.Flash.Geometry
	s := shape{unit: c.MappingUnit, dies: int64(g.Dies()), groupPlanes: 1}
	if s.unit == 0 {
		s.unit = g.PageSize
	}
	if c.Flash.Features.MultiPlane {
		s.groupPlanes = int64(g.PlanesPerDie)
	}
	s.unitShift = bits.TrailingZeros64(uint64(s.unit))
	s.pageShift = bits.TrailingZeros64(uint64(g.PageSize / s.unit))
	s.planes = s.dies * int64(g.PlanesPerDie)
	s.perGroup = s.groupPlanes << s.pageShift
	s.perSuperblock = s.planes * int64(g.PagesPerBlock) << s.pageShift
	s.logicalUnits = (c.Size + s.unit - 1) / s.unit
	s.superblocks = int64(math.Round(float64(c.Size) * (1 + c.Overprovision) / float64(s.perSuperblock*s.unit)))
	s.reserve = gcFloor + int64(c.GCHeadroom) + 2 + 1
	return s
}

// superblocksFor is how many superblocks must be in service to hold so many units.
func (s *shape) superblocksFor(units int64) int64 {
	return (units+s.perSuperblock-1)/s.perSuperblock + s.reserve
}

func (s *shape) superblockOf(p physical) superblockID {
	return superblockID(uint32(p) / uint32(s.perSuperblock))
}

func (s *shape) firstOf(id superblockID) physical { return physical(int64(id) * s.perSuperblock) }

func (s *shape) groupOf(p physical) uint32 { return uint32(p) / uint32(s.perGroup) }

// A ppa is a physical page address: where a unit lies in the flash.
type ppa struct {
	superblock superblockID
	die, plane int
	// row counts a plane's pages across its blocks, so that even the shortest
	// blocks see every page type.
	row int
	// block numbers the block among all of the drive's.
	block int
}

// locate finds p. Successive groups go to successive dies, and so to successive
// channels.
func (s *shape) locate(p physical) ppa {
	page, planes, dies := uint32(p)>>s.pageShift, uint32(s.planes), uint32(s.dies)
	column := page % planes
	at := ppa{superblock: s.superblockOf(p), row: int(page / planes), die: int(column)}
	at.block = int(at.superblock)*int(planes) + int(column)
	switch n := uint32(s.groupPlanes); {
	case n > 1:
		at.die, at.plane = int(column/n), int(column%n)
	case column >= dies:
		at.die, at.plane = int(column%dies), int(column/dies)
	}
	return at
}

// A span is the logical units from first up to, not including, end.
type span struct{ first, end logical }

func (s span) empty() bool { return s.first >= s.end }

// touched is the units that hold any of the given bytes.
func (s *shape) touched(offset, length int64) span {
	if length == 0 {
		return span{}
	}
	return span{logical(offset >> s.unitShift), logical((offset + length + s.unit - 1) >> s.unitShift)}
}
