package resultfile

import "flashemu/internal/result"

// fioSampleMS is fio's default iopsavgtime.
const fioSampleMS = 500

// scatter tells how much fio's IOPS varied over time, or gives nil if it took
// too few samples. It takes the job that varied most, and counts intervals by
// the run's length, as a group's report adds up the samples of its jobs.
func (g fioGroup) scatter() *result.Scatter {
	var worst *result.Scatter
	for _, job := range g {
		side := job.Read
		if job.Write.IOs > side.IOs {
			side = job.Write
		}
		intervals := min(float64(side.Samples), side.RuntimeMS/fioSampleMS)
		deviation := side.Deviation / side.MeanIOPS
		if intervals >= 2 && deviation >= 0 && deviation < maxFigure && (worst == nil || deviation > worst.Deviation) {
			worst = &result.Scatter{Intervals: int64(intervals), Deviation: deviation}
		}
	}
	return worst
}
