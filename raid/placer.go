package raid

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"flashemu/device"
)

// The throttle.
const (
	maxMoves = 4
	// While the host is busy, it earns migration one byte for this many of its own.
	hostBytesPerMoved = 4
	// After this long without a request the array is idle, and moves freely.
	idleAfter = time.Millisecond
)

// The policy.
const (
	// A chunk is promoted if it is expected to save the time of this many
	// whole-chunk accesses. Smaller ones must be more, by the root
	// of the ratio: an access costs a fixed time as well as its bytes.
	minGain = 1.5
	// The coldest of this many slots in the fast tier makes way.
	victimSamples = 32
	// So many fast slots are freed ahead, for promotions that go with a write.
	readySlots = 4
	// Parity placement matters once this share of accesses are writes, and stops
	// mattering below half of it.
	writeShare = 0.04
	// mixWindow is the number of accesses over which size and mix are averaged.
	mixWindow = 1024

	maxCandidates = 4096 // In a bin.
	// maxMoved bounds the map of moved chunks to about 300 MB of memory.
	maxMoved = 1 << 22
)

// A placer keeps hot chunks in the fast tier. A promotion moves a hot chunk to a
// free fast slot, and a demotion frees one by moving a cold chunk to a slow slot.
type placer struct {
	a    *Array
	heat heat
	tier tier
	// free has the slots that hold no chunk and that no move is bound for.
	free  []int64
	moves []*move
	// candidates are hot chunks in slow slots, by bin. listed has the highest bin
	// of each; its entries in lower ones are out of date.
	candidates [heatBins][]int64
	listed     map[int64]int

	meanBytes, meanWrites float64
	writing               bool
	// streams has the ends of recent requests.
	streams [64]int64

	credit    int64 // Host bytes.
	lastJob   device.Time
	timerSet  bool
	random    *rand.PCG
	freeMoves freeList[move]
}

func newPlacer(a *Array) *placer {
	p := &placer{
		a: a, heat: heat{chunks: a.chunks, pages: map[int64]*heatPage{}}, tier: tier{a: a},
		listed: map[int64]int{}, meanBytes: float64(a.shape.Chunk), random: rand.NewPCG(1, 1),
	}
	consider := func(slot int64) {
		if _, taken := a.occupant(slot); !taken {
			p.free = append(p.free, slot)
		}
	}
	for slot := a.chunks; slot < a.stripes*a.slots; slot++ {
		consider(slot)
	}
	for chunk := range a.slotOf {
		consider(chunk)
	}
	slices.Sort(p.free)
	p.survey()
	return p
}

// survey finds the fast tier anew.
func (p *placer) survey() {
	p.tier.withParity = p.writing
	if p.tier.count(); p.tier.size() == 0 {
		p.tier.withParity = false
		p.tier.count()
	}
}

// touch takes in a host's read or write.
func (p *placer) touch(r *device.Request) {
	size := p.a.shape.Chunk
	p.credit = min(p.credit+r.Length, 2*maxMoves*hostBytesPerMoved*size)
	p.meanBytes += (float64(min(r.Length, size)) - p.meanBytes) / mixWindow
	p.meanWrites -= p.meanWrites / mixWindow
	if r.Op == device.Write {
		p.meanWrites += 1.0 / mixWindow
	}
	if p.writing && p.meanWrites < writeShare/2 || !p.writing && p.meanWrites > writeShare {
		p.writing = !p.writing
		p.survey()
	}

	// A scan in small steps visits a chunk once, however many requests it takes.
	first, end := r.Offset/size, r.Offset+r.Length
	stream := func(offset int64) *int64 { return &p.streams[uint64(offset/size)%uint64(len(p.streams))] }
	if r.Offset%size != 0 && *stream(r.Offset) == r.Offset {
		first++
	}
	*stream(end) = end
	for chunk := first; chunk*size < end; chunk++ {
		value := p.heat.touch(chunk)
		b := bin(value)
		if p.deserves(chunk, value) && p.listed[chunk] < b && len(p.candidates[b]) < maxCandidates {
			p.listed[chunk] = b
			p.candidates[b] = append(p.candidates[b], chunk)
		}
	}
}

// gains reports whether a chunk is worth the fast slot of one with the given heat.
func (p *placer) gains(chunk int64, hot, cold uint16) bool {
	more := (float64(hot) - float64(cold)) / oneAccess * p.heat.signal()
	need := minGain * math.Sqrt(float64(p.a.shape.Chunk)/p.meanBytes)
	return more >= need && more*p.tier.saving(p.a.slot(chunk)) >= need
}

