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

	// A field with a counter tag is a row of [Counters]; see [Counter] for the tags.
	HostReads        int64 `json:"host_reads" counter:"host" help:"Read commands since the drive was new."`
	HostWrites       int64 `json:"host_writes" counter:"host" help:"Write commands since the drive was new, by aging too."`
	HostBytesRead    int64 `json:"host_bytes_read" counter:"host" metric:"host_read_bytes" help:"Bytes read since the drive was new."`
	HostBytesWritten int64 `json:"host_bytes_written" counter:"host" metric:"host_written_bytes" help:"Bytes written since the drive was new, by aging too."`
	HostBytesTrimmed int64 `json:"host_bytes_trimmed" counter:"host" metric:"host_trimmed_bytes" help:"Bytes trimmed since the drive was new."`
	Flushes          int64 `json:"flushes" counter:"host" help:"Flush commands since the drive was new."`
	// UnsafeShutdowns, of an array, is the most of any member's.
	UnsafeShutdowns int64 `json:"unsafe_shutdowns" counter:"host" help:"Power cuts since the drive was new."`

	UnwrittenBytesRead int64 `json:"unwritten_bytes_read" counter:"flash" metric:"unwritten_read_bytes" help:"Bytes read that were never written, and so touched no flash."`

	FlashBytesWritten  int64       `json:"flash_bytes_written"`
	FlashBytesByCause  WriteCauses `json:"flash_bytes_by_cause"`
	WriteAmplification float64     `json:"write_amplification"`
	FlashReads         int64       `json:"flash_reads" counter:"flash" help:"Pages read, for the host or not."`
	ReadRetries        int64       `json:"read_retries" counter:"flash" help:"Page reads repeated because of errors."`
	UncorrectableReads int64       `json:"uncorrectable_reads" counter:"flash" help:"Requests that failed as a page could not be corrected."`
	MapHits            int64       `json:"map_hits,omitempty" counter:"flash" help:"Lookups that found their part of a cached L2P map."`
	MapMisses          int64       `json:"map_misses,omitempty" counter:"flash" help:"Lookups that did not find their part of a cached L2P map."`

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
	RemappedBytes int64    `json:"remapped_bytes,omitempty" counter:"flash" help:"Bytes moved by REMAP."`
	RemapLogBytes int64    `json:"remap_log_bytes,omitempty"`
	Variant       *Variant `json:"variant,omitempty"`
	Volume        *Volume  `json:"volume,omitempty"`
	Memory        *Memory  `json:"memory,omitempty"`

	// Faults lists the injected faults, in the words of `ctl fault`.
	Faults []string `json:"faults,omitempty"`

	Power *Power `json:"power,omitempty"`

	// Lateness and Serving are there while the drive is served.
	Lateness *Latency `json:"lateness_us,omitempty"`
	Serving  *Serving `json:"serving,omitempty"`
	// TimingError is Serving's since the server started, unless timing is off.
	TimingError *float64 `json:"timing_error,omitempty"`

	// An array has Array and Members, and each of those has Member.
	Array   *Array      `json:"array,omitempty"`
	Members []Stat      `json:"members,omitempty"`
	Member  *Membership `json:"member,omitempty"`
}

// WriteCauses splits the bytes written to flash by why they were written.
type WriteCauses struct {
	Host      int64 `json:"host" counter:"flash" metric:"flash_written_bytes,cause=host" column:"flash_bytes_host" help:"Bytes programmed, by cause."`
	GC        int64 `json:"gc" counter:"flash" metric:"flash_written_bytes,cause=gc" column:"flash_bytes_gc"`
	Levelling int64 `json:"levelling" counter:"flash" metric:"flash_written_bytes,cause=levelling" column:"flash_bytes_levelling"`
	Refresh   int64 `json:"refresh" counter:"flash" metric:"flash_written_bytes,cause=refresh" column:"flash_bytes_refresh"`
	// Metadata is the drive's own records, and padding of part-filled pages.
	Metadata int64 `json:"metadata" counter:"flash" metric:"flash_written_bytes,cause=metadata" column:"flash_bytes_metadata"`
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
	// VhostUser is the path of that socket, if there is one.
	VhostUser string `json:"vhost_user,omitempty"`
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
	// SyncSeconds is the part of it that flushes waited for the host's disk.
	LateSeconds float64 `json:"late_seconds"`
	SyncSeconds float64 `json:"sync_seconds"`
	// DiskSeconds is the part of it that reads, writes and trims waited for that disk.
	DiskSeconds float64 `json:"disk_seconds"`
	// Compensate is "auto", "off" or a duration. LeadSeconds is the sum of how long
	// before they were read requests were dated.
	Compensate  string  `json:"compensate"`
	LeadSeconds float64 `json:"lead_seconds"`
	// ModelSeconds is the sum of all replies' modelled latency, in wall time, and
	// ClientSeconds that of the latency that their clients are estimated to have seen.
	ModelSeconds  float64 `json:"model_seconds"`
	ClientSeconds float64 `json:"client_seconds"`
}

// Totals counts completed requests.
type Totals struct {
	IOs   int64 `json:"ios"`
	Bytes int64 `json:"bytes"`
	// Seconds is the sum of their modelled latencies, on the drive's clock.
	// Multiply by the slowdown for wall time.
	Seconds float64 `json:"seconds"`
	// Latency is their distribution, on that clock too.
	Latency Latency `json:"latency_us,omitzero"`
}
