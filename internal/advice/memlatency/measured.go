package memlatency

import (
	"fmt"
	"slices"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// WithRuns gives the system with the SSD's limits from a measurement: the peak
// IOPS of the runs that pass filter, whose size becomes the size of an I/O, and
// the highest bandwidth of any run on that drive.
func (s System) WithRuns(runs []result.Run, filter resultfile.Filter) (System, error) {
	peak, err := resultfile.FindPeak(runs, filter)
	if err != nil {
		return s, usage.Wrap(err)
	}
	if size := resultfile.BlockSize(peak.Run); size > 0 {
		s.IOSize = size
	}
	s.SSDIOPS = resultfile.IOPS(peak.Run)
	s.SSDBandwidth = s.SSDIOPS * float64(s.IOSize)
	for _, run := range runs {
		if run.Target == peak.Run.Target {
			s.SSDBandwidth = max(s.SSDBandwidth, run.Read.BytesPerSecond+run.Write.BytesPerSecond)
		}
	}
	s.SSDSource = fmt.Sprintf("measured, %s", resultfile.Describe(peak.Run))
	s.Warnings, s.Notes = slices.Concat(s.Warnings, peak.Warnings), slices.Concat(s.Notes, peak.Notes)
	return s, nil
}
