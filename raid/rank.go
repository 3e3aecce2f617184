package raid

import (
	"cmp"
	"slices"
	"sort"
)

// A member turns slow when it is slowFactor times as slow as the typical one, and
// fast again below recoveredFactor.
const (
	slowFactor      = 2
	recoveredFactor = 1.5
)

// rank sorts members into fast and slow by the speed that they have shown. The
// typical member is the median by bandwidth, so the fast ones together always
// have most of the array's: one quick drive is not made to serve everything.
func (a *Array) rank() {
	speed := func(m *member) float64 {
		if m.failed() {
			return 0
		}
		return m.Speed.mixed() / m.ranked
	}
	a.ranking = append(a.ranking[:0], a.members...)
	slices.SortFunc(a.ranking, func(x, y *member) int { return cmp.Compare(speed(y), speed(x)) })
	var total, sum, typical float64
	for _, m := range a.ranking {
		total += speed(m)
	}
	for _, m := range a.ranking {
		if typical = speed(m); sum+typical > total/2 {
			break
		}
		sum += typical
	}
	changed := false
	for _, m := range a.members {
		fast := speed(m)*recoveredFactor > typical || m.fast && speed(m)*slowFactor > typical
		changed, m.fast = changed || fast != m.fast, fast
	}
	if changed && a.migrator != nil {
		a.migrator.recountTier()
	}
}

// A tier is the slots that hot chunks should lie in.
type tier struct {
	a *Array
	// withParity asks for fast members under the slot's parity as well, which
	// every write to the slot waits for.
	withParity bool
	// upTo[i] counts the tier's slots in segments 0 to i.
	upTo []int64
}

func (t *tier) size() int64 { return t.upTo[len(t.upTo)-1] }

func (t *tier) has(slot int64) bool {
	stripe := slot / t.a.slots
	return t.hasColumn(t.a.segment(stripe), stripe, int(slot%t.a.slots))
}

func (t *tier) hasColumn(s *segment, stripe int64, column int) bool {
	for p := t.a.code.slots; t.withParity && p < len(s.lanes); p++ {
		if !t.a.members[s.lane(stripe, p).member].fast {
			return false
		}
	}
	return t.a.members[s.lane(stripe, column).member].fast
}

// saving is the share of its time that an access to a slot would save in the
// tier, as the members respond now. It falls as promotion loads the fast members,
// and so leaves the slow ones their part of the work.
func (t *tier) saving(slot int64) float64 {
	a, stripe := t.a, slot/t.a.slots
	s := a.segment(stripe)
	var slow, fast, n float64
	for column := range s.lanes {
		used := column == int(slot%a.slots) || t.withParity && column >= a.code.slots
		if m := a.members[s.lane(stripe, column).member]; used && !m.fast {
			slow = max(slow, m.response())
		}
	}
	if slow == 0 {
		return 0
	}
	for _, m := range a.members {
		if m.fast {
			fast += m.response()
			n++
		}
	}
	return 1 - fast/n/slow
}

// count sizes the tier, from one rotation of each segment's parity.
func (t *tier) count() {
	t.upTo = t.upTo[:0]
	var total int64
	for i := range t.a.segments {
		s := &t.a.segments[i]
		width := int64(len(s.lanes))
		for stripe := s.first; stripe < min(s.first+width, s.end); stripe++ {
			for column := range t.a.code.slots {
				if t.hasColumn(s, stripe, column) {
					total += (s.end - stripe + width - 1) / width
				}
			}
		}
		t.upTo = append(t.upTo, total)
	}
}

// sample gives a slot from a segment that is chosen by its share of the tier.
// The slot itself may lie outside the tier.
func (t *tier) sample(x, y uint64) int64 {
	n := int64(x % uint64(t.size()))
	s := &t.a.segments[sort.Search(len(t.upTo), func(i int) bool { return t.upTo[i] > n })]
	return s.first*t.a.slots + int64(y%uint64((s.end-s.first)*t.a.slots))
}
