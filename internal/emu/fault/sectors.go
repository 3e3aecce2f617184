package fault

import (
	"iter"
	"math/bits"
)

const pageWords = 64

// A sectorSet is a sparse bitmap. The zero value is empty.
type sectorSet struct {
	pages map[int64]*[pageWords]uint64
	count int64
}

// masks gives the number of each word with sectors from first to end, and those sectors' bits.
func masks(first, end int64) iter.Seq2[int64, uint64] {
	return func(yield func(int64, uint64) bool) {
		for first < end {
			n := min(end-first, 64-first%64)
			if !yield(first/64, ^uint64(0)>>(64-n)<<(first%64)) {
				return
			}
			first += n
		}
	}
}

func (s *sectorSet) add(first, end int64) {
	if s.pages == nil {
		s.pages = map[int64]*[pageWords]uint64{}
	}
	for word, mask := range masks(first, end) {
		page := s.pages[word/pageWords]
		if page == nil {
			page = new([pageWords]uint64)
			s.pages[word/pageWords] = page
		}
		s.count += int64(bits.OnesCount64(mask &^ page[word%pageWords]))
		page[word%pageWords] |= mask
	}
}

func (s *sectorSet) hasAll(first, end int64) bool {
	for word, mask := range masks(first, end) {
		if page := s.pages[word/pageWords]; page == nil || mask&^page[word%pageWords] != 0 {
			return false
		}
	}
	return true
}
