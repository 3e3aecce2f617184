package nvmm

// A segment is a logical address in the volume, and a slot a physical one on the
// drive. Both count in Config.SegmentSize.
type (
	segment uint32
	slot    uint32
)

// A position counts the entries of the history ring, and does not wrap.
type position uint64

// A version is an entry of the ring: where a segment lay before it was changed.
type version struct {
	segment segment
	// slot is stored XOR the entry's initial slot, so that a new ring is all zeros.
	slot slot
	// previous is what table.newest held for the segment, which chains its versions.
	previous position
}

// A tableState identifies the table's contents at some time.
type tableState struct {
	// Sequence is that of the last record made by then.
	Sequence uint64
	// Digest sums up where every segment lay.
	Digest uint64
}

// A checkpoint is restored by undoing the versions from position at onwards.
type checkpoint struct {
	savedCheckpoint
	at position
}

// The table is the page table. Every slot is at one place in it: it is a
// segment's current one, an old version's in the ring from tail to head, or free
// in the rest of the ring. So a change of version is a swap of two numbers, and
// current data always has room.
type table struct {
	// current is each segment's slot, stored XOR the segment's number, which is its
	// initial slot. The host then gives memory only to the parts that have changed.
	current []slot
	// newest is 1 + the position of each segment's latest old version.
	newest      []position
	ring        []version
	tail, head  position
	checkpoints []checkpoint
	now         tableState
}

func newTable(c Config) table {
	return table{current: make([]slot, c.segments()), newest: make([]position, c.segments()), ring: make([]version, c.spares())}
}

func (t *table) slotOf(s segment) slot { return t.current[s] ^ slot(s) }

func (t *table) setSlot(s segment, to slot) {
	t.now.Digest += mix(uint64(s)<<32|uint64(to)) - mix(uint64(s)<<32|uint64(t.slotOf(s)))
	t.current[s] = to ^ slot(s)
}

// entry gives the ring's entry at p, and the slot that it began with.
func (t *table) entry(p position) (*version, slot) {
	i := p % position(len(t.ring))
	return &t.ring[i], slot(len(t.current)) + slot(i)
}

func (t *table) slotAt(p position) slot {
	v, first := t.entry(p)
	return v.slot ^ first
}

// end is where the free part of the ring, which starts at head, ends.
func (t *table) end() position { return t.tail + position(len(t.ring)) }

// pinned reports whether a checkpoint needs what is in s's current slot, so that a
// change must copy on write.
func (t *table) pinned(s segment) bool {
	return len(t.checkpoints) > 0 && t.newest[s] <= t.checkpoints[len(t.checkpoints)-1].at
}

// supersede moves s to a slot, and keeps its last one as an old version.
func (t *table) supersede(s segment, to slot) {
	v, first := t.entry(t.head)
	*v = version{s, t.slotOf(s) ^ first, t.newest[s]}
	t.head++
	t.newest[s] = t.head
	t.setSlot(s, to)
}

// undo takes back the last supersede, and gives its segment.
func (t *table) undo() segment {
	t.head--
	v, first := t.entry(t.head)
	s, old := v.segment, v.slot^first
	v.slot, t.newest[s] = t.slotOf(s)^first, v.previous
	t.setSlot(s, old)
	return s
}

// needed is the first position that a checkpoint needs.
func (t *table) needed() position {
	if len(t.checkpoints) == 0 {
		return t.head
	}
	return t.checkpoints[0].at
}

// run counts the segments from s, up to most, that lie in a row on the drive and
// are all pinned or all not.
func (t *table) run(s segment, most int64) int64 {
	first, pinned := t.slotOf(s), t.pinned(s)
	n := segment(1)
	for int64(n) < most && t.slotOf(s+n) == first+slot(n) && t.pinned(s+n) == pinned {
		n++
	}
	return int64(n)
}

// freeRun counts the slots of the ring from p, up to most, that lie in a row.
func (t *table) freeRun(p position, most int64) int64 {
	first, n := t.slotAt(p), position(1)
	for int64(n) < most && p+n < t.end() && t.slotAt(p+n) == first+slot(n) {
		n++
	}
	return int64(n)
}

// mix is the finalizer of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
