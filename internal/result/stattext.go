package result

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
)

// WriteText prints s for people, with tabs between columns.
func (s *Stat) WriteText(w io.Writer) {
	fmt.Fprintf(w, "drive\t%s, %s\n", s.Profile, s.State)
	fmt.Fprintf(w, "size\t%s; the flash can hold %s and holds %s\n", units.Size(s.SizeBytes), units.Size(s.CapacityBytes), units.Size(s.MappedBytes))
	fmt.Fprintf(w, "host\tread %s, wrote %s, trimmed %s\n", units.Size(s.HostBytesRead), units.Size(s.HostBytesWritten), units.Size(s.HostBytesTrimmed))
	s.WriteFlashText(w)
	fmt.Fprintf(w, "erase count\t%d least, %.1f mean, %d most; %.1f%% of rated life used\n", s.EraseCount.Min, s.EraseCount.Mean, s.EraseCount.Max, s.PercentageUsed)
	if s.PredictedErases > 0 {
		fmt.Fprintf(w, "predicted\t%.1f%% of that wear, by fast-forward\n", 100*s.PredictedWear)
	}
	fmt.Fprintf(w, "retired\t%d of %d superblocks (%s blocks)\n", s.RetiredSuperblocks, s.Superblocks, units.Count(s.RetiredBlocks))
	s.Variant.writeText(w)
	s.Volume.writeText(w)
	s.Memory.writeText(w)
	if s.RemappedBytes > 0 {
		fmt.Fprintf(w, "remapped\t%s; the log holds %s\n", units.Size(s.RemappedBytes), units.Size(s.RemapLogBytes))
	}
	if len(s.Faults) > 0 {
		fmt.Fprintf(w, "faults\t%s\n", strings.Join(s.Faults, "; "))
	}
	if s.Power != nil {
		fmt.Fprintf(w, "power\t%v\n", s.Power)
	}
	if s.UnsafeShutdowns > 0 {
		fmt.Fprintf(w, "unsafe shutdowns\t%d\n", s.UnsafeShutdowns)
	}
	if s.Serving != nil {
		fmt.Fprintf(w, "served at\t%s\n", strings.TrimSpace(s.Serving.URI+" "+s.Serving.Device))
	}
	if l := s.Lateness; l != nil {
		fmt.Fprintf(w, "lateness\tp50 %s, p90 %s, p99 %s\n", roundedMicros(l.P50), roundedMicros(l.P90), roundedMicros(l.P99))
	}
	if s.TimingError != nil && s.Serving.Replies > 0 {
		t := s.Serving.TimingSince(new(Serving))
		fmt.Fprintf(w, "timing error\t%+.1f%%: clients see about %s for a modelled %s\n", 100**s.TimingError, units.Seconds(t.Client), units.Seconds(t.Model))
	}
	s.WriteArrayText(w)
	s.writeWear(w)
}

// WriteFlashText prints what the host's requests have cost the flash.
func (s *Stat) WriteFlashText(w io.Writer) {
	if by := s.FlashBytesByCause; s.FlashBytesWritten > 0 {
		fmt.Fprintf(w, "flash writes\t%s: host %s, GC %s, levelling %s, refresh %s, metadata %s\n", units.Size(s.FlashBytesWritten),
			units.Size(by.Host), units.Size(by.GC), units.Size(by.Levelling), units.Size(by.Refresh), units.Size(by.Metadata))
	}
	if s.HostBytesWritten > 0 {
		fmt.Fprintf(w, "write amplification\t%.2f\n", s.WriteAmplification)
	}
	if lookups := s.MapHits + s.MapMisses; lookups > 0 {
		fmt.Fprintf(w, "map cache\t%s misses in %s lookups\n", units.Count(s.MapMisses), units.Count(lookups))
	}
	fmt.Fprintf(w, "read retries\t%s in %s page reads; %s requests failed\n",
		units.Count(s.ReadRetries), units.Count(s.FlashReads), units.Count(s.UncorrectableReads))
}

func (s *Stat) writeWear(w io.Writer) {
	const barWidth, countsPerLine = 40, 16
	if len(s.WearHistogram) > 1 {
		var tallest int64
		for _, bin := range s.WearHistogram {
			tallest = max(tallest, bin.Superblocks)
		}
		fmt.Fprintln(w, "\nerases\tsuperblocks")
		for _, bin := range s.WearHistogram {
			label := fmt.Sprint(bin.From)
			if bin.To > bin.From {
				label += fmt.Sprint("-", bin.To)
			}
			bar := strings.Repeat("#", int((barWidth*bin.Superblocks+tallest-1)/max(tallest, 1)))
			fmt.Fprintf(w, "%s\t%d\t%s\n", label, bin.Superblocks, bar)
		}
	}
	for i, n := range s.EraseCounts {
		if i%countsPerLine == 0 {
			fmt.Fprintf(w, "\nsuperblock %d:", i)
		}
		fmt.Fprintf(w, "\t%d", n)
	}
	if len(s.EraseCounts) > 0 {
		fmt.Fprintln(w)
	}
}
