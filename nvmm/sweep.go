package nvmm

import (
	"slices"
	"time"

	"flashemu/device"
)

// sweepPause lies between two of the sweeper's trims. A trim takes no modelled
// time on many drives, but it does take wall time.
const sweepPause = 50 * time.Microsecond

type span struct {
	from, to position
	// undone says that a rollback freed it.
	undone bool
}

// The sweeper trims freed slots and clears their records, in the background. A
// slot that is taken before its turn needs neither.
type sweeper struct {
	volume *Volume
	spans  []span
	busy   bool
	trim   device.Request
}

func (s *sweeper) add(freed span) {
	s.spans = append(s.spans, freed)
	s.start()
}

func (s *sweeper) start() {
	if !s.busy && len(s.spans) > 0 {
		s.busy = true
		s.volume.queue.After(sweepPause, s)
	}
}

func (s *sweeper) Fire() {
	v, t := s.volume, &s.volume.table
	s.spans = slices.DeleteFunc(s.spans, func(x span) bool { return max(x.from, t.head) >= x.to })
	if len(s.spans) == 0 {
		s.busy = false
		v.nextJob()
		return
	}
	next := &s.spans[0]
	next.from = max(next.from, t.head)
	first, n := t.slotAt(next.from), t.freeRun(next.from, min(maxRun, int64(next.to-next.from)))
	next.from += position(n)
	s.trim.Offset, s.trim.Length = v.address(first), n*v.config.SegmentSize
	// Only space is lost if these fail, but for a record that the next rollback would revive.
	_ = v.zero(s.trim.Offset, s.trim.Length)
	if err := v.writeRecords(first, n, noSegment); err != nil && next.undone {
		v.sweepErr = err
	}
	v.drive.Submit(&s.trim)
}

func (s *sweeper) trimmed(*device.Request) { s.volume.queue.After(sweepPause, s) }
