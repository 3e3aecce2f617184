package aging

import (
	"cmp"
	"slices"
)

// A schedule deals out erases to slots, each at its own rate.
type schedule struct {
	rates []float64
	// phases is how far each slot had come, from 0 to 1, towards its next erase
	// at the time since.
	phases, since []float64
	now           float64
	// turns is a heap, with the earliest first. A turn's time is out of date, and too
	// early, if its slot has been restarted.
	turns []turn
}

type turn struct {
	due  float64
	slot int
}

// newSchedule takes over phases until finish.
func newSchedule(rates, phases []float64) *schedule {
	const least = 1e-12 // below this a slope is rounding error
	s := &schedule{rates: rates, phases: phases, since: make([]float64, len(rates))}
	for i, rate := range rates {
		if rate > least {
			s.turns = append(s.turns, turn{s.due(i), i})
		}
	}
	slices.SortStableFunc(s.turns, func(a, b turn) int { return cmp.Compare(a.due, b.due) })
	return s
}

func (s *schedule) due(slot int) float64 { return s.since[slot] + (1-s.phases[slot])/s.rates[slot] }

func (s *schedule) phase(slot int) float64 {
	return min(1, s.phases[slot]+(s.now-s.since[slot])*s.rates[slot])
}

// restart gives a slot's phase, and sets it back to 0.
func (s *schedule) restart(slot int) float64 {
	phase := s.phase(slot)
	s.phases[slot], s.since[slot] = 0, s.now
	return phase
}

func (s *schedule) next() int {
	for {
		t := s.turns[0]
		reached := t.due >= s.due(t.slot)
		if reached {
			s.now = t.due
			s.restart(t.slot)
		}
		s.replaceFirst(turn{s.due(t.slot), t.slot})
		if reached {
			return t.slot
		}
	}
}

func (s *schedule) replaceFirst(t turn) {
	turns, i := s.turns, 0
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
}

// finish brings the phases up to date for the next schedule, so that a slow slot
// gets its turn however short the jumps are.
func (s *schedule) finish() {
	for i := range s.phases {
		s.phases[i] = s.phase(i)
	}
}
