package raid

import (
	"reflect"
	"testing"

	"github.com/klauspost/reedsolomon"
	"pgregory.net/rapid"
)

func drawStripe(t *rapid.T, parities int) (c *code, columns func() [][]byte) {
	c = &code{slots: rapid.IntRange(2, maxWidth-parities).Draw(t, "slots"), parities: parities}
	seed := rapid.Byte().Draw(t, "seed")
	return c, func() [][]byte {
		var all [][]byte
		for i := range c.slots + parities {
			all = append(all, noise(seed+byte(i), sector))
		}
		c.encode(all)
		return all
	}
}

func TestParityMatchesTheLibrarysEncoder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, columns := drawStripe(t, 2)
		matrix := [][]byte{{1}, {1}}
		for range c.slots - 1 {
			next := []byte{0}
			c.field.GalMulSlice(2, matrix[1][len(matrix[1])-1:], next)
			matrix = [][]byte{append(matrix[0], 1), append(matrix[1], next[0])}
		}
		encoder, err := reedsolomon.New(c.slots, 2, reedsolomon.WithCustomMatrix(matrix))
		must(t, err)
		if ok, err := encoder.Verify(columns()); !ok {
			t.Fatalf("the parity is wrong (%v)", err)
		}
	})
}

func TestDecodeAnyLoss(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, columns := drawStripe(t, rapid.IntRange(1, 2).Draw(t, "parities"))
		got := columns()
		known := below(len(got))
		for _, i := range rapid.SliceOfNDistinct(rapid.IntRange(0, len(got)-1), c.parities, c.parities, rapid.ID).Draw(t, "lost") {
			known &^= one(i)
			got[i][7]++
		}
		if c.decode(got, known); !reflect.DeepEqual(got[:c.slots], columns()[:c.slots]) {
			t.Fatal("the decoded slots are wrong")
		}
	})
}

func TestTwoParitiesFindTheWrongColumn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, columns := drawStripe(t, 2)
		got := columns()
		i := rapid.IntRange(0, len(got)-1).Draw(t, "column")
		copy(got[i][100:], "rubbish")
		if wrong := c.correct(got, make([]byte, sector)); wrong != one(i) || !reflect.DeepEqual(got, columns()) {
			t.Fatalf("corrected columns %b, want %d", wrong, i)
		}
	})
}