// deserves reports whether a chunk should be promoted.
func (p *placer) deserves(chunk int64, value uint16) bool {
	return p.gains(chunk, value, 0) && bin(value) >= p.heat.threshold(p.tier.size())
}

// hottest gives the best candidate, and leaves it listed.
func (p *placer) hottest() (chunk int64, ok bool) {
	for b := heatBins - 1; b > 0 && len(p.listed) > 0; b-- {
		for list := &p.candidates[b]; len(*list) > 0; *list = (*list)[:len(*list)-1] {
			chunk = (*list)[len(*list)-1]
			if p.listed[chunk] != b {
				continue
			}
			if p.deserves(chunk, p.heat.of(chunk)) && p.moving(chunk, chunk) == nil {
				return chunk, true
			}
			delete(p.listed, chunk)
		}
	}
	return 0, false
}

// victim gives a cold chunk in the fast tier that should make way for a hot one.
func (p *placer) victim(hotChunk int64) (chunk int64, ok bool) {
	hot := p.heat.of(hotChunk)
	coldest := hot
	for range victimSamples {
		slot := p.tier.sample(p.random.Uint64(), p.random.Uint64())
		c, taken := p.a.occupant(slot)
		if value := p.heat.of(c); taken && value < coldest && p.tier.has(slot) && p.moving(c, c) == nil {
			if chunk, coldest = c, value; value == 0 {
				break
			}
		}
	}
	return chunk, p.gains(hotChunk, hot, coldest) && bin(coldest) < bin(hot)
}

// freeSlot gives the index of a free slot in or outside the fast tier, or -1.
func (p *placer) freeSlot(fast bool) int {
	return slices.IndexFunc(p.free, func(slot int64) bool { return p.tier.has(slot) == fast })
}

// short reports whether too few fast slots are free or being freed.
func (p *placer) short() bool {
	n := 0
	for _, slot := range p.free {
		if p.tier.has(slot) {
			n++
		}
	}
	for _, m := range p.moves {
		if !m.promotion {
			n++
		}
	}
	return n < readySlots
}

// mayMove holds migration back while the array has a rebuild to think of.
func (p *placer) mayMove() bool {
	return len(p.a.slotOf) < maxMoved && len(p.a.journal.unsettled) == 0 && !p.a.degraded()
}

// moveAlong gives a move for a host's write of a whole chunk to carry out, if
// one is due.
func (p *placer) moveAlong(chunk int64) *move {
	if len(p.listed) == 0 || len(p.moves) >= 2*maxMoves {
		return nil
	}
	value := p.heat.of(chunk)
	promote := p.deserves(chunk, value)
	if !promote && (value > oneAccess || !p.tier.has(p.a.slot(chunk)) || !p.short()) {
		return nil
	}
	i := p.freeSlot(promote)
	if i < 0 || !p.mayMove() || p.users(chunk) > 0 {
		return nil
	}
	return p.newMove(chunk, i, promote)
}

func (p *placer) jobDone() {
	p.lastJob = p.a.queue.Now()
	p.work()
}

// Fire is the timer that looks for idle time.
func (p *placer) Fire() {
	p.timerSet = false
	p.work()
}

// work starts the moves that are due and that the throttle allows. Each one uses
// up a candidate or readies a slot, so it comes to an end without requests.
func (p *placer) work() {
	a := p.a
	price := hostBytesPerMoved * a.shape.Chunk
	idleAt := p.lastJob.Add(idleAfter)
	idle := a.jobs == 0 && a.queue.Now() >= idleAt
	for len(p.listed) > 0 && len(p.moves) < maxMoves {
		if !idle && p.credit < price {
			if a.jobs == 0 && !p.timerSet {
				p.timerSet = true
				a.queue.At(idleAt, p)
			}
			return
		}
		if !p.mayMove() || !p.startMove() {
			return
		}
		p.credit = max(p.credit-price, 0)
	}
}

func (p *placer) startMove() bool {
	for {
		chunk, ok := p.hottest()
		if !ok {
			return false
		}
		fast, slow := p.freeSlot(true), p.freeSlot(false)
		if slow >= 0 && p.short() && (fast < 0 || p.writing) {
			if cold, ok := p.victim(chunk); ok {
				p.newMove(cold, slow, false).start()
				return true
			}
		}
		if fast < 0 && len(p.moves) > 0 {
			return false // One of them may free a slot.
		}
		delete(p.listed, chunk)
		if fast >= 0 {
			p.newMove(chunk, fast, true).start()
			return true
		}
	}
}
