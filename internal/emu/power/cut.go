package power

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"

	"flashemu/device"
)

// Old data goes back in so many requests at once, of at most so many bytes.
const restoreDepth, restoreSize = 32, 256 << 10

// Options describe a power cut.
type Options struct {
	Lose Lose
	// Seed and Sector are for Random. Sector is the bytes that are never torn.
	Seed   uint64
	Sector int64
}

// A Report says what a cut did. Bytes that were written several times count once.
type Report struct {
	// FailedRequests were in flight.
	FailedRequests int
	// LostBytes went back to older data, and KeptBytes hold their last write although
	// it was not durable.
	LostBytes, KeptBytes int64
	// Refusal is why the medium would not take RefusedBytes of old data back. They are
	// among KeptBytes.
	Refusal      error
	RefusedBytes int64
	// ForcedBytes had no flush, but the log of old data had no room for them. They are
	// kept, and not among KeptBytes.
	ForcedBytes int64
}

// A cut puts old data back, as a Supply's event once nothing is in flight.
type cut struct {
	supply *Supply
	// lost is what is left to do.
	lost     []Span
	inFlight int
	report   Report
	done     func(Report)
}

// Cut turns the power off, unless it is. It calls done from a later event, when the
// medium holds what the cut has left. Each step on the way leaves a state that the
// block contract allows.
func (s *Supply) Cut(o Options, done func(Report)) error {
	if s.off {
		return errors.New("the power is off already")
	}
	c := &cut{supply: s, done: done, report: Report{FailedRequests: s.inFlight + len(s.waiting)}}
	c.report.ForcedBytes = s.undo.forcedBytes - s.undo.forcedPast
	entries := s.undo.live()
	for _, span := range Outcome(s.choose(o)) {
		if span.Lost != None {
			c.lost = append(c.lost, span)
		} else if !s.undo.isDurable(&entries[span.Kept]) {
			c.report.KeptBytes += span.Length
		}
	}
	// Trims go first, as they make room on a drive or a host that is full.
	slices.SortStableFunc(c.lost, func(a, b Span) int {
		rank := func(s Span) int { return oneIf(entries[s.Lost].old != wasHole) }
		return rank(a) - rank(b)
	})
	for _, r := range s.waiting {
		s.queue.Complete(r, ErrOff)
	}
	if s.off, s.cut, s.waiting = true, c, nil; s.inFlight == 0 {
		s.queue.After(0, c)
	}
	return nil
}

func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}

// choose decides what becomes of each entry of the undo log.
func (s *Supply) choose(o Options) (pieces []Piece) {
	random := rand.New(rand.NewPCG(o.Seed, 0))
	for i := range s.undo.live() {
		e := &s.undo.live()[i]
		p, acknowledged := Piece{Write: i, Offset: e.offset, Length: e.length}, e.ended != 0 && !e.failed
		switch p.Kept = s.undo.isDurable(e) || o.Lose == Unacknowledged && acknowledged; {
		case e.void:
			continue
		case p.Kept:
		case o.Lose == Buffered && acknowledged:
			pieces = s.keepProgrammed(pieces, p, e.endedAt)
			continue
		case o.Lose == Random && random.IntN(3) == 0:
			pieces = Tear(pieces, p, cmp.Or(o.Sector, device.SectorSize), random)
			continue
		case o.Lose == Random:
			p.Kept = random.IntN(2) == 0
		}
		pieces = append(pieces, p)
	}
	return pieces
}

// keepProgrammed appends the parts of a write that completed at a time.
func (s *Supply) keepProgrammed(pieces []Piece, p Piece, at device.Time) []Piece {
	for start, end := len(pieces), p.Offset+p.Length; p.Offset < end; p.Offset += p.Length {
		var since device.Time
		p.Length, since = s.medium.BufferedSince(p.Offset, end-p.Offset)
		if p.Kept = at < since; len(pieces) > start && pieces[len(pieces)-1].Kept == p.Kept {
			pieces[len(pieces)-1].Length += p.Length
		} else {
			pieces = append(pieces, p)
		}
	}
	return pieces
}

// Fire starts the requests that put old data back.
func (c *cut) Fire() {
	for i := 0; i < restoreDepth; i++ {
		r := &device.Request{}
		var buffer []byte
		r.Done = func(r *device.Request) {
			c.inFlight--
			c.count(r.Length, r.Err)
			c.restoreNext(r, &buffer)
			c.endIfDone()
		}
		c.restoreNext(r, &buffer)
	}
	c.endIfDone()
}

func (c *cut) count(bytes int64, err error) {
	if err == nil {
		c.report.LostBytes += bytes
		return
	}
	c.report.Refusal = cmp.Or(c.report.Refusal, err)
	c.report.RefusedBytes += bytes
	c.report.KeptBytes += bytes
}

// restoreNext submits r for the next bytes, if there are any.
func (c *cut) restoreNext(r *device.Request, buffer *[]byte) {
	for len(c.lost) > 0 {
		if err := c.takeNext(r, buffer); err != nil {
			c.count(r.Length, err)
			continue
		}
		c.inFlight++
		c.supply.medium.Submit(r)
		return
	}
}

// takeNext makes r the request for as many of the next spans as follow one another and
// had old data of one kind.
func (c *cut) takeNext(r *device.Request, buffer *[]byte) (err error) {
	undo := &c.supply.undo
	kind := min(undo.live()[c.lost[0].Lost].old, 0)
	*r = device.Request{Op: device.Write, Offset: c.lost[0].Offset, Done: r.Done}
	limit := int64(restoreSize)
	switch kind {
	case wasHole:
		r.Op, limit = device.Trim, 64<<20
	case wasZeros:
		r.Op, r.NoHole = device.WriteZeroes, true
	default:
		*buffer = slices.Grow((*buffer)[:0], restoreSize)
	}
	for len(c.lost) > 0 && r.Length < limit {
		span := &c.lost[0]
		e := &undo.live()[span.Lost]
		if span.Offset != r.Offset+r.Length || min(e.old, 0) != kind {
			break
		}
		// Ending at a multiple of the limit keeps whole mapping units in one trim.
		n := min(span.Length, limit-span.Offset%limit, limit-r.Length)
		if r.Length += n; r.Op == device.Write {
			r.Data = (*buffer)[:r.Length]
			err = cmp.Or(err, undo.spool.read(r.Data[r.Length-n:], e.old+span.Offset-e.offset))
		}
		if span.Offset, span.Length = span.Offset+n, span.Length-n; span.Length == 0 {
			c.lost = c.lost[1:]
		}
		if (r.Offset+r.Length)%limit == 0 {
			break
		}
	}
	return err
}

func (c *cut) endIfDone() {
	if c.inFlight == 0 {
		c.supply.cut = nil
		c.supply.Settle()
		c.done(c.report)
	}
}

// TurnOn restores the power, unless it is on or a cut is still at work.
func (s *Supply) TurnOn() error {
	switch {
	case !s.off:
		return errors.New("the power is on already")
	case s.cut != nil:
		return errors.New("the power cut is still taking back what was lost; try again")
	}
	s.off = false
	return nil
}
