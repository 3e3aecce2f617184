package ftl

import (
	"slices"
	"time"
)

// The fields of these types are exported only so that a Snapshot can hold them.

type blockState uint8

const (
	free   blockState = iota
	open              // a write pointer is filling it
	closed            // full, and a candidate for collection
	retired
)

type superblock struct {
	State  blockState `json:"state"`
	Erases int64      `json:"erases"`
	// Worn is set once it reaches the end of its life. It may still be used:
	// nextToFill may borrow it, and the drive may keep it (see canRetire).
	Worn bool `json:"worn,omitempty"`
	// Serial orders superblocks by when they were closed.
	Serial int64 `json:"serial"`
	// Filled is the drive's total erase count when it was closed. Unlike Serial it
	// also runs in fast-forward, and tells the wear leveller how long data has lasted.
	Filled int64 `json:"filled,omitempty"`
	// Opened is the drive's age when it took its first data, and AddedRetention the days
	// of retention that a fault has added to that data.
	Opened         time.Duration `json:"opened_ns"`
	AddedRetention float64       `json:"baked_days,omitempty"`
	// NeedsRefresh says that its data is to be rewritten, for age or read disturbance.
	NeedsRefresh bool `json:"due,omitempty"`
	// Cold and Mark are the wear leveller's own.
	Cold bool  `json:"cold,omitempty"`
	Mark int64 `json:"mark,omitempty"`
	// HostReads counts, for a Policy, the host's reads since its erase. Logged
	// counts its units' entries in the remap log.
	HostReads int64 `json:"host_reads,omitempty"`
	Logged    int64 `json:"logged,omitempty"`
	// Shift plus its number is the number of its flash. See fastforward.go.
	Shift superblockID `json:"shift,omitempty"`
}

// A writePointer fills one superblock after another. Left is the units that
// remain in the present one; with 0 there is none.
type writePointer struct {
	Next physical `json:"next"`
	Left int64    `json:"left"`
}

// A pool is the superblocks through their life: free, open, closed, free again,
// and in the end retired.
type pool struct {
	blocks []superblock
	// valid counts each superblock's live units. It is apart from blocks so
	// that it stays in the processor's cache.
	valid []int32
	// freeList is in order of erasure.
	freeList []superblockID
	pickFree allocator
	// The hostPointer's data and relocated data have a write pointer each, because data
	// that has outlived one superblock tends to outlive the next.
	hostPointer, gcPointer writePointer
	closings               int64
	wornCount              int64
	// logged is the entries in the remap log.
	logged int64
}

// An allocator picks the next superblock to fill, as an index into freeList.
type allocator func(m *mapper) int

var allocators = map[string]allocator{
	"fifo":            func(*mapper) int { return 0 },
	"youngest":        youngestFree,
	focusedAllocation: focused,
}

func youngestFree(m *mapper) int {
	best := 0
	for i, id := range m.freeList {
		if m.blocks[id].Erases < m.blocks[m.freeList[best]].Erases {
			best = i
		}
	}
	return best
}

func (m *mapper) initPool() {
	m.pickFree = allocators[m.config.Allocation]
	m.blocks = make([]superblock, m.superblocks)
	m.valid = make([]int32, m.superblocks)
	m.freeList = make([]superblockID, m.superblocks)
	for i := range m.blocks {
		m.blocks[i] = superblock{Erases: m.config.Wear.InitialCycles, Cold: i%2 == 1}
		m.freeList[i] = superblockID(i)
	}
}

// allocateUnits takes up to want consecutive units at w, opening a superblock if
// need be.
func (m *mapper) allocateUnits(w *writePointer, want int) (first physical, n int) {
	if w.Left == 0 {
		m.forHost = w == &m.hostPointer
		m.freePickUsed = m.freePickUsed && !m.forHost
		m.open(w, m.nextToFill())
	}
	first, n = w.Next, int(min(int64(want), w.Left))
	w.Next += physical(n)
	if w.Left -= int64(n); w.Left == 0 {
		m.close(m.superblockOf(first))
	}
	return first, n
}

// nextToFill picks a free superblock. When victims retire one after another,
// collection can find none. It then borrows the least worn retired one, which
// retires again when it is collected.
func (m *mapper) nextToFill() superblockID {
	if len(m.freeList) > 0 {
		return m.freeList[m.pickFree(m)]
	}
	best := noSuperblock
	for id := range m.in(retired) {
		if best == noSuperblock || m.blocks[id].Erases < m.blocks[best].Erases {
			best = id
		}
	}
	return best
}

func (m *mapper) open(w *writePointer, id superblockID) {
	if i := slices.Index(m.freeList, id); i >= 0 {
		m.freeList = slices.Delete(m.freeList, i, i+1)
	}
	m.retiredCount -= oneIf(m.blocks[id].State == retired)
	m.blocks[id].State, m.blocks[id].Opened = open, m.now()
	m.retryEstimates[id] = retryEstimate{}
	*w = writePointer{Next: m.firstOf(id), Left: m.perSuperblock}
}

func (m *mapper) close(id superblockID) {
	m.closings++
	m.blocks[id].State, m.blocks[id].Serial = closed, m.closings
	m.blocks[id].Filled = m.counters.Erases
}

// closeEarly closes w's superblock before it is full. The rest of it is garbage.
func (m *mapper) closeEarly(w *writePointer) {
	if w.Left > 0 {
		m.allocateUnits(w, int(w.Left))
	}
}

// erase returns a superblock with no valid unit to the pool, or retires it.
func (m *mapper) erase(id superblockID) {
	b := &m.blocks[id]
	spent, retires := m.atEndOfLife(id), m.wouldRetire(id)
	if !m.preconditioning && !b.Worn {
		b.Erases++
		m.counters.Erases++
	}
	m.resetOnErase(id)
	if spent && !b.Worn {
		b.Worn = true
		m.wornCount++
	}
	if retires {
		b.State = retired
		m.retiredCount++
		return
	}
	b.State = free
	m.freeList = append(m.freeList, id)
}

// wouldRetire reports whether a superblock's next erase is its last.
func (m *mapper) wouldRetire(id superblockID) bool { return m.atEndOfLife(id) && m.canRetire() }

// atEndOfLife reports whether a superblock's next erase leaves it Worn.
func (m *mapper) atEndOfLife(id superblockID) bool {
	b := &m.blocks[id]
	return b.Worn || !m.preconditioning && float64(b.Erases+1)*m.wearRate[id] >= m.lifeCycles
}

// capacity is the most units that the superblocks in service can hold.
func (m *mapper) capacity() int64 {
	return max(0, m.superblocks-m.wornCount-m.reserve) * m.perSuperblock
}

// wornOut reports whether the drive can no longer hold its size or, if its
// capacity is variant, the data in use.
func (m *mapper) wornOut() bool { return m.capacity() < m.unitsToHold() }

// in ranges over the superblocks in a state.
func (m *mapper) in(state blockState) func(yield func(superblockID) bool) {
	return func(yield func(superblockID) bool) {
		for i := range m.blocks {
			if m.blocks[i].State == state && !yield(superblockID(i)) {
				return
			}
		}
	}
}
