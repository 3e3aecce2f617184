package result

import (
	"fmt"
)

// Derive works out the fields that follow from the counters. Write amplification
// is 0 until something is written.
func (s *Stat) Derive() {
	s.deriveUnwritten()
	if s.Memory != nil {
		s.Memory.derive()
	}
	by := s.FlashBytesByCause
	s.FlashBytesWritten = by.Host + by.GC + by.Levelling + by.Refresh + by.Metadata
	s.WriteAmplification = 0
	if s.HostBytesWritten > 0 {
		s.WriteAmplification = float64(s.FlashBytesWritten) / float64(s.HostBytesWritten)
	}
}

// UnwrittenWarning is what to tell a user most of whose reads were of unwritten
// bytes, or "" if they were not.
func UnwrittenWarning(unwritten, read int64) string {
	if 2*unwritten <= read {
		return ""
	}
	return fmt.Sprintf("%.0f%% of the bytes read were unwritten, so they touched no flash and their speed means nothing; "+
		"write them first, or use --precondition fill", 100*float64(unwritten)/float64(read))
}
