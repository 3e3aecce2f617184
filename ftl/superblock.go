package ftl

import (
	"slices"
	"time"
)

// The fields of these types are exported only so that a Snapshot can hold them.

type blockState uint8

const (
	free   blockState = iota
	open              // a write point is filling it
	closed            // full, and a candidate for collection
	retired
)

type superblock struct {
	State  blockState `json:"state"`
	Erases int64      `json:"erases"`
	// Worn is set from its retirement on, also while it is borrowed or kept.
	Worn bool `json:"worn,omitempty"`
	// Serial orders superblocks by when they were closed.
	Serial int64 `json:"serial"`
	// Filled is the drive's erases when it was closed. Unlike Serial it also runs
	// in fast-forward, and tells the wear leveller how long data has lasted.
	Filled int64 `json:"filled,omitempty"`
	// Opened is the drive's age when it took its first data, and Baked the days
	// of retention that a fault has added to that data.
	Opened time.Duration `json:"opened_ns"`
	Baked  float64       `json:"baked_days,omitempty"`
	// Due says that its data is to be rewritten, for age or read disturbance.
	Due bool `json:"due,omitempty"`
	// Cold and Mark are the wear leveller's own.
	Cold bool  `json:"cold,omitempty"`
	Mark int64 `json:"mark,omitempty"`
	// HostReads counts, for a Policy, the host's reads since its erase. Logged
	// counts its units' entries in the remap log.
	HostReads int64 `json:"host_reads,omitempty"`
	Logged    int64 `json:"logged,omitempty"`
	// Shift leads from its number to that of its flash. See forward.go.
	Shift superblockID `json:"shift,omitempty"`
}

// A writePoint fills one superblock after another. Left is the units that
// remain in the present one; with 0 there is none.
type writePoint struct {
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
	allocate allocator
	// The host's data and collected data have a write point each, because data
	// that has outlived one superblock tends to outlive the next.
	host, collected writePoint
	closings        int64
	wornCount       int64
	// logged is the entries in the remap log.
	logged int64
}

// An allocator picks the next superblock to fill, as an index into freeList.
type allocator func(l *layer) int

var allocators = map[string]allocator{
	"fifo":            func(*layer) int { return 0 },
	"youngest":        youngestFree,
	focusedAllocation: focused,
}

func youngestFree(l *layer) int {
	best := 0
	for i, id := range l.freeList {
		if l.blocks[id].Erases < l.blocks[l.freeList[best]].Erases {
			best = i
		}
	}
	return best
}

func (l *layer) initPool() {
	l.allocate = allocators[l.config.Allocation]
	l.blocks = make([]superblock, l.superblocks)
	l.valid = make([]int32, l.superblocks)
	l.freeList = make([]superblockID, l.superblocks)
	for i := range l.blocks {
		l.blocks[i] = superblock{Erases: l.config.Wear.InitialCycles, Cold: i%2 == 1}
		l.freeList[i] = superblockID(i)
	}
}

// take reserves up to want units in a row at w.
func (l *layer) take(w *writePoint, want int) (first physical, n int) {
	if w.Left == 0 {
		l.forHost = w == &l.host
		l.detoured = l.detoured && !l.forHost
		l.open(w, l.nextToFill())
	}
	first, n = w.Next, int(min(int64(want), w.Left))
	w.Next += physical(n)
	if w.Left -= int64(n); w.Left == 0 {
		l.close(l.superblockOf(first))
	}
	return first, n
}

// nextToFill picks a free superblock. When victims retire one after another,
// collection can find none. It then borrows the least worn retired one, which
// retires again when it is collected.
func (l *layer) nextToFill() superblockID {
	if len(l.freeList) > 0 {
		return l.freeList[l.allocate(l)]
	}
	best := noSuperblock
	for id := range l.in(retired) {
		if best == noSuperblock || l.blocks[id].Erases < l.blocks[best].Erases {
			best = id
		}
	}
	return best
}

func (l *layer) open(w *writePoint, id superblockID) {
	if i := slices.Index(l.freeList, id); i >= 0 {
		l.freeList = slices.Delete(l.freeList, i, i+1)
	}
	l.retiredCount -= oneIf(l.blocks[id].State == retired)
	l.blocks[id].State, l.blocks[id].Opened = open, l.now()
	l.health[id] = health{}
	*w = writePoint{Next: l.firstOf(id), Left: l.perSuperblock}
}

func (l *layer) close(id superblockID) {
	l.closings++
	l.blocks[id].State, l.blocks[id].Serial = closed, l.closings
	l.blocks[id].Filled = l.counters.Erases
}

// abandon closes w's superblock early. The rest of it is garbage.
func (l *layer) abandon(w *writePoint) {
	if w.Left > 0 {
		l.take(w, int(w.Left))
	}
}

// erase returns a superblock with no valid unit to the pool, or retires it.
func (l *layer) erase(id superblockID) {
	b := &l.blocks[id]
	spent, retires := l.spent(id), l.wouldRetire(id)
	if !l.conditioning && !b.Worn {
		b.Erases++
		l.counters.Erases++
	}
	l.forgetData(id)
	if spent && !b.Worn {
		b.Worn = true
		l.wornCount++
	}
	if retires {
		b.State = retired
		l.retiredCount++
		return
	}
	b.State = free
	l.freeList = append(l.freeList, id)
}

// wouldRetire reports whether a superblock's next erase is its last.
func (l *layer) wouldRetire(id superblockID) bool { return l.spent(id) && l.canSpare() }

// spent reports whether a superblock's next erase leaves it Worn.
func (l *layer) spent(id superblockID) bool {
	b := &l.blocks[id]
	return b.Worn || !l.conditioning && float64(b.Erases+1)*l.stress[id] >= l.lifeCycles
}

// capacity is the most units that the superblocks in service can hold.
func (l *layer) capacity() int64 {
	return max(0, l.superblocks-l.wornCount-l.reserve) * l.perSuperblock
}

// wornOut reports whether the drive can no longer hold its size or, if its
// capacity is variant, the data in use.
func (l *layer) wornOut() bool { return l.capacity() < l.needed() }

// in ranges over the superblocks in a state.
func (l *layer) in(state blockState) func(yield func(superblockID) bool) {
	return func(yield func(superblockID) bool) {
		for i := range l.blocks {
			if l.blocks[i].State == state && !yield(superblockID(i)) {
				return
			}
		}
	}
}
