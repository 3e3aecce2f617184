package stack

import (
	"fmt"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// bufferShare is the part of a run's writes that buffers may take in unremarked.
const bufferShare = 0.05

// bufferWarning is what to tell a user whose counted writes went in good part into
// write buffers that the warm-up left empty, or "" if they did not.
func (s *Stack) bufferWarning(warmedBytes int64, run result.Run) string {
	var buffers int64
	for _, d := range s.Drives {
		buffers += d.Config().BufferSize
	}
	written := run.Write.Bytes
	if written == 0 || run.Load.Trace != "" || float64(buffers-warmedBytes) <= bufferShare*float64(written) {
		return ""
	}
	return fmt.Sprintf("the run wrote only %s, and the write buffer holds %s, so writes may look faster than they are in the long run; "+
		"raise --ios or --warmup", units.Size(written), units.Size(buffers))
}
