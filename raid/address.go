package raid

import (
	"errors"
	"fmt"
	"slices"
)

// A segment is a group as a linear map: on each of its members, the chunk that
// belongs to a stripe is the stripe's number plus a constant.
type segment struct {
	first, end int64 // Stripes.
	lanes      []lane
}

// A lane is one member's part of a segment. Stripe n is its chunk n + intercept.
type lane struct {
	member    int
	intercept int64
}

// lane gives the lane that holds a stripe's column. Columns rotate one lane back with
// each stripe, as in the left-symmetric layout of Linux's md.
func (s *segment) lane(stripe int64, column int) lane {
	n := len(s.lanes)
	i := column - int(uint64(stripe)%uint64(n))
	if i < 0 {
		i += n
	}
	return s.lanes[i]
}

// A span is a segment's lane seen from its member.
type span struct {
	end       int64 // The member's chunk after the last.
	intercept int64
}

// addresses maps chunks to slots, slots to chunks of members, and back.
type addresses struct {
	segments []segment
	spans    [][]span // By member.
	slots    int64    // In a stripe.
	stripes  int64
	chunks   int64 // In the volume. Later slots start out spare.

	// Only chunks that lie outside their own slot are in these two.
	slotOf, chunkIn map[int64]int64
}

// newAddresses also checks the plan, which may have been read from a store.
func newAddresses(p *Plan, members int) (addresses, error) {
	ad := addresses{spans: make([][]span, members), slots: int64(p.slots()), segments: make([]segment, 0, len(p.Groups))}
	if err := p.check(members); err != nil {
		return ad, err
	}
	for i, g := range p.Groups {
		if len(g.Members) != p.Width || g.Stripes <= 0 || g.Stripes > maxDriveSize/p.Chunk {
			return ad, fmt.Errorf("group %d has %d members and %d stripes", i, len(g.Members), g.Stripes)
		}
		s := segment{ad.stripes, ad.stripes + g.Stripes, make([]lane, p.Width)}
		for j, m := range g.Members {
			if m < 0 || m >= members || slices.Contains(g.Members[:j], m) || ad.used(m)+g.Stripes > maxDriveSize/p.Chunk {
				return ad, fmt.Errorf("group %d cannot use member %d", i, m)
			}
			s.lanes[j] = lane{m, ad.used(m) - s.first}
			ad.spans[m] = append(ad.spans[m], span{ad.used(m) + g.Stripes, s.lanes[j].intercept})
		}
		ad.segments = append(ad.segments, s)
		ad.stripes = s.end
	}
	ad.chunks = ad.stripes*ad.slots - p.Spare
	if p.Spare < 0 || p.Spare > maxSpare || ad.chunks <= 0 {
		return ad, errors.New("the plan leaves no room for data")
	}
	return ad, nil
}

// used is the number of a member's chunks that lie in stripes.
func (ad *addresses) used(member int) int64 {
	if spans := ad.spans[member]; len(spans) > 0 {
		return spans[len(spans)-1].end
	}
	return 0
}

func (ad *addresses) segment(stripe int64) *segment {
	lo, hi := 0, len(ad.segments)-1
	for lo < hi {
		if mid := (lo + hi) / 2; stripe < ad.segments[mid].end {
			hi = mid
		} else {
			lo = mid + 1
		}
	}
	return &ad.segments[lo]
}

// locate gives the member that holds a slot, and which of its chunks that is.
func (ad *addresses) locate(slot int64) (member int, at int64) {
	stripe := slot / ad.slots
	l := ad.segment(stripe).lane(stripe, int(slot%ad.slots))
	return l.member, stripe + l.intercept
}

// owner is the reverse: the stripe and column of one of a member's used chunks.
func (ad *addresses) owner(member int, at int64) (stripe int64, column int) {
	spans := ad.spans[member]
	i, _ := slices.BinarySearchFunc(spans, at, func(s span, at int64) int {
		if s.end <= at {
			return -1
		}
		return 1
	})
	stripe = at - spans[i].intercept
	lanes := ad.segment(stripe).lanes
	position := slices.IndexFunc(lanes, func(l lane) bool { return l.member == member })
	return stripe, int((int64(position) + stripe) % int64(len(lanes)))
}

func (ad *addresses) slot(chunk int64) int64 {
	if slot, moved := ad.slotOf[chunk]; moved {
		return slot
	}
	return chunk
}

// occupant gives the chunk in a slot, unless the slot is free.
func (ad *addresses) occupant(slot int64) (int64, bool) {
	if chunk, moved := ad.chunkIn[slot]; moved {
		return chunk, true
	}
	_, left := ad.slotOf[slot]
	return slot, !left && slot < ad.chunks
}

// setSlot puts a chunk in a free slot.
func (ad *addresses) setSlot(chunk, slot int64) {
	if ad.slotOf == nil {
		ad.slotOf, ad.chunkIn = map[int64]int64{}, map[int64]int64{}
	}
	delete(ad.chunkIn, ad.slot(chunk))
	if slot == chunk {
		delete(ad.slotOf, chunk)
		return
	}
	ad.slotOf[chunk], ad.chunkIn[slot] = slot, chunk
}

// run counts the chunks from the given one, up to limit, whose slots follow one
// another.
func (ad *addresses) run(chunk, limit int64) int64 {
	if len(ad.slotOf) == 0 {
		return limit
	}
	first, n := ad.slot(chunk), int64(1)
	for n < limit && ad.slot(chunk+n) == first+n {
		n++
	}
	return n
}
