package result

import (
	"fmt"
	"slices"
)

// counters lists the fields that only grow.
func (s *Stat) counters() []*int64 {
	by := &s.FlashBytesByCause
	return []*int64{
		&s.HostReads, &s.HostWrites, &s.HostBytesRead, &s.HostBytesWritten, &s.HostBytesTrimmed,
		&s.Flushes, &s.UnwrittenBytesRead, &s.FlashReads, &s.ReadRetries, &s.UncorrectableReads,
		&s.MapHits, &s.MapMisses, &s.RemappedBytes, &by.Host, &by.GC, &by.Levelling, &by.Refresh, &by.Metadata,
	}
}

// Derive works out the fields that follow from the counters. Write amplification
// is 0 until something is written.
func (s *Stat) Derive() {
	s.deriveUnwritten()
	by := s.FlashBytesByCause
	s.FlashBytesWritten = by.Host + by.GC + by.Levelling + by.Refresh + by.Metadata
	s.WriteAmplification = 0
	if s.HostBytesWritten > 0 {
		s.WriteAmplification = float64(s.FlashBytesWritten) / float64(s.HostBytesWritten)
	}
}

// Since gives s with counters that start at an earlier Stat of the same drive.
func (s Stat) Since(earlier Stat) Stat {
	then := earlier.counters()
	for i, counter := range s.counters() {
		*counter -= *then[i]
	}
	s.Array = s.Array.since(earlier.Array)
	s.Memory = s.Memory.since(earlier.Memory)
	s.Members = slices.Clone(s.Members)
	for i := range min(len(s.Members), len(earlier.Members)) {
		s.Members[i] = s.Members[i].Since(earlier.Members[i])
	}
	s.Derive()
	return s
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
