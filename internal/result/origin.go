package result

// Origin is what a file that was read tells of a Run beyond its Load. It is never
// written.
type Origin struct {
	// File is set when the runs came from several.
	File string
	// Job, Jobs and Engine are the name of fio's first job, their number if it is
	// known, and their I/O engine.
	Job    string
	Jobs   int
	Engine string
	// Beside names the other loads that the drive served at the same time.
	Beside string
	// Partial marks a load that was throttled, or had only a share of the drive.
	Partial bool
	// Verify marks the reads with which fio checked its writes.
	Verify bool
	// MeanSize marks requests of several sizes, of which Load.BlockSize is the mean.
	MeanSize bool
}
