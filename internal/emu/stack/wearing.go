package stack

import "fmt"

// WearWarning is what to tell a user whose run has itself worn a scaled-down drive
// into more read retries, or "" if it has not. before is the mean erase count at
// the run's start.
func (s *Stack) WearWarning(before float64) string {
	if s.array != nil {
		return ""
	}
	c, after := s.Drives[0].Config(), s.Stat(false).EraseCount.Mean
	was, _ := c.ECC.Retries(c.Errors.RBER(before, 0, 0))
	is, _ := c.ECC.Retries(c.Errors.RBER(after, 0, 0))
	if g := c.Flash.Geometry; is == was || g.PagesPerErase <= g.PagesPerBlock {
		return ""
	}
	return fmt.Sprintf("the run itself wore this small drive from %.0f to %.0f cycles, which takes a read from %d retries to %d and slows garbage collection too; "+
		"to leave wear out, raise --size or use --set errors.alpha=0", before, after, was, is)
}
