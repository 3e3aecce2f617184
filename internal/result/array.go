package result

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
)

// Failed is the state of a member that is out of use, and of an array that has
// lost more members than its parity covers.
const Failed = "failed"

// An Array is what a Stat has beyond a drive's when it is of an array.
type Array struct {
	Level      int    `json:"level"`
	Width      int    `json:"width"`
	ChunkBytes int64  `json:"chunk_bytes"`
	Layout     string `json:"layout"`
	// Segments map the static layout, and MovedChunks lie elsewhere.
	Segments    int   `json:"segments"`
	MovedChunks int64 `json:"moved_chunks"`

	FullStripeWrites  int64 `json:"full_stripe_writes" counter:"host" help:"Stripe writes whose parity needed no read."`
	ModifyWrites      int64 `json:"read_modify_writes" counter:"host" help:"Stripe writes that read the old data and parity."`
	ReconstructWrites int64 `json:"reconstruct_writes" counter:"host" help:"Stripe writes that read the rest of the stripe."`
	MergedWrites      int64 `json:"merged_writes" counter:"host" help:"Writes that joined a waiting write of the same bytes."`
	DegradedReads     int64 `json:"degraded_reads" counter:"host" metric:"array_parity_reads,reason=degraded" help:"Reads that the array answered from parity."`
	ReadsAround       int64 `json:"reads_around" counter:"host" metric:"array_parity_reads,reason=slow"`
	ReadErrors        int64 `json:"read_errors" counter:"host" help:"Reads of members that failed."`
	Mended            int64 `json:"mended,omitempty" counter:"host" help:"Unreadable ranges that were written again from parity."`
	Replayed          int64 `json:"replayed_writes" counter:"host" help:"Interrupted writes that were made again from the journal."`
	Promotions        int64 `json:"promotions" counter:"host" help:"Chunks moved to a fast member."`
	Demotions         int64 `json:"demotions" counter:"host" help:"Chunks moved to a slow member."`
	MovedAlong        int64 `json:"moved_with_writes" counter:"host" help:"Chunks that moved with a write, at no cost."`

	// Scrub is the running or the last one of this server.
	Scrub *Scrub `json:"scrub,omitempty"`
}

// A Scrub counts the stripes that a scrub has read, and what it found in them.
type Scrub struct {
	Running       bool   `json:"running"`
	Checked       int64  `json:"checked"`
	Stripes       int64  `json:"stripes"`
	Mismatched    int64  `json:"mismatched"`
	Unreadable    int64  `json:"unreadable"`
	Repaired      int64  `json:"repaired"`
	Unrecoverable int64  `json:"unrecoverable"`
	Error         string `json:"error,omitempty"`
}

// A Membership is how a drive stands in its array.
type Membership struct {
	Index     int   `json:"index"`
	UsedBytes int64 `json:"used_bytes"`
	// Failure says why the drive is out of use, if it is.
	Failure string `json:"failure,omitempty"`
	// Rebuilt is the share done, from 0 to 1, of a rebuild under way.
	Rebuilt *float64 `json:"rebuilt,omitempty"`
	// Stalled says why that rebuild has stopped, if it has.
	Stalled    string `json:"stalled,omitempty"`
	LostChunks int    `json:"lost_chunks"`
	// Slowness is its reads' time against a new drive's.
	Slowness float64 `json:"slowness"`
	Fast     bool    `json:"fast"`
}

// deriveUnwritten takes the host's reads of an array to be as unwritten as the
// members' reads, which include those for parity.
func (s *Stat) deriveUnwritten() {
	var read, unwritten int64
	for _, m := range s.Members {
		read += m.HostBytesRead
		unwritten += m.UnwrittenBytesRead
	}
	if len(s.Members) > 0 {
		s.UnwrittenBytesRead = int64(float64(s.HostBytesRead) * (float64(unwritten) / float64(max(read, 1))))
	}
}

// String sums up the scrub in a line.
func (s *Scrub) String() string {
	text := fmt.Sprintf("%s of %s stripes checked: %d mismatched, %d unreadable, %d repaired, %d unrecoverable",
		units.Count(s.Checked), units.Count(s.Stripes), s.Mismatched, s.Unreadable, s.Repaired, s.Unrecoverable)
	if s.Error != "" {
		text += "; stopped: " + s.Error
	}
	return text
}

// Problem says what is wrong with the member, or gives "".
func (m *Membership) Problem() string {
	switch {
	case m.Stalled != "":
		return "has stopped rebuilding: " + m.Stalled
	case m.Rebuilt != nil:
		return fmt.Sprintf("is %.1f%% rebuilt", 100**m.Rebuilt)
	case m.LostChunks > 0:
		return fmt.Sprintf("lacks %d chunks that could not be rebuilt", m.LostChunks)
	}
	return m.Failure
}

// MemberProblems has a line for each member of an array that is not in full use.
func (s *Stat) MemberProblems() (lines []string) {
	for i, m := range s.Members {
		if problem := m.Member.Problem(); problem != "" {
			lines = append(lines, fmt.Sprintf("member %d %s", i, problem))
		}
		if m.State == WornOut && m.Member.Failure == "" && m.Member.UsedBytes > 0 {
			lines = append(lines, fmt.Sprintf("member %d is worn out, so the array is read-only until it is failed", i))
		}
	}
	if s.Array != nil && s.State == Failed {
		lines = append(lines, "more members are out than parity covers, so part of the volume gives I/O errors")
	}
	return lines
}

// WriteArrayText prints an array's work and its members, and nothing for a drive.
func (s *Stat) WriteArrayText(w io.Writer) {
	a, n := s.Array, units.Count
	if a == nil {
		return
	}
	fmt.Fprintf(w, "stripe writes\t%s full, %s read-modify, %s reconstruct; %s merged\n",
		n(a.FullStripeWrites), n(a.ModifyWrites), n(a.ReconstructWrites), n(a.MergedWrites))
	fmt.Fprintf(w, "reads from parity\t%s degraded, %s around a slow member\n", n(a.DegradedReads), n(a.ReadsAround))
	if a.Promotions+a.Demotions+a.MovedChunks > 0 {
		fmt.Fprintf(w, "migration\t%s promoted, %s demoted, %s of them with a write; %s chunks are away\n",
			n(a.Promotions), n(a.Demotions), n(a.MovedAlong), n(a.MovedChunks))
	}
	if a.Scrub != nil {
		fmt.Fprintf(w, "scrub\t%s\n", a.Scrub)
	}
	fmt.Fprintln(w, "\nmember\tprofile\tsize\tread\twritten\tWA\terases\trank\tslowness\tstate")
	for i, m := range s.Members {
		rank, state := "slow", []string{m.State}
		if m.Member.Fast {
			rank = "fast"
		}
		if problem := m.Member.Problem(); problem != "" {
			state = append(state, problem)
		}
		fmt.Fprintf(w, "%d\t%s\t%s\t%s\t%s\t%.2f\t%.1f\t%s\t%.1f×\t%s\n", i, m.Profile, units.Size(m.SizeBytes),
			units.Size(m.HostBytesRead), units.Size(m.HostBytesWritten), m.WriteAmplification, m.EraseCount.Mean,
			rank, m.Member.Slowness, strings.Join(append(state, m.Faults...), "; "))
	}
}
