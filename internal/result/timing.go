package result

import (
	"fmt"
	"math"

	"flashemu/internal/base/units"
)

const (
	// TimingTolerance is the timing error past which a benchmark's figures suffer.
	TimingTolerance = 0.1
	// EnoughReplies is the fewest by which timing is judged.
	EnoughReplies = 200
	// shortestModel stands in for a mean modelled latency that is less, in seconds. A
	// read of what was never written may take none, and no ratio to that is a number.
	shortestModel = 1e-7
	// headroom is how many times the load's rate a transport should be able to carry,
	// if its queueing is not to show.
	headroom = 3
	// unloaded is about the most that a transport with no queue adds, in seconds.
	unloaded = 100e-6
)

// Timing is the mean times of some replies, in seconds of wall time.
type Timing struct {
	Replies int64
	// Client is estimated. Late includes Sync and Disk.
	Model, Client, Lead, Late, Sync, Disk float64

	slowdown   float64
	compensate string
}

// Compensates reports whether replies leave early.
func (s *Serving) Compensates() bool {
	return s.Timing != "off" && s.Compensate != "off" && s.Compensate != ""
}

// TimingSince covers the replies after an earlier sample, which may be the zero one.
func (s *Serving) TimingSince(earlier *Serving) Timing {
	t := Timing{Replies: s.Replies - earlier.Replies, slowdown: s.Slowdown, compensate: s.Compensate}
	if s.Timing == "off" || t.Replies <= 0 {
		return Timing{}
	}
	mean := func(now, then float64) float64 { return (now - then) / float64(t.Replies) }
	t.Model, t.Client = mean(s.ModelSeconds, earlier.ModelSeconds), mean(s.ClientSeconds, earlier.ClientSeconds)
	t.Lead, t.Late = mean(s.LeadSeconds, earlier.LeadSeconds), mean(s.LateSeconds, earlier.LateSeconds)
	t.Sync, t.Disk = mean(s.SyncSeconds, earlier.SyncSeconds), mean(s.DiskSeconds, earlier.DiskSeconds)
	return t
}

// RelativeError is the clients' mean latency over the model's, less 1. With no
// replies it is 0.
func (t Timing) RelativeError() float64 { return (t.Client - t.Model) / max(t.Model, shortestModel) }

// EnoughSlowdown is a --slowdown that would bring the error within half the tolerance.
// It must lower the rate until nothing queues in the transport, and stretch the model
// until what no lead makes up for is small beside it.
func (t Timing) EnoughSlowdown() float64 {
	uncompensated := t.Sync + t.Disk
	if t.compensate != "auto" {
		uncompensated += min(math.Abs(t.Client-t.Model), unloaded+t.Lead)
	}
	return math.Ceil(t.slowdown * max(headroom*t.Client, uncompensated/(TimingTolerance/2)) / max(t.Model, shortestModel))
}

// Warning says why clients do not see the model's time, or gives "" if they do. A
// model that takes no time has none to see, and no slowdown would help.
func (t Timing) Warning() string {
	excess := t.Client - t.Model
	if t.Replies < EnoughReplies || t.Model < shortestModel || math.Abs(t.RelativeError()) <= TimingTolerance {
		return ""
	}
	var cause, or string
	switch {
	case excess < 0 && t.compensate == "auto":
		return "" // A lead that outlasts its cause fades within a few hundred replies.
	case excess < 0:
		cause, or = "--compensate "+t.compensate+" is more than the transport adds", "--compensate auto, or "
	case t.Sync > excess/2:
		cause = "syncing the image to this host's disk holds up FLUSH and FUA"
	case t.Disk > excess/2:
		cause = "requests wait for this host's disk, as for contents that are not in the page cache"
	case t.Late > excess/2:
		cause = "this host cannot keep up"
	case t.Client > t.Model+t.Lead+unloaded || t.compensate == "auto" && t.Client > t.Lead+unloaded/4 && t.Model < t.Lead:
		cause = "requests queue in the transport, as the model's rate is more than that and the client can carry"
	case t.compensate != "auto":
		cause, or = "the transport adds its own time", "--compensate auto, or "
	case t.Model < t.Lead:
		cause = "the model is faster than the transport's floor"
	default:
		cause = "the client leaves replies waiting, or the transport's time varies more than a lead can make up for"
	}
	return fmt.Sprintf("%s: clients see about %s for a modelled %s, a timing error of %+.0f%%; serve with %s--slowdown %.0f or more, and scale the results back",
		cause, units.Seconds(t.Client), units.Seconds(t.Model), 100*t.RelativeError(), or, t.EnoughSlowdown())
}
