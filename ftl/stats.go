package ftl

// counters only grow. Their fields are exported for a Snapshot.
type counters struct {
	Counts
	// Written is the units programmed, by cause.
	Written [causes]int64 `json:"units_written"`
	// Erases counts erases of superblocks, and Predicted those of them that
	// fast-forward did not simulate.
	Erases    int64 `json:"erases"`
	Predicted int64 `json:"predicted_erases,omitempty"`
	// LogSpills counts programs of the remap log.
	LogSpills int64 `json:"log_spills,omitempty"`
}

// Counts is what a drive has been asked, and what its reads have cost.
type Counts struct {
	HostReads        int64 `json:"host_reads"`
	HostWrites       int64 `json:"host_writes"`
	HostBytesRead    int64 `json:"host_bytes_read"`
	HostBytesWritten int64 `json:"host_bytes_written"`
	HostBytesTrimmed int64 `json:"host_bytes_trimmed"`
	Flushes          int64 `json:"flushes"`
	RemappedBytes    int64 `json:"remapped_bytes,omitempty"`
	// AgedBytes is the part of HostBytesWritten that an Ager was credited with.
	AgedBytes int64 `json:"aged_bytes,omitempty"`
	// UnwrittenBytesRead is the part of HostBytesRead that was never written.
	UnwrittenBytesRead int64 `json:"unwritten_bytes_read"`
	// FlashReads and ReadRetries count pages, whether read for the host or not.
	FlashReads  int64 `json:"flash_reads"`
	ReadRetries int64 `json:"read_retries"`
	// UncorrectableReads counts the host's requests that failed.
	UncorrectableReads int64 `json:"uncorrectable_reads"`
	// MapHits and MapMisses count the host's lookups in a cached map, one for
	// each segment of the map that a request touches.
	MapHits   int64 `json:"map_hits,omitempty"`
	MapMisses int64 `json:"map_misses,omitempty"`
	// UnsafeShutdowns counts power cuts.
	UnsafeShutdowns int64 `json:"unsafe_shutdowns,omitempty"`
}

// FlashBytes is the bytes programmed, by cause. Metadata is the drive's own
// records, and the padding of programs that could not wait to fill.
type FlashBytes struct{ Host, GC, Levelling, Refresh, Metadata int64 }

// Stats is a drive's state and its counters since it was new.
type Stats struct {
	Counts
	FlashBytes FlashBytes
	// Capacity is the bytes, up to the drive's first size, that its flash can
	// still hold; see Space for a variant one. Mapped is the bytes that it holds.
	Capacity, Mapped int64
	// WornOut says that the drive takes no more writes.
	WornOut bool
	// Variance is nil for a drive of fixed capacity.
	Variance *Variance
	// RemapLogBytes is what the remap log holds.
	RemapLogBytes int64
	// EraseCounts has an entry for each superblock, and Retired of those have
	// left service.
	EraseCounts []int64
	Retired     int64
	// PredictedErases is the part of the erase counts' sum that fast-forward
	// predicted.
	PredictedErases int64
	// RetentionDays is the most that AddRetention has added to any data.
	RetentionDays float64
}

// Config is what the drive was made from, with the Policy now in force.
func (d *Drive) Config() Config { return d.mapper.config }

// Counts is the cheap part of Stats.
func (d *Drive) Counts() Counts { return d.mapper.counters.Counts }

// Stats gives the drive's state and counters.
func (d *Drive) Stats() Stats {
	m := d.mapper
	bytes := func(why cause) int64 { return m.counters.Written[why] * m.unit }
	s := Stats{
		Counts:      m.counters.Counts,
		FlashBytes:  FlashBytes{bytes(byHost), bytes(byGC), bytes(byLevelling), bytes(byRefresh), bytes(byMetadata)},
		Capacity:    min(m.capacity()*m.unit, m.config.Size),
		Mapped:      min(m.mapped*m.unit, d.Size()),
		WornOut:     m.wornOut(),
		EraseCounts: make([]int64, len(m.blocks)),
		Retired:     m.wornCount,

		PredictedErases: m.counters.Predicted,
		Variance:        m.describeVariance(), RemapLogBytes: m.logged * logEntrySize,
	}
	if s.Variance != nil {
		s.Capacity = s.Variance.Capacity
	}
	for i := range m.blocks {
		s.EraseCounts[m.flashOf(superblockID(i))] = m.blocks[i].Erases
		s.RetentionDays = max(s.RetentionDays, m.blocks[i].AddedRetention)
	}
	return s
}
