package manage

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

const (
	kindStep    = "manage"
	stepVersion = 1
)

// A Step is what one pass found and did.
type Step struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	// Mount, FileSystem and Way are empty, and LimitBytes 0, while nothing is mounted.
	Mount      string `json:"mount"`
	FileSystem string `json:"file_system"`
	Way        string `json:"way"`
	// The capacities are the drive's when the pass began.
	CapacityBytes     int64 `json:"capacity_bytes"`
	NextCapacityBytes int64 `json:"next_capacity_bytes"`
	// LimitBytes is the most flash that the file system can take into use now, and
	// OtherBytes is what the rest of the drive takes.
	LimitBytes int64 `json:"limit_bytes"`
	OtherBytes int64 `json:"other_bytes"`
	// BalloonBytes is the balloon's size, of which FragmentBytes frees no flash.
	BalloonBytes  int64 `json:"balloon_bytes"`
	FragmentBytes int64 `json:"fragment_bytes"`
	// DriveBytes is the size of the drive, beneath its elastic volume if it has one.
	DriveBytes int64 `json:"drive_bytes"`
	// ShrunkBytes and RemappedBytes are this pass's, and Seconds its wall time.
	ShrunkBytes   int64   `json:"shrunk_bytes"`
	RemappedBytes int64   `json:"remapped_bytes"`
	Seconds       float64 `json:"seconds"`
	// State is the drive's, after the pass.
	State   string `json:"state"`
	Failure string `json:"failure,omitempty"`
}

func (s Step) differs(last Step) bool {
	return s.ShrunkBytes > 0 || s.LimitBytes != last.LimitBytes || s.DriveBytes != last.DriveBytes ||
		s.Mount != last.Mount || s.State != last.State || (s.Failure == "") != (last.Failure == "")
}

// WriteText prints one line for people, without the Failure.
func (s Step) WriteText(w io.Writer) {
	if s.LimitBytes == 0 {
		return
	}
	did := "is limited to"
	if s.ShrunkBytes > 0 {
		did = fmt.Sprintf("shrank by %s to", units.Size(s.ShrunkBytes))
	}
	fmt.Fprintf(w, "%s (%s, %s) %s %s; the flash can hold %s", s.Mount, s.FileSystem, s.Way, did, units.Size(s.LimitBytes), units.Size(s.CapacityBytes))
	if s.NextCapacityBytes < s.CapacityBytes {
		fmt.Fprintf(w, ", and soon %s", units.Size(s.NextCapacityBytes))
	}
	if s.OtherBytes > 0 {
		fmt.Fprintf(w, "; the rest of the drive takes %s", units.Size(s.OtherBytes))
	}
	if s.RemappedBytes > 0 {
		fmt.Fprintf(w, "; remapped %s", units.Size(s.RemappedBytes))
	}
	fmt.Fprintf(w, "; the drive is %s\n", s.State)
}
