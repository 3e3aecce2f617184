package power

import (
	"math/rand/v2"
	"slices"
)

// Lose says which of the writes that no flush has covered a power cut takes.
type Lose string

const (
	// Unacknowledged takes those in flight alone, as under power-loss protection.
	Unacknowledged Lose = "unacknowledged"
	// Buffered also takes what the model has yet to program.
	Buffered Lose = "buffered"
	// Unflushed takes them all.
	Unflushed Lose = "unflushed"
	// Random takes some, and tears some at sectors.
	Random Lose = "random"
)

// Choices are the kinds of Lose that a user may name.
var Choices = []string{string(Buffered), string(Unflushed), string(Random)}

// A Piece is all or some of one write of a history, and what a power cut made of it. A
// trim counts as a write.
type Piece struct {
	// Write is its place in the history.
	Write          int
	Offset, Length int64
	Kept           bool
}

// maxShreds is the most pieces that a write is torn into. One of so few sectors can
// tear in every way.
const maxShreds = 16

// Tear appends the parts of p, cut at multiples of sector, each kept or lost by the
// toss of a coin.
func Tear(pieces []Piece, p Piece, sector int64, random *rand.Rand) []Piece {
	first, end := p.Offset/sector, p.Offset+p.Length
	sectors := (end+sector-1)/sector - first
	cuts := append(make([]int64, 0, maxShreds), end)
	for i := int64(1); i < min(sectors, maxShreds); i++ {
		at := i
		if sectors > maxShreds {
			at = 1 + random.Int64N(sectors-1)
		}
		cuts = append(cuts, (first+at)*sector)
	}
	slices.Sort(cuts)
	start := len(pieces)
	for _, cut := range slices.Compact(cuts) {
		p.Length, p.Kept = cut-p.Offset, random.IntN(2) == 0
		if last := len(pieces) - 1; last >= start && pieces[last].Kept == p.Kept {
			pieces[last].Length += p.Length
		} else {
			pieces = append(pieces, p)
		}
		p.Offset = cut
	}
	return pieces
}

// None stands for no write in a Span.
const None = -1

// A Span is bytes that a power cut leaves in one state.
type Span struct {
	Offset, Length int64
	// Kept is the last write to them that was kept, whose data they hold. Lost is the
	// next write after that, whose old data is the same.
	Kept, Lost int
}

// Outcome works out, in order of address, the state of all bytes that pieces touch.
// Those must be in the order of their writes.
func Outcome(pieces []Piece) []Span {
	edges := make([]int64, 0, 2*len(pieces))
	for _, p := range pieces {
		edges = append(edges, p.Offset, p.Offset+p.Length)
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	// Cell i is the bytes from edge i to the next.
	type cell struct{ kept, lost int32 }
	untouched := cell{None, None}
	cells := slices.Repeat([]cell{untouched}, len(edges))
	for _, p := range pieces {
		for i, _ := slices.BinarySearch(edges, p.Offset); edges[i] < p.Offset+p.Length; i++ {
			if p.Kept {
				cells[i] = cell{int32(p.Write), None}
			} else if cells[i].lost == None {
				cells[i].lost = int32(p.Write)
			}
		}
	}
	var spans []Span
	for i, c := range cells {
		switch {
		case c == untouched:
		case i > 0 && c == cells[i-1]:
			spans[len(spans)-1].Length += edges[i+1] - edges[i]
		default:
			spans = append(spans, Span{edges[i], edges[i+1] - edges[i], int(c.kept), int(c.lost)})
		}
	}
	return spans
}
