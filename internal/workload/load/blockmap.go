package load

import "math/bits"

// A blockMap is fio's random map: it knows which blocks a pass has visited. Each
// level has a bit for every word of the level below, set when that word is full.
type blockMap struct {
	levels       [][]uint64
	blocks, free int64
}

func newBlockMap(blocks int64) *blockMap {
	m := &blockMap{blocks: blocks}
	// Every level ends in a word with bits to spare, at which a search stops.
	for n := blocks; len(m.levels) == 0 || n > 1; {
		n = n/64 + 1
		m.levels = append(m.levels, make([]uint64, n))
	}
	m.free = blocks
	return m
}

func (m *blockMap) reset() {
	for _, level := range m.levels {
		clear(level)
	}
	m.free = m.blocks
}

// nextFree gives the first block from b on, and round the end, that has not been
// visited. There must be one.
func (m *blockMap) nextFree(b int64) int64 {
	if b = m.search(0, b); b >= m.blocks {
		return m.search(0, 0)
	}
	return b
}

func (m *blockMap) search(level int, from int64) int64 {
	words, word := m.levels[level], from/64
	if free := ^words[word] >> (from % 64); free != 0 {
		return from + int64(bits.TrailingZeros64(free))
	}
	word = m.search(level+1, word+1)
	return word*64 + int64(bits.TrailingZeros64(^words[word]))
}

// visit marks up to n blocks from b, stopping at one that is marked, and gives how many.
func (m *blockMap) visit(b, n int64) (marked int64) {
	for ; marked < n && m.levels[0][b/64]&(1<<(b%64)) == 0; b, marked = b+1, marked+1 {
		for level, bit := 0, b; ; level, bit = level+1, bit/64 {
			word := &m.levels[level][bit/64]
			if *word |= 1 << (bit % 64); ^*word != 0 {
				break
			}
		}
	}
	m.free -= marked
	return marked
}
