package raid

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// A columnSet has a bit for each column of a stripe.
type columnSet uint64

func one(column int) columnSet          { return 1 << column }
func below(column int) columnSet        { return 1<<column - 1 }
func (s columnSet) has(column int) bool { return s&one(column) != 0 }
func (s columnSet) count() int          { return bits.OnesCount64(uint64(s)) }
func (s columnSet) first() int          { return bits.TrailingZeros64(uint64(s)) }
func (s columnSet) rest() columnSet     { return s & (s - 1) }

// A code computes parity over GF(2⁸): P = Σ Dⱼ, and for RAID 6 Q = Σ 2ʲ·Dⱼ.
// It uses the library's vector kernels without its Encoder, which starts
// goroutines and cannot update a part of a column.
type code struct {
	field           reedsolomon.LowLevel
	slots, parities int
}

// powers[j] is 2ʲ modulo x⁸ + x⁴ + x³ + x² + 1, the library's polynomial.
var powers = func() (p [maxWidth]byte) {
	p[0] = 1
	for j := 1; j < len(p); j++ {
		p[j] = p[j-1]<<1 ^ p[j-1]>>7*0x1d
	}
	return p
}()

// coefficient is the factor of a slot in parity 0 (P) or 1 (Q).
func coefficient(parity, slot int) byte { return powers[parity*slot] }

// add adds a slot's bytes to each parity column that has a buffer, at the given
// offset. Adding them a second time takes them out again.
func (c *code) add(columns [][]byte, slot int, data []byte, at int64) {
	for p, sum := range columns[c.slots:] {
		if sum != nil {
			c.field.GalMulSliceXor(coefficient(p, slot), data, sum[at:])
		}
	}
}

// encode computes the parity columns that have a buffer.
func (c *code) encode(columns [][]byte) {
	for _, sum := range columns[c.slots:] {
		clear(sum)
	}
	for slot, data := range columns[:c.slots] {
		c.add(columns, slot, data, 0)
	}
}

// decode fills in every slot that is not among known, which holds as many
// columns as a stripe has slots. The parity buffers keep their contents.
func (c *code) decode(columns [][]byte, known columnSet) {
	lost := below(c.slots) &^ known
	if lost == 0 {
		return
	}
	// What is left of a parity without the known slots is the lost slots' part.
	remainder := func(into []byte, parity int) {
		copy(into, columns[c.slots+parity])
		for s := below(c.slots) & known; s != 0; s = s.rest() {
			c.field.GalMulSliceXor(coefficient(parity, s.first()), columns[s.first()], into)
		}
	}
	x := lost.first()
	if lost.rest() == 0 {
		parity := (known >> c.slots).first()
		remainder(columns[x], parity)
		if w := coefficient(parity, x); w != 1 {
			c.field.GalMulSlice(reedsolomon.Inv(w), columns[x], columns[x])
		}
		return
	}
	y := lost.rest().first()
	remainder(columns[x], 0)                                  // Dx + Dy
	remainder(columns[y], 1)                                  // 2ˣ·Dx + 2ʸ·Dy
	c.field.GalMulSliceXor(powers[x], columns[x], columns[y]) // (2ˣ + 2ʸ)·Dy
	c.field.GalMulSlice(reedsolomon.Inv(powers[x]^powers[y]), columns[y], columns[y])
	c.field.GalMulSliceXor(1, columns[y], columns[x])
}

// correct checks a whole stripe, makes its buffers consistent and gives the
// columns that it changed. With two parities it finds a single wrong slot. With
// one it cannot, and takes the slots to be right.
func (c *code) correct(columns [][]byte, scratch []byte) columnSet {
	for slot, data := range columns[:c.slots] {
		c.add(columns, slot, data, 0)
	}
	var wrong columnSet
	for column := c.slots; column < len(columns); column++ {
		if !isZero(columns[column]) {
			wrong |= one(column)
		}
	}
	if wrong.count() == 2 {
		// An error E in slot j leaves E in P and 2ʲ·E in Q.
		p, q := columns[c.slots], columns[c.slots+1]
		slot := slices.IndexFunc(powers[:c.slots], func(w byte) bool {
			c.field.GalMulSlice(w, p, scratch)
			return bytes.Equal(scratch, q)
		})
		if slot >= 0 {
			c.field.GalMulSliceXor(1, p, columns[slot])
			wrong = one(slot)
		}
	}
	if wrong != 0 {
		c.encode(columns)
	}
	return wrong
}

func isZero(p []byte) bool { return len(p) == 0 || p[0] == 0 && bytes.Equal(p[1:], p[:len(p)-1]) }
