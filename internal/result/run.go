// Package result defines the JSON that the two programs write and read back: a
// Run of a load, and the Stat of a drive. Keys are a promise to users: add to
// them, and never rename or remove one.
package result

// RunVersion is the version of the Run format.
const RunVersion = 1

// The kinds of Run.
const (
	KindSim     = "sim"
	KindMeasure = "measure"
)

// A Run is what one load did on one target, simulated or measured.
type Run struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	// Target is the profile, image, URI or device that took the load.
	Target string `json:"target"`
	Load   Load   `json:"load"`
	// Seconds is how long the counted requests took, on the drive's clock.
	Seconds float64 `json:"seconds"`
	Read    Side    `json:"read"`
	Write   Side    `json:"write"`
	// Trim and Flush are there when a trace or a job has any.
	Trim  *Side `json:"trim,omitempty"`
	Flush *Side `json:"flush,omitempty"`
	// Errors counts failed requests, which Read and Write leave out.
	Errors int64 `json:"errors"`
	// Jobs is there for a simulation of a job file, or of several jobs. The figures
	// above are their totals, over the time in which any was being counted.
	Jobs []Job `json:"jobs,omitempty"`
	// Drive, of a simulation, has counters that cover the counted requests only.
	Drive *Stat `json:"drive,omitempty"`
	// Memory is there when a simulated drive has a DRAM cache.
	Memory *MemoryComparison `json:"memory,omitempty"`
	// Limit, of a measurement, names what set its rate.
	Limit string `json:"limit,omitempty"`
	// Emulator is there when the measured target was one.
	Emulator *Emulator `json:"emulator,omitempty"`
	// Cuckoo is there when the load was a cuckoo table.
	Cuckoo *Cuckoo `json:"cuckoo,omitempty"`
	// Samples splits a measurement into intervals. fio tells only their Scatter.
	Samples []Sample `json:"samples,omitempty"`
	Scatter *Scatter `json:"scatter,omitempty"`
	// Warnings says why the figures may not mean what they seem to.
	Warnings []string `json:"warnings,omitempty"`
	Origin   Origin   `json:"-"`
}

// Load records the load of a Run, in fio's words. ReadMix is a percentage and
// Footprint a fraction. A trace replayed at its own times has no Depth.
type Load struct {
	RW        string  `json:"rw,omitempty"`
	BlockSize int64   `json:"bs,omitempty"`
	Depth     int     `json:"iodepth,omitempty"`
	ReadMix   float64 `json:"rwmixread"`
	Dist      string  `json:"dist,omitempty"`
	Footprint float64 `json:"footprint,omitempty"`
	Trace     string  `json:"trace,omitempty"`
	Seed      uint64  `json:"seed"`

	TraceFormat string `json:"trace_format,omitempty"`
	// TraceVolume lists the volumes that were picked, with spaces between.
	TraceVolume string `json:"trace_volume,omitempty"`

	TraceTimeUnit string  `json:"trace_time_unit,omitempty"`
	TraceSpeed    float64 `json:"trace_speed,omitempty"`
	TraceLoops    int64   `json:"trace_loops,omitempty"`

	// Job is a fio job file. The fields above are then those that all its jobs share.
	Job string `json:"job,omitempty"`
	// NumJobs is how many like jobs ran side by side. Depth is of them all.
	NumJobs int `json:"numjobs,omitempty"`
	// Offset is where on the drive a job's Footprint starts, in bytes.
	Offset int64 `json:"offset,omitempty"`
	// SequentialPercent of a random job's requests follow the one before.
	SequentialPercent float64 `json:"sequential_percent,omitempty"`
	// Synced says that a job waits for its writes to be durable: each by sync, or at
	// least once in SyncedWrites by a flush.
	Synced bool `json:"synced,omitempty"`
}

// SyncedWrites is the most writes between flushes at which a Load counts as Synced.
const SyncedWrites = 1024

// SequentialPercent is the share of a random job's requests that do not seek, given
// fio's percentage_random and the N of rw=PATTERN:N.
func SequentialPercent(randomPercent, run int64) float64 {
	return 100 - float64(min(randomPercent, 100))/float64(max(run, 1))
}

// JobsInTurnWarning is among the Warnings of a Run whose Jobs did not run side by side.
const JobsInTurnWarning = "the jobs did not all run at the same time, so the totals are means over the whole run; each job's own figures are over its time"

// A Job is one job's part of a Run, or that of all its clones under group_reporting.
type Job struct {
	Name string `json:"name"`
	Load Load   `json:"load"`
	// StartSeconds is when its counting began, from the run's, and Seconds how long it went on.
	StartSeconds float64 `json:"start_seconds"`
	Seconds      float64 `json:"seconds"`
	Read         Side    `json:"read"`
	Write        Side    `json:"write"`
	Trim         *Side   `json:"trim,omitempty"`
	Flush        *Side   `json:"flush,omitempty"`
	Errors       int64   `json:"errors"`
}

// Side is the reads or the writes of a Run, counted as they were given, before
// any splitting or alignment.
type Side struct {
	IOs            int64   `json:"ios"`
	Bytes          int64   `json:"bytes"`
	IOPS           float64 `json:"iops"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	Latency        Latency `json:"latency_us"`
}

// Latency sums up a distribution of times, in microseconds. In a Run that was read
// from fio's output, a figure that fio did not record is 0.
type Latency struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99_9"`
	Max  float64 `json:"max"`
}
