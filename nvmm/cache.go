package nvmm

// A line is a place in the cache for one segment.
type line struct {
	// used is when it was last touched, and dirtied when it became dirty, on the
	// cache's own count. 0 means empty, and clean.
	used, dirtied uint64
	// fill is the read that it waits for, if any.
	fill *transfer
	// older and newer link the dirty lines.
	older, newer lineID
	prefetched   bool
}

// A lineID counts from 1. Line 0 is the sentinel of the list of dirty lines.
type lineID int32

// The cache is set-associative, and evicts the least recently used line of a set.
// A segment's set is its number modulo the number of sets.
type cache struct {
	// tags holds 1 + each line's segment, apart from the lines for a quick search.
	tags       []segment
	lines      []line
	sets, ways uint32
	clock      uint64
	dirty      int64
}

func newCache(c Config) cache {
	n := c.lines()
	return cache{tags: make([]segment, n+1), lines: make([]line, n+1), sets: uint32(n / int64(c.Ways)), ways: uint32(c.Ways)}
}

func (c *cache) firstWay(s segment) lineID { return lineID(uint32(s)%c.sets*c.ways) + 1 }

// find gives s's line, or 0.
func (c *cache) find(s segment) lineID {
	first := c.firstWay(s)
	for i, tag := range c.tags[first:][:c.ways] {
		if tag == s+1 {
			return first + lineID(i)
		}
	}
	return 0
}

// victim gives the line that s would take.
func (c *cache) victim(s segment) lineID {
	first := c.firstWay(s)
	oldest := first
	for id := first + 1; id < first+lineID(c.ways); id++ {
		if c.lines[id].used < c.lines[oldest].used {
			oldest = id
		}
	}
	return oldest
}

func (c *cache) touch(id lineID) {
	c.clock++
	c.lines[id].used = c.clock
}

func (c *cache) markDirty(id lineID) {
	l, sentinel := &c.lines[id], &c.lines[0]
	if l.dirtied == 0 {
		l.dirtied, l.older, l.newer = c.clock, sentinel.older, 0
		c.lines[sentinel.older].newer = id
		sentinel.older = id
		c.dirty++
	}
}

func (c *cache) clean(id lineID) {
	if l := &c.lines[id]; l.dirtied != 0 {
		c.lines[l.older].newer, c.lines[l.newer].older = l.newer, l.older
		l.dirtied = 0
		c.dirty--
	}
}

// oldestDirty gives 0 if no line is dirty.
func (c *cache) oldestDirty() lineID { return c.lines[0].newer }

func (c *cache) empty(id lineID) {
	c.clean(id)
	c.tags[id], c.lines[id] = 0, line{}
}

// forget drops n segments from first, dirty or not.
func (c *cache) forget(first segment, n int64) {
	if n < int64(c.sets) {
		for s := first; s < first+segment(n); s++ {
			if id := c.find(s); id != 0 {
				c.empty(id)
			}
		}
		return
	}
	for id, tag := range c.tags {
		if tag > first && tag <= first+segment(n) {
			c.empty(lineID(id))
		}
	}
}
