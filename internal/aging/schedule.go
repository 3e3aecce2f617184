package aging

import (
	"cmp"
	"math"
	"slices"
)

// A schedule deals out erases to places, each at its own period.
type schedule struct {
	// turns is a heap, with the earliest first.
	turns []turn
	now   float64
}

type turn struct {
	due, period float64
	place       int
}

// scattered gives n places phases that are evenly spread from 0 to 1.
func scattered(n int64) []float64 {
	phases := make([]float64, n)
	for i := range phases {
		_, phases[i] = math.Modf(float64(i+1) * math.Phi)
	}
	return phases
}

// newSchedule starts each place with a rate at its phase: the part of a period
// that it has yet to wait.
func newSchedule(rates, phases []float64) *schedule {
	const least = 1e-12 // below this a slope is rounding error
	s := new(schedule)
	for i, rate := range rates {
		if rate > least {
			s.turns = append(s.turns, turn{phases[i] / rate, 1 / rate, i})
		}
	}
	slices.SortStableFunc(s.turns, func(a, b turn) int { return cmp.Compare(a.due, b.due) })
	return s
}

func (s *schedule) next() int {
	turns, t := s.turns, s.turns[0]
	s.now, t.due = t.due, t.due+t.period
	i := 0
	for child := 1; child < len(turns); i, child = child, 2*child+1 {
		if child+1 < len(turns) && turns[child+1].due < turns[child].due {
			child++
		}
		if turns[child].due >= t.due {
			break
		}
		turns[i] = turns[child]
	}
	turns[i] = t
	return t.place
}

// keep notes the phases for the next schedule, so that a slow place gets its turn
// however short the jumps are.
func (s *schedule) keep(phases []float64) {
	for _, t := range s.turns {
		phases[t.place] = (t.due - s.now) / t.period
	}
}
