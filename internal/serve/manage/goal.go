package manage

import (
	"fmt"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// defaultKeepFree is the share of the capacity that stays free without Options.KeepFree.
const defaultKeepFree = 0.02

// A goal bounds a file system's limit: the most flash that it can take into use.
// A drive never refuses a write of a file system whose limit is within writeLimit.
// Each bound leaves out what the rest of the drive takes.
type goal struct {
	// A limit above shrinkAbove is lowered to target.
	shrinkAbove, target int64
	// A limit that stays above safe is a failure.
	safe int64
	// margin is the bytes between shrinkAbove and the drive's next capacity.
	margin int64
	// writeLimit is the drive's. keepFree is the free space to leave in the file
	// system while its limit is within writeLimit.
	writeLimit, keepFree int64
	// exact says that the user named the size, and wants all or nothing.
	exact bool
}

func (m *manager) goal(other int64) goal {
	capacity, next := m.stat.CapacityBytes, m.stat.Variant.NextCapacityBytes
	ahead := int64(m.Ahead * float64(next))
	if m.stat.RetiredSuperblocks == 0 && next == capacity {
		ahead = 0 // A drive that is about to lose nothing keeps its whole size.
	}
	// A few writes can bring the next capacity, and the write limit falls in proportion.
	writeLimit := m.stat.Variant.WriteLimitBytes
	nextWriteLimit := next + int64(float64(writeLimit-capacity)*float64(next)/float64(max(capacity, 1)))
	g := goal{
		shrinkAbove: next - ahead/2 - other, target: next - ahead - other, safe: min(capacity, nextWriteLimit) - other, margin: ahead / 2,
		writeLimit: writeLimit - other, keepFree: int64(defaultKeepFree * float64(capacity)),
	}
	if m.KeepFree != nil {
		g.keepFree = *m.KeepFree
	}
	if m.Size > 0 {
		g.shrinkAbove, g.target, g.exact = m.Size, m.Size, true
	}
	return g
}

// space is a file system's free bytes: those that anyone may use, and those that
// root may. block is its block size.
type space struct{ available, free, block int64 }

// take gives the bytes by which to lower limit.
func (g goal) take(limit int64, s space) int64 {
	if limit <= g.shrinkAbove {
		return 0
	}
	// A file system that is full fails its writers cleanly, and a drive that is full
	// does not. So past the write limit, nothing is left free.
	return max(0, min(limit-g.target, s.available-g.keepFree), min(limit-g.writeLimit, s.free))
}

// spare is the most that take would give, however much were wanted.
func (g goal) spare(limit int64, s space) int64 {
	if limit > g.writeLimit {
		return s.free
	}
	return s.available - g.keepFree
}

// check refuses a size from the user that the file system cannot take.
func (g goal) check(limit int64, s space, mount string) error {
	switch least := limit - max(0, s.available-g.keepFree); {
	case !g.exact:
	case g.target > limit+growthStep:
		return usage.Errorf("--size %s is more than the %s that %s has now; it can only shrink", units.Size(g.target), units.Size(limit), mount)
	case min(g.target, limit) > g.safe:
		return usage.Errorf("--size %s is more than the flash can hold of %s, so writes would fail; use at most %s, or --once",
			units.Size(g.target), mount, units.ExactSize(max(0, g.safe)/units.MiB*units.MiB))
	case g.target < least:
		return fmt.Errorf("%s holds too much to shrink to %s; the least is about %s, unless you delete files", mount, units.Size(g.target), units.Size(least))
	}
	return nil
}

// most is the greatest limit that counts as success.
func (g goal) most() int64 {
	if g.exact {
		return min(g.target, g.safe)
	}
	return g.safe
}
