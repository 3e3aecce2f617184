package ftl

import (
	"math"
	"math/rand/v2"
	"time"
)

const day = 24 * time.Hour

// Streams of random numbers that the drive draws from its seed.
const (
	spreadStream uint64 = 0xf7100001 + iota
	fallbackStream
	conditioningStream
)

// wear is what the blocks have been through, beyond their erase counts.
type wear struct {
	// stress is how many cycles one erase costs each superblock.
	stress []float64
	// reads counts each block's reads since its erase.
	reads  []uint32
	health []health
	// dueCount is the number of superblocks that are Due.
	dueCount int
	// nextPatrol is when to look again for data that is old enough to refresh.
	nextPatrol time.Duration
}

// health saves working out the error model on every read of a superblock. It
// holds before the time until, and for blocks with up to reads reads.
type health struct {
	until time.Duration
	reads uint32
	// uniform says that all such reads have this outcome.
	uniform   bool
	retries   int
	recovered bool
}

func (l *layer) initWear() {
	l.reads = make([]uint32, l.superblocks*l.planes)
	l.health = make([]health, l.superblocks)
	l.stress = make([]float64, l.superblocks)
	random := rand.New(rand.NewPCG(l.config.Seed, spreadStream))
	for i := range l.stress {
		l.stress[i] = math.Exp(l.config.Wear.Spread * random.NormFloat64())
	}
}

// dataAge is the age in days, at the time now, of a superblock's data.
func (l *layer) dataAge(id superblockID, now time.Duration) float64 {
	b := &l.blocks[id]
	return float64(now-b.Opened)/float64(day) + b.Baked
}

func (l *layer) rber(id superblockID, now time.Duration, reads uint32) float64 {
	return l.config.Errors.RBER(float64(l.blocks[id].Erases)*l.stress[id], l.dataAge(id, now), float64(reads))
}

// sense counts a read of the block at a place, and gives its retries and whether
// they recover the data.
func (l *layer) sense(at place, now time.Duration) (retries int, recovered bool) {
	reads := l.reads[at.block]
	if reads < math.MaxInt32 {
		l.reads[at.block]++
	}
	if limit := l.config.Wear.ReadReclaim; limit > 0 && int64(reads) >= limit {
		l.markDue(at.superblock)
	}
	h := &l.health[at.superblock]
	if now >= h.until || reads > h.reads {
		l.assess(at.superblock, now, reads)
	}
	if h.uniform {
		return h.retries, h.recovered
	}
	return l.config.ECC.Retries(l.rber(at.superblock, now, reads))
}

// assess works out the best and the worst read of a superblock for a while
// ahead. Errors only grow, so if those two agree then all between them do.
func (l *layer) assess(id superblockID, now time.Duration, reads uint32) {
	h, ecc := &l.health[id], l.config.ECC
	h.until = now + (now-l.blocks[id].Opened)/8 + time.Second
	h.reads = max(h.reads, reads+reads/4+1000)
	h.retries, h.recovered = ecc.Retries(l.rber(id, now, 0))
	retries, recovered := ecc.Retries(l.rber(id, h.until, h.reads))
	h.uniform = retries == h.retries && recovered == h.recovered
}

// forgetData resets what an erase mends: data age and read disturbance.
func (l *layer) forgetData(id superblockID) {
	b := &l.blocks[id]
	if b.Due {
		l.dueCount--
	}
	l.logged -= b.Logged
	b.Due, b.Baked, b.HostReads, b.Logged = false, 0, 0, 0
	clear(l.reads[int64(id)*l.planes:][:l.planes])
}

// markDue has a superblock's data rewritten. An open one must fill up first.
func (l *layer) markDue(id superblockID) {
	if b := &l.blocks[id]; !b.Due && b.State == closed && l.valid[id] > 0 {
		b.Due = true
		l.dueCount++
	}
}

func (l *layer) firstDue() superblockID {
	for id := range l.in(closed) {
		if l.blocks[id].Due {
			return id
		}
	}
	return noSuperblock
}

// patrol marks data that has reached the age for refresh.
func (l *layer) patrol(now time.Duration) {
	days := l.config.Wear.RefreshDays
	if days == 0 || now < l.nextPatrol {
		return
	}
	l.nextPatrol = now + time.Duration(days*float64(day)/100)
	for id := range l.in(closed) {
		if l.dataAge(id, now) >= days {
			l.markDue(id)
		}
	}
}

// bake makes all data on the drive older by some days. The open superblocks are
// closed first, so that later writes do not share that age.
func (l *layer) bake(days float64) {
	for l.move.Victim != noSuperblock && !l.halted() {
		l.stepUntimed()
	}
	l.abandon(&l.host)
	l.abandon(&l.collected)
	l.abandon(&l.move.Into)
	for id := range l.in(closed) {
		l.blocks[id].Baked += days
	}
	clear(l.health)
	l.nextPatrol = 0
}

// unbake takes back what bake added.
func (l *layer) unbake() {
	for i := range l.blocks {
		l.blocks[i].Baked = 0
	}
	clear(l.health)
}
