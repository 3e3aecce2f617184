package ftl

import (
	"math"
	"strconv"
	"strings"

	"flashemu/internal/base/usage"
)

// A leveler evens out wear by moving cold data into worn superblocks. The
// three here follow section 4.2.2 of Jiao, "Towards the Next Generation of
// Storage Stack for NAND Flash Memory-Based Systems".
type leveler interface {
	// plan follows each collection, with the superblock that it erased. It names
	// a free or closed superblock, and another, closed one whose data is to go
	// there. Either is noSuperblock if there is nothing to do.
	plan(m *mapper, erased superblockID) (worn, cold superblockID)
}

// levelers makes each policy from its numbers, of which it takes as many as it
// has defaults.
var levelers = map[string]struct {
	defaults []int64
	most     int64
	make     func(n []int64) leveler
}{
	"none": {nil, 0, func([]int64) leveler { return nil }},
	"obp":  {[]int64{4, 8}, maxCycles, func(n []int64) leveler { return oldBlockProtection{n[0], n[1]} }},
	"dp":   {[]int64{5}, maxCycles, func(n []int64) leveler { return dualPool{n[0]} }},
	"pwl":  {[]int64{50}, 100, func(n []int64) leveler { return progressive{float64(n[0]) / 100} }},
}

func (c Config) levelerName() string {
	name, _, _ := strings.Cut(c.WearLeveling, ":")
	return name
}

func newLeveler(c Config) (leveler, error) {
	wrong := usage.SettingErrorf("ftl.wear_leveling", "is not a policy; use none, obp:4,8, dp:5 or pwl:50 (a percentage), or other numbers")
	name, list, hasNumbers := strings.Cut(c.WearLeveling, ":")
	policy, ok := levelers[name]
	if !ok {
		return nil, wrong
	}
	if !hasNumbers {
		return policy.make(policy.defaults), nil
	}
	var numbers []int64
	for text := range strings.SplitSeq(list, ",") {
		n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
		if err != nil || n < 0 || n > policy.most {
			return nil, wrong
		}
		numbers = append(numbers, n)
	}
	if len(numbers) != len(policy.defaults) {
		return nil, wrong
	}
	return policy.make(numbers), nil
}

// youngestInUse is the closed superblock with the fewest erases, of those whose
// data has lasted for at least so many of the drive's erases.
func youngestInUse(m *mapper, lasted int64) superblockID {
	best, least, filledBy := noSuperblock, int64(math.MaxInt64), m.counters.Erases-lasted
	for i := range m.blocks {
		if b := &m.blocks[i]; b.Erases < least && b.State == closed && b.Filled <= filledBy {
			best, least = superblockID(i), b.Erases
		}
	}
	return best
}
