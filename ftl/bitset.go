package ftl

import (
	"math/bits"

	"flashemu/internal/base/bigmem"
)

type bitset []uint64

func newBitset(n int64) bitset { return bigmem.Table[uint64](n/64 + 1) }

func (b bitset) has(i uint32) bool { return b[i/64]>>(i%64)&1 != 0 }
func (b bitset) set(i uint32)      { b[i/64] |= 1 << (i % 64) }
func (b bitset) clear(i uint32)    { b[i/64] &^= 1 << (i % 64) }

// count gives how many bits are set from i up to, not including, end.
func (b bitset) count(i, end int64) (n int64) {
	for i < end {
		width := min(end-i, 64-i%64)
		n += int64(bits.OnesCount64(b[i/64] >> (i % 64) << (64 - width)))
		i += width
	}
	return n
}

// setRun sets n bits from i on.
func (b bitset) setRun(i uint32, n int) {
	for n > 0 {
		width := min(n, int(64-i%64))
		b[i/64] |= ^uint64(0) >> (64 - width) << (i % 64)
		i += uint32(width)
		n -= width
	}
}

// drain clears the first len(into) bits that are set from i on, and lists them.
// There must be that many.
func (b bitset) drain(i uint32, into []physical) {
	word, below := i/64, uint64(1)<<(i%64)-1
	for n := 0; n < len(into); word, below = word+1, 0 {
		rest := b[word] &^ below
		for ; rest != 0 && n < len(into); n++ {
			into[n] = physical(word*64 + uint32(bits.TrailingZeros64(rest)))
			rest &= rest - 1
		}
		b[word] = b[word]&below | rest
	}
}
