package raid

import "flashemu/device"

// maxExtentChunks bounds the work of one call to Extent.
const maxExtentChunks = 1 << 14

// holeAt gives the length of the member's hole at offset, or 0.
func (m *member) holeAt(offset, limit int64) int64 {
	if s, ok := m.Device.(device.Sparse); ok && len(m.held) == 0 {
		if n, hole := s.Extent(offset, limit); hole {
			return n
		}
	}
	return 0
}

// Extent reports a hole where the members that hold the data do. What lies on a
// failed member counts as data.
func (a *Array) Extent(offset, limit int64) (length int64, hole bool) {
	if len(a.journal.incomplete) > 0 {
		return limit, false
	}
	size := a.shape.Chunk
	chunk, within := offset/size, offset%size
	slot := a.slot(chunk)
	if n := a.emptyStripes(slot / a.slots); n > 0 {
		chunks := min(n*a.slots-slot%a.slots, (within+limit+size-1)/size)
		return min(a.run(chunk, chunks)*size-within, limit), true
	}
	limit = min(limit, size-within)
	i, at := a.locate(slot)
	if s, ok := a.members[i].Device.(device.Sparse); ok && a.members[i].validAt(at) && len(a.members[i].held) == 0 {
		return s.Extent(at*size+within, limit)
	}
	return limit, false
}

// emptyStripes counts the stripes, from the given one, that are holes throughout.
func (a *Array) emptyStripes(stripe int64) int64 {
	s, size := a.segment(stripe), a.shape.Chunk
	n := min(s.end-stripe, maxExtentChunks/a.slots)
	for _, l := range s.lanes {
		m := a.members[l.member]
		if n == 0 || m.failed() || m.Rebuilding || len(m.Lost) > 0 {
			return 0
		}
		n = m.holeAt((stripe+l.intercept)*size, n*size) / size
	}
	return n
}
