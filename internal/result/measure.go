package result

// What can set the rate of a measurement.
const (
	// LimitDrive is an emulator's model of flash.
	LimitDrive = "drive"
	// LimitTarget is whatever lies behind a target that cannot be seen into.
	LimitTarget = "target"
	// LimitClient is the measuring program itself.
	LimitClient = "client"
	// LimitTransport is the way between the client and an emulator.
	LimitTransport = "transport"
	// LimitLateness is an emulator that replies later than its model says.
	LimitLateness = "lateness"
	// LimitTrace is a trace replayed at its own times.
	LimitTrace = "trace"
)

// RWCuckoo is the Load.RW of a Run whose requests came from a cuckoo table.
const RWCuckoo = "cuckoo"

// Emulator describes the emulator behind a measurement.
type Emulator struct {
	// Timing is "model" or "off".
	Timing string `json:"timing"`
	// Slowdown has been taken out of every figure of the Run.
	Slowdown float64 `json:"slowdown"`
	// Inside is there if its control socket could be reached.
	Inside *Inside `json:"inside,omitempty"`
}

// Inside is an emulator's own account of a measurement's counted requests.
type Inside struct {
	// ModelledUS is their mean latency by the model alone. It is 0 if the
	// emulator's requests were not the client's, one for one.
	ModelledUS float64 `json:"modelled_latency_us"`
	// LatenessUS is how much later than that the mean reply left.
	LatenessUS         float64 `json:"lateness_us"`
	RetriesPerRead     float64 `json:"retries_per_read"`
	WriteAmplification float64 `json:"write_amplification"`
	// MeanEraseCount is the drive's age at the end.
	MeanEraseCount float64 `json:"mean_erase_count"`
}

// A Sample is the reads and writes that completed in one interval of a Run.
type Sample struct {
	Seconds float64 `json:"seconds"`
	IOs     int64   `json:"ios"`
	MeanUS  float64 `json:"mean_us"`
	// P99US is good to about 3%.
	P99US float64 `json:"p99_us"`
}

// Scatter is how much a Run's IOPS varied between its intervals.
type Scatter struct {
	Intervals int64 `json:"intervals"`
	// Deviation is their standard deviation, as a fraction of their mean.
	Deviation float64 `json:"deviation"`
}

// Cuckoo is what a cuckoo table did. The counts leave out filling and checking it.
type Cuckoo struct {
	Buckets        int64  `json:"buckets"`
	ItemsPerBucket int64  `json:"items_per_bucket"`
	ItemBytes      int64  `json:"item_bytes"`
	LogBytes       int64  `json:"log_bytes"`
	Placement      string `json:"placement"`
	// LoadFactor is that after the fill, and FinalLoadFactor that at the end.
	LoadFactor      float64 `json:"load_factor"`
	FinalLoadFactor float64 `json:"final_load_factor"`
	// Keys were put and LostKeys are those of them that the closing scan missed.
	// WrongValues counts every Get or scanned item that was not as last put.
	Keys        int64 `json:"keys"`
	LostKeys    int64 `json:"lost_keys"`
	WrongValues int64 `json:"wrong_values"`

	OpsPerSecond float64 `json:"ops_per_second"`
	Gets         int64   `json:"gets"`
	// LogHits are the Gets that the log answered from memory.
	LogHits int64 `json:"log_hits"`
	// Puts includes Inserts, which are of new keys and caused Moves.
	Puts    int64 `json:"puts"`
	Inserts int64 `json:"inserts"`
	Moves   int64 `json:"moves"`
	Commits int64 `json:"commits"`
	// ReadsPerLookup is over the Gets that went to the drive. The others count
	// blocks too, and a Put's writes include those of the log.
	ReadsPerLookup  float64 `json:"reads_per_lookup"`
	ReadsPerPut     float64 `json:"reads_per_put"`
	WritesPerPut    float64 `json:"writes_per_put"`
	LogWritesPerPut float64 `json:"log_writes_per_put"`
	IOsPerOp        float64 `json:"ios_per_op"`
	GetLatency      Latency `json:"get_latency_us"`
	PutLatency      Latency `json:"put_latency_us"`
}
