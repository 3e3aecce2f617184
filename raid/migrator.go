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
	maxMigrations = 4
	// While the host is busy, migration may copy one byte for every so many of the host's.
	hostBytesPerMoved = 4
	// After this long without a request the array is idle, and migrates freely.
	idleAfter = time.Millisecond
)

// The policy.
const (
	// A chunk is promoted if it is expected to save the time of this many
	// whole-chunk accesses. Smaller accesses must be more numerous, by the square root
	// of the ratio of sizes: an access costs a fixed time as well as its bytes.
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

// A migrator keeps hot chunks in the fast tier. A promotion moves a hot chunk to a
// free fast slot, and a demotion frees one by moving a cold chunk to a slow slot.
type migrator struct {
	a    *Array
	heat heat
	tier tier
	// free has the slots that hold no chunk and that no migration has reserved.
	free       []int64
	migrations []*migration
	// candidates are hot chunks in slow slots, by bin. listed has the highest bin
	// of each; its entries in lower ones are out of date.
	candidates [heatBins][]int64
	listed     map[int64]int

	meanBytes, meanWrites float64
	writing               bool
	// streams has the ends of recent requests.
	streams [64]int64

	credit         int64 // Host bytes.
	lastJob        device.Time
	timerSet       bool
	random         *rand.PCG
	freeMigrations freeList[migration]
}

func newMigrator(a *Array) *migrator {
	p := &migrator{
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
	p.recountTier()
	return p
}

// recountTier works out the fast tier again.
func (p *migrator) recountTier() {
	p.tier.withParity = p.writing
	if p.tier.count(); p.tier.size() == 0 {
		p.tier.withParity = false
		p.tier.count()
	}
}

// touch records a host's read or write.
func (p *migrator) touch(r *device.Request) {
	size := p.a.shape.Chunk
	p.credit = min(p.credit+r.Length, 2*maxMigrations*hostBytesPerMoved*size)
	p.meanBytes += (float64(min(r.Length, size)) - p.meanBytes) / mixWindow
	p.meanWrites -= p.meanWrites / mixWindow
	if r.Op == device.Write {
		p.meanWrites += 1.0 / mixWindow
	}
	if p.writing && p.meanWrites < writeShare/2 || !p.writing && p.meanWrites > writeShare {
		p.writing = !p.writing
		p.recountTier()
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
		if p.shouldPromote(chunk, value) && p.listed[chunk] < b && len(p.candidates[b]) < maxCandidates {
			p.listed[chunk] = b
			p.candidates[b] = append(p.candidates[b], chunk)
		}
	}
}

// worthSwapping reports whether a chunk of heat hot is worth the fast slot of one of
// heat cold.
func (p *migrator) worthSwapping(chunk int64, hot, cold uint16) bool {
	more := (float64(hot) - float64(cold)) / oneAccess * p.heat.skew()
	need := minGain * math.Sqrt(float64(p.a.shape.Chunk)/p.meanBytes)
	return more >= need && more*p.tier.saving(p.a.slot(chunk)) >= need
}

// shouldPromote reports whether a chunk is hot enough for the fast tier.
func (p *migrator) shouldPromote(chunk int64, value uint16) bool {
	return p.worthSwapping(chunk, value, 0) && bin(value) >= p.heat.threshold(p.tier.size())
}

// hottest gives the best candidate, and leaves it listed.
func (p *migrator) hottest() (chunk int64, ok bool) {
	for b := heatBins - 1; b > 0 && len(p.listed) > 0; b-- {
		for list := &p.candidates[b]; len(*list) > 0; *list = (*list)[:len(*list)-1] {
			chunk = (*list)[len(*list)-1]
			if p.listed[chunk] != b {
				continue
			}
			if p.shouldPromote(chunk, p.heat.of(chunk)) && p.migrationOf(chunk, chunk) == nil {
				return chunk, true
			}
			delete(p.listed, chunk)
		}
	}
	return 0, false
}

// victim gives a cold chunk in the fast tier that should make way for a hot one.
func (p *migrator) victim(hotChunk int64) (chunk int64, ok bool) {
	hot := p.heat.of(hotChunk)
	coldest := hot
	for range victimSamples {
		slot := p.tier.sample(p.random.Uint64(), p.random.Uint64())
		c, taken := p.a.occupant(slot)
		if value := p.heat.of(c); taken && value < coldest && p.tier.has(slot) && p.migrationOf(c, c) == nil {
			if chunk, coldest = c, value; value == 0 {
				break
			}
		}
	}
	return chunk, p.worthSwapping(hotChunk, hot, coldest) && bin(coldest) < bin(hot)
}

// freeSlot gives the index of a free slot in or outside the fast tier, or -1.
func (p *migrator) freeSlot(fast bool) int {
	return slices.IndexFunc(p.free, func(slot int64) bool { return p.tier.has(slot) == fast })
}

// needsFastSlots reports whether too few fast slots are free or being freed.
func (p *migrator) needsFastSlots() bool {
	n := 0
	for _, slot := range p.free {
		if p.tier.has(slot) {
			n++
		}
	}
	for _, m := range p.migrations {
		if !m.promotion {
			n++
		}
	}
	return n < readySlots
}

// mayMigrate is false while the array is degraded, is worn out or has writes to replay,
// and once the map of moved chunks is full.
func (p *migrator) mayMigrate() bool {
	return len(p.a.slotOf) < maxMoved && len(p.a.journal.incomplete) == 0 && !p.a.degraded() && p.a.wornMember() < 0
}

// migrateWithWrite gives the chunk's migration, if one is due, for a host's write of
// the whole chunk to carry out by writing to the new slot.
func (p *migrator) migrateWithWrite(chunk int64) *migration {
	if len(p.listed) == 0 || len(p.migrations) >= 2*maxMigrations {
		return nil
	}
	value := p.heat.of(chunk)
	promote := p.shouldPromote(chunk, value)
	if !promote && (value > oneAccess || !p.tier.has(p.a.slot(chunk)) || !p.needsFastSlots()) {
		return nil
	}
	i := p.freeSlot(promote)
	if i < 0 || !p.mayMigrate() || p.users(chunk) > 0 {
		return nil
	}
	return p.newMigration(chunk, i, promote)
}

func (p *migrator) jobDone() {
	p.lastJob = max(p.lastJob, p.a.queue.Now())
	p.work()
}

// Fire is the timer that looks for idle time.
func (p *migrator) Fire() {
	p.timerSet = false
	p.work()
}

// work starts the migrations that are due and that the throttle allows. Each one uses
// up a candidate or readies a slot, so it comes to an end without requests.
func (p *migrator) work() {
	a := p.a
	price := hostBytesPerMoved * a.shape.Chunk
	idleAt := p.lastJob.Add(idleAfter)
	idle := a.jobs == 0 && a.queue.Now() >= idleAt
	for len(p.listed) > 0 && len(p.migrations) < maxMigrations {
		if !idle && p.credit < price {
			if a.jobs == 0 && !p.timerSet {
				p.timerSet = true
				a.queue.At(idleAt, p)
			}
			return
		}
		if !p.mayMigrate() || !p.startMigration() {
			return
		}
		p.credit = max(p.credit-price, 0)
	}
}

func (p *migrator) startMigration() bool {
	for {
		chunk, ok := p.hottest()
		if !ok {
			return false
		}
		fast, slow := p.freeSlot(true), p.freeSlot(false)
		if slow >= 0 && p.needsFastSlots() && (fast < 0 || p.writing) {
			if cold, ok := p.victim(chunk); ok {
				p.newMigration(cold, slow, false).start()
				return true
			}
		}
		if fast < 0 && len(p.migrations) > 0 {
			return false // One of them may free a slot.
		}
		delete(p.listed, chunk)
		if fast >= 0 {
			p.newMigration(chunk, fast, true).start()
			return true
		}
	}
}
