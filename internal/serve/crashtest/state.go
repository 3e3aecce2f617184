package crashtest

import (
	"encoding/binary"
	"hash/fnv"
	"math/rand/v2"
	"slices"

	"flashemu/internal/emu/power"
)

// A state is what the drive holds after a power cut.
type state struct {
	cut int
	// volatile has the pieces of the writes that were not durable then, in order.
	volatile []power.Piece
}

// stateAt gives the state in which a cut keeps or loses all that it can.
func (h *history) stateAt(cut int, kept bool) state {
	s := state{cut: cut}
	for i, w := range h.writes[:h.cuts[cut].writes] {
		if w.volatileUntil >= cut && !w.failed {
			s.volatile = append(s.volatile, power.Piece{Write: i, Offset: w.offset, Length: w.length, Kept: kept})
		}
	}
	return s
}

// spans gives the bytes in which a state differs from the drive before the run.
func (h *history) spans(s state) []power.Span {
	pieces, volatile := make([]power.Piece, 0, h.cuts[s.cut].writes), s.volatile
	for i, w := range h.writes[:h.cuts[s.cut].writes] {
		if w.volatileUntil < s.cut {
			pieces = append(pieces, power.Piece{Write: i, Offset: w.offset, Length: w.length, Kept: true})
		}
		for ; len(volatile) > 0 && volatile[0].Write == i; volatile = volatile[1:] {
			if volatile[0].Kept {
				pieces = append(pieces, volatile[0])
			}
		}
	}
	return power.Outcome(pieces)
}

func (s state) lost() (places []int) {
	for i, p := range s.volatile {
		if !p.Kept {
			places = append(places, i)
		}
	}
	return places
}

// keeping gives the state with the pieces at some places kept too.
func (s state) keeping(places []int) state {
	s.volatile = slices.Clone(s.volatile)
	for _, i := range places {
		s.volatile[i].Kept = true
	}
	return s
}

// A chooser picks the states to check, and none twice. Most faults show when all is lost
// that can be, so those states come first. The rest are drawn at random.
type chooser struct {
	*history
	random *rand.Rand
	sector int64
	// allLost lists the cuts whose turn for that has yet to come.
	allLost []int
	seen    map[uint64]bool
}

// maxRepeats draws in a row that give nothing new end the choosing.
const maxRepeats = 200

// newChooser plans for a number of states. runEnd is the cut at which the run ended.
func newChooser(h *history, states, runEnd int, sector int64, seed uint64) *chooser {
	c := &chooser{history: h, random: rand.New(rand.NewPCG(seed, 0)), sector: sector, seen: map[uint64]bool{}}
	spread := min(len(h.cuts), states/2)
	for i := range spread {
		from, to := i*len(h.cuts)/spread, (i+1)*len(h.cuts)/spread
		c.allLost = append(c.allLost, from+c.random.IntN(to-from))
	}
	if !slices.Contains(c.allLost, runEnd) {
		c.allLost = slices.Insert(c.allLost, 0, runEnd)
	}
	return c
}

// next reports false when it finds no new state.
func (c *chooser) next() (state, bool) {
	for repeats := 0; repeats < maxRepeats; {
		var s state
		if len(c.allLost) > 0 {
			s, c.allLost = c.stateAt(c.allLost[0], false), c.allLost[1:]
		} else {
			s, repeats = c.draw(), repeats+1
		}
		if c.isNew(s) {
			return s, true
		}
	}
	return state{}, false
}

func (c *chooser) isNew(s state) bool {
	hash := fnv.New64a()
	text := binary.AppendVarint(nil, c.cuts[s.cut].marks)
	for _, span := range c.spans(s) {
		text = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(text, span.Offset), span.Length), int64(span.Kept))
	}
	hash.Write(text)
	defer func() { c.seen[hash.Sum64()] = true }()
	return !c.seen[hash.Sum64()]
}

// draw favours the shapes that an even toss for each write would seldom give.
func (c *chooser) draw() state {
	s := c.stateAt(c.random.IntN(len(c.cuts)), true)
	if len(s.volatile) == 0 {
		return s
	}
	const inOrder, oneLost, oneKept, oneTorn, some, someTorn, shapes = 0, 1, 2, 3, 4, 5, 6
	shape, chosen, share := c.random.IntN(shapes), c.random.IntN(len(s.volatile)), c.random.Float64()
	var pieces []power.Piece
	for i, p := range s.volatile {
		switch {
		case shape == oneTorn && i == chosen, shape == someTorn && c.random.IntN(2) == 0:
			pieces = power.Tear(pieces, p, c.sector, c.random)
			continue
		case shape == inOrder, shape == oneTorn:
			p.Kept = i <= chosen
		case shape == oneLost, shape == oneKept:
			p.Kept = i == chosen == (shape == oneKept)
		default:
			p.Kept = c.random.Float64() < share
		}
		pieces = append(pieces, p)
	}
	s.volatile = pieces
	return s
}

// shrink keeps more and more of what a failing state has lost, for as long as it still
// fails, and for at most so many tries.
func shrink(s state, tries int, fails func(state) bool) state {
	for size := len(s.lost()); size > 0; size /= 2 {
		for at := 0; at < len(s.lost()) && tries > 0; tries-- {
			lost := s.lost()
			if fewer := s.keeping(lost[at:min(at+size, len(lost))]); fails(fewer) {
				s = fewer
			} else {
				at += size
			}
		}
	}
	return s
}
