package accuracy

import (
	"math"
	"slices"
)

// A Score compares erase counts with those of a full simulation. Each figure is 1
// less the mean difference over the true mean erase count.
type Score struct {
	// Sorted compares the distributions, and ByBlock each superblock with itself.
	Sorted, ByBlock float64
	// Flat is the score of giving every superblock the true mean. Where it is
	// high, a high Sorted says little about the shape.
	Flat float64
}

// Compare scores got against want, which are of one length.
func Compare(want, got []int64) Score {
	var sum float64
	for _, n := range want {
		sum += float64(n)
	}
	sortedWant, sortedGot := slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(got))
	s := Score{1, 1, 1}
	for i := range want {
		s.Sorted -= math.Abs(float64(sortedWant[i]-sortedGot[i])) / sum
		s.ByBlock -= math.Abs(float64(want[i]-got[i])) / sum
		s.Flat -= math.Abs(float64(want[i])-sum/float64(len(want))) / sum
	}
	return s
}
