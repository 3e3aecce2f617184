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
		{"it is far enough ahead", 891, 0, space{500, 500, 1}},
		{"it acts before the capacity falls", 892, 10, space{500, 500, 1}},
		{"it leaves some free", 1000, 30, space{50, 90, 1}},
		{"and takes none of that", 1030, 0, space{10, 50, 1}},
		{"unless the drive could not store it", 1060, 30, space{10, 50, 1}},
		{"and never more than there is", 1200, 50, space{10, 50, 1}},
	} {
		if got := m.goal(0).take(c.limit, c.space); got != c.want {
			t.Errorf("%s: took %d of %d, want %d", c.why, got, c.limit, c.want)
		}
	}
	m.stat.RetiredSuperblocks, m.stat.Variant.NextCapacityBytes = 0, 1000
	if got := m.goal(0).take(1000, space{500, 500, 1}); got != 0 {
		t.Errorf("took %d from a new drive", got)
	}
}

func TestWhatCountsAsSuccess(t *testing.T) {
	for _, c := range []struct {
		why                     string
		next, other, size, want int64
	}{
		{"the capacity", 1000, 0, 0, 1000},
		{"less what the rest of the drive takes", 1000, 300, 0, 700},
		{"a small loss stays within the write limit", 990, 0, 0, 1000},
		{"a burst of retirements does not", 500, 0, 0, 515},
		{"the user's size", 1000, 0, 800, 800},
		{"only if the flash can hold it", 1000, 0, 1200, 1000},
	} {
		m := manager{Options: Options{Size: c.size}, stat: result.Stat{
			CapacityBytes: 1000, Variant: &result.Variant{NextCapacityBytes: c.next, WriteLimitBytes: 1030},
		}}
		if got := m.goal(c.other).most(); got != c.want {
			t.Errorf("%s: got %d, want %d", c.why, got, c.want)
		}
	}
}

func TestAnOlderServersMappingUnitIsNeverUnderestimated(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		unit := int64(512) << rapid.IntRange(0, 11).Draw(t, "shift")
		size := 1000*unit + 512
		figure := func() int64 { return min(size, unit*rapid.Int64Range(0, 1001).Draw(t, "units")) }
		m := manager{stat: result.Stat{SizeBytes: size, CapacityBytes: figure(), MappedBytes: figure(), Variant: &result.Variant{
			NextCapacityBytes: figure(), WriteLimitBytes: figure(), InUseBytes: figure(),
		}}}
		if got := m.mappingUnit(); got%unit != 0 || got > 1<<20 {
			t.Fatalf("got %d for a unit of %d", got, unit)
		}
	})
}

// A block that is given back must not be one of a unit that counts as freed.
func TestFragmentsAreTheBlocksThatFreeNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const block = 2
		unit, start := rapid.SampledFrom([]int64{1, 2, 8}).Draw(t, "unit"), rapid.Int64Range(0, 3).Draw(t, "start")
		var s survey
		owned := map[int64]bool{}
		for i, n := range rapid.SliceOfDistinct(rapid.Int64Range(0, 15), rapid.ID).Draw(t, "blocks") {
			r := control.Range{Offset: start + n*block, Length: block}
			s.ranges, s.extents = append(s.ranges, r), append(s.extents, extent{r, int64(i) * block})
			owned[r.Offset], owned[r.Offset+1] = true, true
		}
		s.ranges = merge(s.ranges)
		frees := func(at int64) bool {
			for i := range unit {
				if !owned[at/unit*unit+i] {
					return false
				}
			}
			return true
		}
		var want []control.Range
		for _, e := range s.extents {
			if !frees(e.Offset) && !frees(e.Offset+1) {
				want = append(want, control.Range{Offset: e.inFile, Length: block})
			}
		}
		if got := s.fragments(unit, block); !slices.Equal(got, merge(want)) {
			t.Fatalf("got %v, want %v", got, merge(want))
		}
	})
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
