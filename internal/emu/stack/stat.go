package stack

import (
	"cmp"
	"slices"

	"flashemu/cvss"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// Stat gives the stack's state and counters, with each superblock's erase count
// if asked.
func (s *Stack) Stat(eraseCounts bool) (stat result.Stat) {
	for _, l := range s.layers {
		l.addStat(&stat, eraseCounts)
	}
	stat.Faults = s.Faults.InForce(nil)
	stat.Kind, stat.Version = result.KindStat, result.StatVersion
	stat.Power = s.power.stat(s.Protected())
	stat.Derive()
	return stat
}

// ReadOnly reports whether the stack is worn out, and no trim could revive it.
func (s *Stack) ReadOnly() bool {
	stat := s.Stat(false)
	return stat.State == result.WornOut && (stat.Variant == nil || stat.Variant.WriteLimitBytes == 0)
}

// A Sample is the little of a stack's state that is cheap enough to watch.
type Sample struct {
	// The host's reads, and how many of their bytes had never been written.
	Reads, BytesRead, UnwrittenBytesRead int64
	// MemberFailures says why each member of an array is out of use, or "".
	MemberFailures []string
	// Refused counts the requests that a fault has failed at once.
	Refused int64
}

// Sample takes a sample.
func (s *Stack) Sample() (sample Sample) {
	for _, d := range s.Drives {
		counts := d.Counts()
		sample.Reads += counts.HostReads
		sample.BytesRead += counts.HostBytesRead
		sample.UnwrittenBytesRead += counts.UnwrittenBytesRead
	}
	sample.Refused = s.Faults.Refused()
	for _, l := range s.layers {
		l.addSample(&sample)
	}
	return sample
}

func driveStat(d *image.Drive, eraseCounts bool) result.Stat {
	c, in := d.Config(), d.Stats()
	stat := result.Stat{
		Kind: result.KindStat, Version: result.StatVersion,
		Profile: d.Profile.Name, State: result.Healthy,
		SizeBytes: d.Size(), CapacityBytes: in.Capacity, MappedBytes: in.Mapped,

		FlashBytesByCause: result.WriteCauses(in.FlashBytes), RemapLogBytes: in.RemapLogBytes,
		Superblocks: int64(len(in.EraseCounts)), RetiredSuperblocks: in.Retired,
		RetiredBlocks: in.Retired * int64(c.Flash.Geometry.Dies()*c.Flash.Geometry.PlanesPerDie),
	}
	result.CopyCounters(&stat, in.Counts)
	if in.WornOut {
		stat.State = result.WornOut
	}
	addVariance(&stat, c, in.Variance)
	if stat.Variant != nil {
		stat.Variant.NextCapacityBytes = private.Of(d).NextCapacity()
	}
	stat.Derive()
	stat.EraseCount, stat.WearHistogram = wearOf(in.EraseCounts)
	addPredicted(&stat, in.PredictedErases)
	stat.PercentageUsed = 100 * stat.EraseCount.Mean / float64(c.Wear.Endurance)
	if eraseCounts {
		stat.EraseCounts = in.EraseCounts
	}
	return stat
}

// wearOf sums up erase counts, in bins of one width.
func wearOf(counts []int64) (result.Spread, []result.Bin) {
	const mostBins = 10
	spread := result.Spread{Min: slices.Min(counts), Max: slices.Max(counts)}
	width := (spread.Max-spread.Min)/mostBins + 1
	bins := make([]result.Bin, (spread.Max-spread.Min)/width+1)
	for i := range bins {
		bins[i].From = spread.Min + int64(i)*width
		bins[i].To = bins[i].From + width - 1
	}
	var sum int64
	for _, n := range counts {
		sum += n
		bins[(n-spread.Min)/width].Superblocks++
	}
	spread.Mean = float64(sum) / float64(len(counts))
	return spread, bins
}

// addPredicted adds to the predicted erases of a stat that has its erase counts.
func addPredicted(stat *result.Stat, erases int64) {
	if stat.PredictedErases += erases; stat.PredictedErases > 0 {
		stat.PredictedWear = float64(stat.PredictedErases) / (stat.EraseCount.Mean * float64(stat.Superblocks))
	}
}

// addVariance completes the stat of a capacity-variant drive.
func addVariance(stat *result.Stat, c ftl.Config, v *ftl.Variance) {
	p, ok := c.Policy.(cvss.Policy)
	if !ok {
		return
	}
	stat.Variant = &result.Variant{
		InUseBytes: v.InUse, WriteLimitBytes: v.WriteLimit, PhysicalBytes: v.Physical,
		MappingUnitBytes: cmp.Or(c.MappingUnit, c.Flash.Geometry.PageSize),
		YoungSuperblocks: v.Young, MiddleAgedSuperblocks: v.MiddleAged,
		RetireRBER: p.RetireRBER, ShrinkFailed: p.ShrinkFailed, DegradedBecause: v.Degraded,
	}
	if p.RetryLimit != cvss.NoRetryLimit {
		stat.Variant.RetryLimit = &p.RetryLimit
	}
	if v.Degraded != "" && stat.State == result.Healthy {
		stat.State = result.Degraded
	}
}
