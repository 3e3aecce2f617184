package manage

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

func TestHowMuchToTake(t *testing.T) {
	// A limit above 891 is lowered to 882, and 20 bytes are kept free.
	m := manager{Options: Options{Ahead: 0.02}, stat: result.Stat{
		CapacityBytes: 1000, RetiredSuperblocks: 1, Variant: &result.Variant{NextCapacityBytes: 900, WriteLimitBytes: 1030},
	}}
	for _, c := range []struct {
		why         string
		limit, want int64
		space       space
	}{
		{"it is far enough ahead", 891, 0, space{500, 500}},
		{"it acts before the capacity falls", 892, 10, space{500, 500}},
		{"it leaves some free", 1000, 30, space{50, 90}},
		{"and takes none of that", 1030, 0, space{10, 50}},
		{"unless the drive could not store it", 1060, 30, space{10, 50}},
		{"and never more than there is", 1200, 50, space{10, 50}},
	} {
		if got := m.goal().take(c.limit, c.space); got != c.want {
			t.Errorf("%s: took %d of %d, want %d", c.why, got, c.limit, c.want)
		}
	}
	m.stat.RetiredSuperblocks, m.stat.Variant.NextCapacityBytes = 0, 1000
	if got := m.goal().take(1000, space{500, 500}); got != 0 {
		t.Errorf("took %d from a new drive", got)
	}
}

// Whatever is trimmed beyond the balloon's own blocks would be a user's data.
func TestPiecesAreExactlyTheBalloon(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		owned := rapid.SliceOfN(rapid.Bool(), 64, 64).Draw(t, "blocks")
		unit := rapid.SampledFrom([]int64{1, 2, 4}).Draw(t, "unit")
		var extents []control.Range
		for block, ours := range owned {
			if ours {
				extents = append(extents, control.Range{Offset: int64(block), Length: 1})
			}
		}
		s := survey{ranges: merge(rapid.Permutation(extents).Draw(t, "order"))}
		trimmed := make([]bool, len(owned))
		var whole, want int64
		for _, piece := range s.pieces(unit) {
			for i := range piece.Length {
				trimmed[piece.Offset+i] = true
			}
			whole += piece.Length / unit * unit
		}
		for segment := range slices.Chunk(owned, int(unit)) {
			if !slices.Contains(segment, false) {
				want += unit
			}
		}
		if !slices.Equal(trimmed, owned) || whole != want || s.whole(unit) != want {
			t.Fatalf("trimmed %v; whole segments are %d and %d, want %d", trimmed, whole, s.whole(unit), want)
		}
	})
}
