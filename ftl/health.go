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
	// wearRate is how many cycles one erase costs each superblock.
	wearRate []float64
	// reads counts each block's reads since its erase.
	reads          []uint32
	retryEstimates []retryEstimate
	// refreshCount is the number of superblocks marked NeedsRefresh.
	refreshCount int
	// nextPatrol is when to look again for data that is old enough to refresh.
	nextPatrol time.Duration
	// retentionIgnored is set while faults are suspended.
	retentionIgnored bool
}

// A retryEstimate saves working out the error model on every read of a superblock.
// It is valid before the time until, and for blocks whose read count is at most
// reads.
type retryEstimate struct {
	until time.Duration
	reads uint32
	// uniform says that all such reads have this outcome.
	uniform   bool
	retries   int
	recovered bool
}

func (m *mapper) initWear() {
	m.reads = make([]uint32, m.superblocks*m.planes)
	m.retryEstimates = make([]retryEstimate, m.superblocks)
	m.wearRate = make([]float64, m.superblocks)
	random := rand.New(rand.NewPCG(m.config.Seed, spreadStream))
	for i := range m.wearRate {
		m.wearRate[i] = math.Exp(m.config.Wear.Spread * random.NormFloat64())
	}
}

// dataAge is the age in days, at the time now, of a superblock's data.
func (m *mapper) dataAge(id superblockID, now time.Duration) float64 {
	b := &m.blocks[id]
	days := float64(now-b.Opened) / float64(day)
	if m.retentionIgnored {
		return days
	}
	return days + b.AddedRetention
}

func (m *mapper) rber(id superblockID, now time.Duration, reads uint32) float64 {
	return m.config.Errors.RBER(float64(m.blocks[id].Erases)*m.wearRate[id], m.dataAge(id, now), float64(reads))
}

// sense counts a read of the block at a PPA, and gives its retries and whether
// they recover the data.
func (m *mapper) sense(at ppa, now time.Duration) (retries int, recovered bool) {
	reads := m.reads[at.block]
	if reads < math.MaxInt32 {
		m.reads[at.block]++
	}
	if limit := m.config.Wear.ReadReclaim; limit > 0 && int64(reads) >= limit {
		m.markForRefresh(at.superblock)
	}
	h := &m.retryEstimates[at.superblock]
	if now >= h.until || reads > h.reads {
		m.estimateRetries(at.superblock, now, reads)
	}
	if h.uniform {
		return h.retries, h.recovered
	}
	return m.config.ECC.Retries(m.rber(at.superblock, now, reads))
}

// estimateRetries works out the best and the worst read of a superblock for a while
// ahead. Errors only grow, so if those two agree then all between them do.
func (m *mapper) estimateRetries(id superblockID, now time.Duration, reads uint32) {
	h, ecc := &m.retryEstimates[id], m.config.ECC
	h.until = now + (now-m.blocks[id].Opened)/8 + time.Second
	h.reads = max(h.reads, reads+reads/4+1000)
	h.retries, h.recovered = ecc.Retries(m.rber(id, now, 0))
	retries, recovered := ecc.Retries(m.rber(id, h.until, h.reads))
	h.uniform = retries == h.retries && recovered == h.recovered
}

// resetOnErase clears what an erase undoes: retention age, read disturbance and
// entries in the remap log.
func (m *mapper) resetOnErase(id superblockID) {
	b := &m.blocks[id]
	if b.NeedsRefresh {
		m.refreshCount--
	}
	m.logged -= b.Logged
	b.NeedsRefresh, b.AddedRetention, b.HostReads, b.Logged = false, 0, 0, 0
	clear(m.reads[int64(id)*m.planes:][:m.planes])
}

// markForRefresh has a superblock's data rewritten. An open one must fill up first.
func (m *mapper) markForRefresh(id superblockID) {
	if b := &m.blocks[id]; !b.NeedsRefresh && b.State == closed && m.valid[id] > 0 {
		b.NeedsRefresh = true
		m.refreshCount++
	}
}

func (m *mapper) nextToRefresh() superblockID {
	for id := range m.in(closed) {
		if m.blocks[id].NeedsRefresh {
			return id
		}
	}
	return noSuperblock
}

// patrol marks data that has reached the age for refresh.
func (m *mapper) patrol(now time.Duration) {
	days := m.config.Wear.RefreshDays
	if days == 0 || now < m.nextPatrol {
		return
	}
	m.nextPatrol = now + time.Duration(days*float64(day)/100)
	for id := range m.in(closed) {
		if m.dataAge(id, now) >= days {
			m.markForRefresh(id)
		}
	}
}

// addRetention makes all data on the drive older by some days. The open superblocks are
// closed first, so that later writes do not share that age.
func (m *mapper) addRetention(days float64) {
	for m.relocation.Victim != noSuperblock && !m.halted() {
		m.stepUntimed()
	}
	m.closeEarly(&m.hostPointer)
	m.closeEarly(&m.gcPointer)
	m.closeEarly(&m.relocation.Into)
	for id := range m.in(closed) {
		m.blocks[id].AddedRetention += days
	}
	clear(m.retryEstimates)
	m.nextPatrol = 0
}

// clearRetention takes back what addRetention added.
func (m *mapper) clearRetention() {
	for i := range m.blocks {
		m.blocks[i].AddedRetention = 0
	}
	clear(m.retryEstimates)
}
