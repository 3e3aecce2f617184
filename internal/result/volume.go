package result

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// Volume is the part of a Stat that only a drive with an elastic volume has. The
// Stat's SizeBytes is then the volume's.
type Volume struct {
	// DriveBytes is the size of the drive beneath.
	DriveBytes   int64 `json:"drive_bytes"`
	SegmentBytes int64 `json:"segment_bytes"`
	// PlacedBytes adds up the segments that have a place on the drive.
	PlacedBytes int64 `json:"placed_bytes"`
}

// writeText prints nothing for a nil v.
func (v *Volume) writeText(w io.Writer) {
	if v != nil {
		fmt.Fprintf(w, "elastic volume\ton a drive of %s, in segments of %s\n", units.Size(v.DriveBytes), units.Size(v.SegmentBytes))
	}
}
