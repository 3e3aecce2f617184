package stack

import (
	"fmt"

	"flashemu/internal/emu/image"
	"flashemu/internal/result"
	"flashemu/raid"
)

func (a *array) name() string {
	shape := a.Status().Shape
	return fmt.Sprintf("raid%d-%s", shape.Level, shape.Layout)
}

// workDone is what drives add to their array's counters. The array keeps that of
// a drive that is replaced, or its write amplification would fall.
type workDone struct {
	// AgedBytes went to the drives directly, and count as the host's.
	AgedBytes          int64              `json:"aged_bytes"`
	Flash              result.WriteCauses `json:"flash_bytes_by_cause"`
	FlashReads         int64              `json:"flash_reads"`
	ReadRetries        int64              `json:"read_retries"`
	UncorrectableReads int64              `json:"uncorrectable_reads"`
}

func (w workDone) plus(d *image.Drive) workDone {
	in := d.Stats()
	w.AgedBytes += in.AgedBytes
	w.Flash.Host += in.FlashBytes.Host
	w.Flash.GC += in.FlashBytes.GC
	w.Flash.Levelling += in.FlashBytes.Levelling
	w.Flash.Refresh += in.FlashBytes.Refresh
	w.Flash.Metadata += in.FlashBytes.Metadata
	w.FlashReads += in.FlashReads
	w.ReadRetries += in.ReadRetries
	w.UncorrectableReads += in.UncorrectableReads
	return w
}

// arrayStat has the host's counters of the array, and the flash's summed over the
// members. Its write amplification therefore includes parity and migration.
func (s *Stack) arrayStat(eraseCounts bool) result.Stat {
	in := s.array.Status()
	stat := result.Stat{
		Kind: result.KindStat, Version: result.StatVersion, Profile: s.array.name(), State: result.Healthy,
		SizeBytes: s.Top.Size(), CapacityBytes: s.Top.Size(),
		HostReads: in.Reads, HostWrites: in.Writes, Flushes: in.Flushes,
		HostBytesRead: in.BytesRead, HostBytesWritten: in.BytesWritten, HostBytesTrimmed: in.BytesTrimmed,
		Array: &result.Array{
			Level: in.Level, Width: in.Width, ChunkBytes: in.Chunk, Layout: string(in.Layout),
			Segments: in.Segments, MovedChunks: in.MovedChunks,
			FullStripeWrites: in.FullStripeWrites, ModifyWrites: in.ModifyWrites, ReconstructWrites: in.ReconstructWrites,
			MergedWrites: in.MergedWrites, DegradedReads: in.DegradedReads, ReadsAround: in.ReadsAround,
			ReadErrors: in.ReadErrors, Replayed: in.Replayed,
			Promotions: in.Promotions, Demotions: in.Demotions, MovedAlong: in.MovedAlong,
			Scrub: (*result.Scrub)(in.Scrub),
		},
	}
	var counts []int64
	var mapped, used float64
	writable, work := false, s.array.replaced
	for i, d := range s.Drives {
		m := driveStat(d, true)
		if counts = append(counts, m.EraseCounts...); !eraseCounts {
			m.EraseCounts = nil
		}
		place(&m, i, in.Members[i])
		addBlocks(&stat, &m)
		work = work.plus(d)
		if m.Member.Failure == "" {
			mapped += float64(min(m.MappedBytes, m.Member.UsedBytes))
			used += float64(m.Member.UsedBytes)
			writable = writable || m.State != result.WornOut
		}
		if m.State != result.Healthy {
			stat.State = result.Degraded
		}
		stat.Members = append(stat.Members, m)
	}
	stat.HostBytesWritten += work.AgedBytes
	stat.FlashBytesByCause, stat.FlashReads = work.Flash, work.FlashReads
	stat.ReadRetries, stat.UncorrectableReads = work.ReadRetries, work.UncorrectableReads
	if used > 0 {
		stat.MappedBytes = int64(float64(stat.SizeBytes) * (mapped / used))
	}
	switch {
	case in.Broken:
		stat.State = result.Failed
	case in.ReadOnly || !writable:
		stat.State = result.WornOut
	}
	stat.Derive()
	if stat.EraseCount, stat.WearHistogram = wearOf(counts); eraseCounts {
		stat.EraseCounts = counts
	}
	for _, m := range stat.Members {
		addPredicted(&stat, m.PredictedErases)
	}
	return stat
}

// place adds to a drive's stat how it stands in the array.
func place(stat *result.Stat, i int, in raid.MemberStatus) {
	stat.Member = membership(i, in)
	switch {
	case stat.State == result.WornOut:
	case in.Failure != "":
		stat.State = result.Failed
	case in.Rebuilding || in.LostChunks > 0:
		stat.State = result.Degraded
	}
}

func membership(i int, in raid.MemberStatus) *result.Membership {
	m := &result.Membership{
		Index: i, UsedBytes: in.UsedBytes, Failure: in.Failure, Stalled: in.Stalled,
		LostChunks: in.LostChunks, Slowness: in.Slowness, Fast: in.Fast,
	}
	if in.Rebuilding {
		m.Rebuilt = new(float64(in.RebuiltBytes) / float64(max(in.UsedBytes, 1)))
	}
	return m
}

func addBlocks(sum, m *result.Stat) {
	sum.Superblocks += m.Superblocks
	sum.RetiredSuperblocks += m.RetiredSuperblocks
	sum.RetiredBlocks += m.RetiredBlocks
	sum.PercentageUsed = max(sum.PercentageUsed, m.PercentageUsed)
}

// Troubles has a line for each member of an array that is not in full use.
func (s *Stack) Troubles() (lines []string) {
	if s.array == nil {
		return nil
	}
	status := s.array.Status()
	for i, in := range status.Members {
		if trouble := membership(i, in).Trouble(); trouble != "" {
			lines = append(lines, fmt.Sprintf("member %d %s", i, trouble))
		}
	}
	if status.Broken {
		lines = append(lines, "more members are out than parity covers, so part of the volume gives I/O errors")
	}
	return lines
}

// Failures says why each member of an array is out of use, or "". It is nil for
// one drive.
func (s *Stack) Failures() (failures []string) {
	if s.array != nil {
		for _, m := range s.array.Status().Members {
			failures = append(failures, m.Failure)
		}
	}
	return failures
}

// Reads counts the host's reads, their bytes, and how many of those had never
// been written. An array's members also read for parity and for rebuilds, so it
// takes their share of unwritten bytes since the last call to be the host's.
func (s *Stack) Reads() (reads, bytes, unwritten int64) {
	for _, d := range s.Drives {
		counts := d.Counts()
		reads += counts.HostReads
		bytes += counts.HostBytesRead
		unwritten += counts.UnwrittenBytesRead
	}
	if s.array == nil {
		return reads, bytes, unwritten
	}
	host, last := s.array.Status(), &s.array.lastReads
	if bytes > last.members {
		share := float64(unwritten-last.membersUnwritten) / float64(bytes-last.members)
		last.hostUnwritten += int64(min(max(share, 0), 1) * float64(host.BytesRead-last.host))
	}
	last.members, last.membersUnwritten, last.host = bytes, unwritten, host.BytesRead
	return host.Reads, host.BytesRead, last.hostUnwritten
}
