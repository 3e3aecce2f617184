package raid

import "flashemu/device"

// Counters count an array's work since it was made. In an image, after a kill,
// they go on from the last save.
type Counters struct {
	// The host's requests, as given.
	Reads        int64 `json:"reads"`
	Writes       int64 `json:"writes"`
	Flushes      int64 `json:"flushes"`
	BytesRead    int64 `json:"bytes_read"`
	BytesWritten int64 `json:"bytes_written"`
	BytesTrimmed int64 `json:"bytes_trimmed"`

	// Writes to a stripe, by how their parity was computed.
	FullStripeWrites  int64 `json:"full_stripe_writes"`
	ModifyWrites      int64 `json:"read_modify_writes"`
	ReconstructWrites int64 `json:"reconstruct_writes"`
	// MergedWrites joined a waiting write of the same bytes.
	MergedWrites int64 `json:"merged_writes"`

	// Reads rebuilt from parity, because the member could not answer or was slow.
	DegradedReads int64 `json:"degraded_reads"`
	ReadsAround   int64 `json:"reads_around"`
	// ReadErrors came from members, and Mended ranges were then rewritten from parity.
	ReadErrors int64 `json:"read_errors"`
	Mended     int64 `json:"mended"`
	// Replayed writes had been cut short, and were made again from the journal.
	Replayed int64 `json:"replayed"`

	// Chunks moved. MovedAlong of them went with a host's write, at no cost.
	Promotions int64 `json:"promotions"`
	Demotions  int64 `json:"demotions"`
	MovedAlong int64 `json:"moved_along"`
}

func (c *Counters) request(r *device.Request) {
	switch {
	case r.Op == device.Flush:
		c.Flushes++
	case r.Op == device.Read:
		c.Reads++
		c.BytesRead += r.Length
	case deallocates(r):
		c.BytesTrimmed += r.Length
	default:
		c.Writes++
		c.BytesWritten += r.Length
	}
}

// MemberStatus is how a member stands in its array.
type MemberStatus struct {
	// Failure says why the member is out of use, if it is.
	Failure string
	// UsedBytes lie in stripes. While Rebuilding, RebuiltBytes of them are done.
	UsedBytes, RebuiltBytes int64
	Rebuilding              bool
	// Stalled says why the rebuild has stopped, if it has.
	Stalled string
	// LostChunks could not be rebuilt.
	LostChunks int
	// Slowness is how many times as long its reads take as its Speed predicts.
	Slowness float64
	// Fast members are where hot chunks go, and are never read around.
	Fast bool
}

// Status is an array's state and counters.
type Status struct {
	Shape
	Counters
	Members []MemberStatus
	// Broken is set when some stripes have lost more members than parity covers.
	Broken bool
	// ReadOnly is set when writes are refused, as a member in use is worn out.
	ReadOnly bool
	// Segments map the static layout, and MovedChunks lie elsewhere.
	Segments    int
	MovedChunks int64
	// Scrub is the running or the last scrub, if there was one.
	Scrub *ScrubReport
}

// Status gives the array's state now.
func (a *Array) Status() Status {
	s := Status{
		Shape: a.shape, Counters: *a.count, Broken: a.broken(-1), ReadOnly: a.wornMember() >= 0,
		Segments: len(a.segments), MovedChunks: int64(len(a.slotOf)),
	}
	for i, m := range a.members {
		s.Members = append(s.Members, MemberStatus{
			Failure: m.Failure, UsedBytes: a.used(i) * a.shape.Chunk, RebuiltBytes: m.Rebuilt * a.shape.Chunk,
			Rebuilding: m.Rebuilding, Stalled: m.stalled, LostChunks: len(m.Lost), Slowness: m.slowness, Fast: m.fast,
		})
	}
	if a.scrub != nil {
		report := a.scrub.report
		s.Scrub = &report
	}
	return s
}
