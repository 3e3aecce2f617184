package result

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// Memory is the part of a Stat that only flash memory behind a DRAM cache has. The
// Stat's SizeBytes is then the memory's, and its other fields are the drive's,
// whose host is the cache.
type Memory struct {
	CacheBytes   int64 `json:"cache_bytes"`
	SegmentBytes int64 `json:"segment_bytes"`
	// DriveBytes is the size of the drive beneath.
	DriveBytes int64 `json:"drive_bytes"`
	DirtyBytes int64 `json:"dirty_bytes"`
	// VersionBytes is what old versions take of HistoryBytes.
	HistoryBytes int64 `json:"history_bytes"`
	VersionBytes int64 `json:"version_bytes"`
	// Checkpoints has the tokens that can be rolled back to, oldest first.
	Checkpoints []string `json:"checkpoints"`

	// The counters start when the memory is opened, with an empty cache. Hits and
	// misses count each segment of each request.
	BytesRead        int64   `json:"bytes_read" counter:"host" help:"Bytes read from the memory."`
	BytesWritten     int64   `json:"bytes_written" counter:"host" help:"Bytes written to the memory."`
	Hits             int64   `json:"hits" counter:"host" help:"Segments found in the cache."`
	Misses           int64   `json:"misses" counter:"host" help:"Segments not found in the cache."`
	HitRate          float64 `json:"hit_rate"`
	ColdMisses       int64   `json:"cold_misses" counter:"host" help:"Misses that found an empty cache line."`
	Prefetches       int64   `json:"prefetches" counter:"host" help:"Segments read ahead."`
	PrefetchHits     int64   `json:"prefetch_hits" counter:"host" help:"Segments read ahead and then used."`
	WrittenBackBytes int64   `json:"written_back_bytes" counter:"host" help:"Bytes written from the cache to flash."`
	Expired          int64   `json:"expired_checkpoints" counter:"host" help:"Checkpoints given up for room."`
	ReclaimedBytes   int64   `json:"reclaimed_bytes" counter:"host" help:"Bytes of old versions given up for room."`
}

// derive works out the hit rate, which is 0 until something is looked up.
func (m *Memory) derive() { m.HitRate = float64(m.Hits) / float64(max(1, m.Hits+m.Misses)) }

// writeText prints nothing for a nil m.
func (m *Memory) writeText(w io.Writer) {
	if m == nil {
		return
	}
	fmt.Fprintf(w, "memory\t%s of cache before a drive of %s, whose host it is; %s dirty\n",
		units.Size(m.CacheBytes), units.Size(m.DriveBytes), units.Size(m.DirtyBytes))
	if m.Hits+m.Misses > 0 {
		fmt.Fprintf(w, "cache\tread %s, wrote %s; %.2f%% hits; %s of %s prefetches used\n",
			units.Size(m.BytesRead), units.Size(m.BytesWritten), 100*m.HitRate, units.Count(m.PrefetchHits), units.Count(m.Prefetches))
	}
	fmt.Fprintf(w, "old versions\t%s of %s\n", units.Size(m.VersionBytes), units.Size(m.HistoryBytes))
	switch n := len(m.Checkpoints); {
	case n == 1:
		fmt.Fprintf(w, "checkpoint\t%s\n", m.Checkpoints[0])
	case n > 1:
		fmt.Fprintf(w, "checkpoints\t%d, from %s to %s\n", n, m.Checkpoints[0], m.Checkpoints[n-1])
	}
}

// A MemoryComparison is one load on three memory systems of one size.
type MemoryComparison struct {
	DRAM   MemorySystem `json:"dram"`
	NVMM   MemorySystem `json:"nvmm"`
	Paging MemorySystem `json:"paging"`
	// FaultMicros is the software's cost of each of paging's faults.
	FaultMicros float64 `json:"fault_us"`
}

// A MemorySystem is one side of a MemoryComparison.
type MemorySystem struct {
	MeanMicros        float64 `json:"mean_access_us"`
	HitRate           float64 `json:"hit_rate"`
	FlashBytesWritten int64   `json:"flash_bytes_written"`
	// FlashPerByte is FlashBytesWritten for each byte that the load wrote.
	FlashPerByte float64 `json:"flash_bytes_per_byte_written"`
}

// WriteText prints c for people, and nothing if it is nil.
func (c *MemoryComparison) WriteText(w io.Writer) {
	if c == nil {
		return
	}
	fmt.Fprintln(w, "\nmemory\tmean access\tagainst DRAM\thit rate\twear: flash written\tper byte written")
	for i, m := range []MemorySystem{c.DRAM, c.NVMM, c.Paging} {
		against := "-"
		if c.DRAM.MeanMicros > 0 {
			against = fmt.Sprintf("%.1f×", m.MeanMicros/c.DRAM.MeanMicros)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%.2f%%\t%s\t%.1f\n", [...]string{"all DRAM", "NVMM", "paging"}[i],
			roundedMicros(m.MeanMicros), against, 100*m.HitRate, units.Size(m.FlashBytesWritten), m.FlashPerByte)
	}
	fmt.Fprintf(w, "Paging pays %s of software for each fault (memory.fault_time). No processor is modelled.\n", roundedMicros(c.FaultMicros))
}
