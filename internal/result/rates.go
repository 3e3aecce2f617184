package result

import (
	"fmt"

	"flashemu/internal/base/units"
)

const ratesColumns = "%9s %9s %10s %10s %9s %9s %9s %6s %9s %7s  %s"

// RatesHeader names the columns of Rates.
func RatesHeader() string {
	return fmt.Sprintf(ratesColumns, "reads/s", "writes/s", "read/s", "written/s", "read", "write", "late", "WA", "retries/s", "erases", "state")
}

// Rates is one line on what a served drive has done since an earlier Stat. Rates
// and times are on the wall clock, as clients see them: mean modelled latency for
// reads and writes, and then mean lateness.
func (s Stat) Rates(earlier Stat) string {
	if s.Serving == nil || earlier.Serving == nil {
		return ""
	}
	now, then, change := s.Serving, earlier.Serving, s.Since(earlier)
	rate := func(n int64) int64 { return int64(float64(n)/max(now.Seconds-then.Seconds, 1e-9) + 0.5) }
	mean := func(seconds float64, n int64) string {
		if n == 0 || now.Timing == "off" {
			return "-"
		}
		return roundedMicros(1e6 * seconds / float64(n))
	}
	amplification := "-"
	if change.HostBytesWritten > 0 {
		amplification = fmt.Sprintf("%.2f", change.WriteAmplification)
	}
	reads, writes := now.Read.IOs-then.Read.IOs, now.Write.IOs-then.Write.IOs
	return fmt.Sprintf(ratesColumns, units.Count(rate(reads)), units.Count(rate(writes)),
		units.Size(rate(now.Read.Bytes-then.Read.Bytes)), units.Size(rate(now.Write.Bytes-then.Write.Bytes)),
		mean((now.Read.Seconds-then.Read.Seconds)*now.Slowdown, reads),
		mean((now.Write.Seconds-then.Write.Seconds)*now.Slowdown, writes),
		mean(now.LateSeconds-then.LateSeconds, now.Replies-then.Replies),
		amplification, units.Count(rate(change.ReadRetries)), fmt.Sprintf("%.1f", s.EraseCount.Mean), s.State)
}
