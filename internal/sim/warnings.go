package sim

import (
	"fmt"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// bufferShare is the part of a run's writes that buffers may take in unremarked.
const bufferShare = 0.05

// bufferWarning is what to tell a user whose counted writes went in good part into
// write buffers that the warm-up left empty, or "" if they did not.
func bufferWarning(s *stack.Stack, spec *load.Spec, warmedBytes int64, run result.Run) string {
	var buffers int64
	for _, d := range s.Drives {
		buffers += d.Config().BufferSize
	}
	written := run.Write.Bytes
	if written == 0 || spec.Trace != "" || run.Flush != nil || float64(buffers-warmedBytes) <= bufferShare*float64(written) {
		return ""
	}
	return fmt.Sprintf("the run wrote only %s, and the write buffer holds %s, so writes may look faster than they are in the long run; "+
		"raise %s or %s", units.Size(written), units.Size(buffers), lengthName(spec), warmupName(spec))
}

// lengthName and warmupName are what the user sets to make those parts of a load longer.
func lengthName(spec *load.Spec) string {
	switch {
	case spec.Job != "":
		return "the jobs' runtime, size"
	case spec.Limit() == 0:
		return "--runtime"
	}
	return "--ios"
}

func warmupName(spec *load.Spec) string {
	if spec.Job != "" {
		return "ramp_time"
	}
	return "--warmup"
}

// WearWarning is what to tell a user whose run has itself worn a scaled-down drive
// into more read retries, or "" if it has not. before is the mean erase count at
// the run's start.
func WearWarning(s *stack.Stack, before float64) string {
	if len(s.Drives) > 1 {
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
