package result

// KindSweep is the kind of a Sweep.
const KindSweep = "sweep"

// SweepVersion is the version of the Sweep format.
const SweepVersion = 1

// A Sweep is a series of Runs that differ in their load or their drive.
type Sweep struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Runs    []Run  `json:"runs"`
}

// NewSweep gives the Sweep of runs.
func NewSweep(runs []Run) Sweep { return Sweep{Kind: KindSweep, Version: SweepVersion, Runs: runs} }
