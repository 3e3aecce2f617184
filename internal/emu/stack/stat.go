package stack

import (
	"slices"

	"flashemu/internal/base/private"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// Stat gives the stack's state and counters, with each superblock's erase count
// if asked.
func (s *Stack) Stat(eraseCounts bool) result.Stat {
	if s.array != nil {
		return s.arrayStat(eraseCounts)
	}
	return s.withMemory(s.addVolume(driveStat(s.Drives[0], eraseCounts)))
}

func driveStat(d *image.Drive, eraseCounts bool) result.Stat {
	c, in := d.Config(), d.Stats()
	stat := result.Stat{
		Kind: result.KindStat, Version: result.StatVersion,
		Profile: d.Profile.Name, State: result.Healthy,
		SizeBytes: d.Size(), CapacityBytes: in.Capacity, MappedBytes: in.Mapped,

		HostReads: in.HostReads, HostWrites: in.HostWrites,
		HostBytesRead: in.HostBytesRead, HostBytesWritten: in.HostBytesWritten,
		HostBytesTrimmed: in.HostBytesTrimmed, Flushes: in.Flushes,
		UnwrittenBytesRead: in.UnwrittenBytesRead,
		RemappedBytes:      in.RemappedBytes, RemapLogBytes: in.RemapLogBytes,

		FlashBytesByCause: result.WriteCauses(in.FlashBytes),
		FlashReads:        in.FlashReads, ReadRetries: in.ReadRetries, UncorrectableReads: in.UncorrectableReads,
		MapHits: in.MapHits, MapMisses: in.MapMisses,

		Superblocks: int64(len(in.EraseCounts)), RetiredSuperblocks: in.Retired,
		RetiredBlocks: in.Retired * int64(c.Flash.Geometry.Dies()*c.Flash.Geometry.PlanesPerDie),
		Faults:        describeFaults(d.Faults(), in.RetentionDays),
	}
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
