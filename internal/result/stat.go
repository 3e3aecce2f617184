package result

// StatVersion is the version of the Stat format.
const StatVersion = 1

// KindStat is the kind of a Stat.
const KindStat = "stat"

// The states of a drive or array.
const (
	Healthy  = "healthy"
	Degraded = "degraded"
	WornOut  = "worn-out"
)

// A Stat is a drive's or an array's state and counters.
type Stat struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Profile string `json:"profile"`
	State   string `json:"state"`
	// SizeBytes is exported, CapacityBytes is what the flash can still hold,
	// and MappedBytes is what it holds now.
	SizeBytes     int64 `json:"size_bytes"`
	CapacityBytes int64 `json:"capacity_bytes"`
	MappedBytes   int64 `json:"mapped_bytes"`

	HostReads        int64 `json:"host_reads"`
	HostWrites       int64 `json:"host_writes"`
	HostBytesRead    int64 `json:"host_bytes_read"`
	HostBytesWritten int64 `json:"host_bytes_written"`
	HostBytesTrimmed int64 `json:"host_bytes_trimmed"`
	Flushes          int64 `json:"flushes"`
	// UnwrittenBytesRead is the part of HostBytesRead that touched no flash
	// because it had never been written.
	UnwrittenBytesRead int64 `json:"unwritten_bytes_read"`

	FlashBytesWritten  int64       `json:"flash_bytes_written"`
	FlashBytesByCause  WriteCauses `json:"flash_bytes_by_cause"`
	WriteAmplification float64     `json:"write_amplification"`
	FlashReads         int64       `json:"flash_reads"`
	ReadRetries        int64       `json:"read_retries"`
	UncorrectableReads int64       `json:"uncorrectable_reads"`
	// MapHits and MapMisses count lookups, on a drive that caches its map.
	MapHits   int64 `json:"map_hits,omitempty"`
	MapMisses int64 `json:"map_misses,omitempty"`

	Superblocks        int64   `json:"superblocks"`
	RetiredSuperblocks int64   `json:"retired_superblocks"`
	RetiredBlocks      int64   `json:"retired_blocks"`
	EraseCount         Spread  `json:"erase_count"`
	EraseCounts        []int64 `json:"erase_counts,omitempty"`
	WearHistogram      []Bin   `json:"wear_histogram,omitempty"`
	// PercentageUsed is the mean erase count against the rated endurance.
	PercentageUsed float64 `json:"percentage_used"`
	// PredictedErases is the part of all erase counts that aging predicted and did
	// not simulate. PredictedWear is its share of them, from 0 to 1.
	PredictedErases int64   `json:"predicted_erases"`
	PredictedWear   float64 `json:"predicted_wear"`

	// RemapLogBytes is what the drive's NVRAM holds of its remaps.
	RemappedBytes int64    `json:"remapped_bytes,omitempty"`
	RemapLogBytes int64    `json:"remap_log_bytes,omitempty"`
	Variant       *Variant `json:"variant,omitempty"`
	Volume        *Volume  `json:"volume,omitempty"`
	Memory        *Memory  `json:"memory,omitempty"`

	// Faults lists the injected faults, in the words of `ctl fault`.
	Faults []string `json:"faults,omitempty"`

	// Lateness and Serving are there while the drive is served.
	Lateness *Latency `json:"lateness_us,omitempty"`
	Serving  *Serving `json:"serving,omitempty"`

	// An array has Array and Members, and each of those has Member.
	Array   *Array      `json:"array,omitempty"`
	Members []Stat      `json:"members,omitempty"`
	Member  *Membership `json:"member,omitempty"`
}

// WriteCauses splits the bytes written to flash by why they were written.
type WriteCauses struct {
	Host      int64 `json:"host"`
	GC        int64 `json:"gc"`
	Levelling int64 `json:"levelling"`
	Refresh   int64 `json:"refresh"`
	// Metadata is the drive's own records, and padding of part-filled pages.
	Metadata int64 `json:"metadata"`
}

// Spread is the least, the mean and the greatest of some counts.
type Spread struct {
	Min  int64   `json:"min"`
	Mean float64 `json:"mean"`
	Max  int64   `json:"max"`
}

// A Bin counts the superblocks whose erase count lies in From to To, inclusive.
type Bin struct {
	From        int64 `json:"from"`
	To          int64 `json:"to"`
	Superblocks int64 `json:"superblocks"`
}

// Serving describes a running server. Its totals count clients' requests since
// it started, so two samples give rates.
type Serving struct {
	URI    string `json:"uri"`
	Device string `json:"device,omitempty"`
	// Timing is "model" or "off".
	Timing   string  `json:"timing"`
	Slowdown float64 `json:"slowdown"`
	// Seconds is the wall time since the server started.
	Seconds float64 `json:"seconds"`
	// BusySeconds is the wall time with at least one request in flight.
	BusySeconds float64 `json:"busy_seconds"`
	Read        Totals  `json:"read"`
	Write       Totals  `json:"write"`
	Replies     int64   `json:"replies"`
	// LateSeconds is the sum of all replies' lateness, in wall time.
	// SyncSeconds is the part of it spent waiting for the host's disk.
	LateSeconds float64 `json:"late_seconds"`
	SyncSeconds float64 `json:"sync_seconds"`
}

// Totals counts completed requests.
type Totals struct {
	IOs   int64 `json:"ios"`
	Bytes int64 `json:"bytes"`
	// Seconds is the sum of their modelled latencies, on the drive's clock.
	// Multiply by the slowdown for wall time.
	Seconds float64 `json:"seconds"`
}
