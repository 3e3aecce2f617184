package manage

import (
	"fmt"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// defaultKeepFree is the share of the capacity that stays free without Options.KeepFree.
const defaultKeepFree = 0.02

// A goal bounds a file system's limit: the most bytes that it can put on the drive.
// A drive never refuses a write of a file system whose limit is within writeLimit.
type goal struct {
	// A limit above shrinkAbove is lowered to target. One that stays above most is a
	// failure.
	shrinkAbove, target, limit int64
	// margin is the bytes between shrinkAbove and the drive's next capacity.
	margin int64
	// writeLimit is the drive's. keepFree is the free space to leave in the file
	// system while its limit is within writeLimit.
	writeLimit, keepFree int64
	// exact says that the user named the size, and wants all or nothing.
	exact bool
}

func (m *manager) goal() goal {
	capacity, next := m.stat.CapacityBytes, m.stat.Variant.NextCapacityBytes
	ahead := int64(m.Ahead * float64(next))
	if m.stat.RetiredSuperblocks == 0 && next == capacity {
		ahead = 0 // A drive that is about to lose nothing keeps its whole size.
	}
	g := goal{
		shrinkAbove: next - ahead/2, target: next - ahead, limit: capacity, margin: ahead / 2,
		writeLimit: m.stat.Variant.WriteLimitBytes, keepFree: int64(defaultKeepFree * float64(capacity)),
	}
	if m.KeepFree != nil {
		g.keepFree = *m.KeepFree
	}
	if m.Size > 0 {
		g.shrinkAbove, g.target, g.limit, g.exact = m.Size, m.Size, m.Size, true
	}
	return g
}

// space is a file system's free bytes: those that anyone may use, and those that
// root may.
type space struct{ available, free int64 }

// take gives the bytes by which to lower limit.
func (g goal) take(limit int64, s space) int64 {
	if limit <= g.shrinkAbove {
		return 0
	}
	// A file system that is full fails its writers cleanly, and a drive that is full
	// does not. So past the write limit, nothing is left free.
	return max(0, min(limit-g.target, s.available-g.keepFree), min(limit-g.writeLimit, s.free))
}

// check refuses a size from the user that the file system cannot take.
func (g goal) check(limit int64, s space, mount string) error {
	switch least := limit - max(0, s.available-g.keepFree); {
	case !g.exact:
	case g.target > limit+growthStep:
		return usage.Errorf("--size %s is more than the %s that %s has now; it can only shrink", units.Size(g.target), units.Size(limit), mount)
	case g.target < least:
		return fmt.Errorf("%s holds too much to shrink to %s; the least is about %s, unless you delete files", mount, units.Size(g.target), units.Size(least))
	}
	return nil
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
