package cuckoo

import (
	"maps"
	"slices"

	"flashemu/device"
)

// maxDisplacements is the longest chain of items that one insertion may displace
// before the table counts as full.
const maxDisplacements = 2000

// A commit holds the buckets that it has read. It changes them in memory, and
// writes nothing until every item has a place.
type commit struct {
	*Table
	buckets map[int64][]byte
	dirty   map[int64]bool
	// moved is the items that change bucket and are not in the log.
	moved     []byte
	movedKeys map[uint64]bool
}

// A pendingItem is an item on its way to a bucket.
type pendingItem struct {
	item   []byte
	bucket int64
}

// Commit waits for the Gets and Puts in flight, folds the log into the buckets
// and empties it. Their callbacks must not start new ones meanwhile.
func (t *Table) Commit() error {
	for t.inFlight > 0 {
		if err := t.drive.Wait(); err != nil {
			return err
		}
	}
	if t.log.failure != nil || len(t.log.items) == 0 {
		return t.log.failure
	}
	c := commit{Table: t, buckets: map[int64][]byte{}, dirty: map[int64]bool{}, movedKeys: map[uint64]bool{}}
	fresh, err := c.update()
	if err == nil {
		err = c.insert(fresh)
	}
	if err == nil {
		err = c.write()
	}
	if err != nil {
		return err
	}
	t.Commits++
	t.epoch++
	t.resetLog()
	return t.writeHeader()
}

// fetch reads the buckets of the pending items, unless they are in memory already.
func (c *commit) fetch(pending []pendingItem) error {
	var wanted []int64
	for _, s := range pending {
		if c.buckets[s.bucket] == nil {
			c.buckets[s.bucket] = make([]byte, c.BlockSize)
			wanted = append(wanted, s.bucket)
		}
	}
	c.BucketReads += int64(len(wanted))
	return c.transfer(device.Read, wanted)
}

func (c *commit) transfer(op device.Op, buckets []int64) error {
	return c.runBatch(len(buckets), c.Depth, func(i int, r *device.Request) {
		r.Op, r.Offset, r.Data = op, c.bucketOffset(buckets[i]), c.buckets[buckets[i]]
	})
}

// update overwrites the keys that the table has, and gives the other items.
func (c *commit) update() (fresh []pendingItem, err error) {
	for item := range slices.Chunk(c.log.items, int(c.ItemSize)) {
		fresh = append(fresh, pendingItem{item: item})
	}
	for choice := range 2 {
		for i := range fresh {
			fresh[i].bucket = c.candidates(le.Uint64(fresh[i].item))[choice]
		}
		if err := c.fetch(fresh); err != nil {
			return nil, err
		}
		fresh = slices.DeleteFunc(fresh, func(s pendingItem) bool {
			old := c.find(c.buckets[s.bucket], le.Uint64(s.item))
			if old == nil {
				return false
			}
			c.dirty[s.bucket] = true
			if c.log.replayed { // Clear it from both buckets, and insert it anew.
				clear(old)
				return false
			}
			copy(old, s.item)
			return true
		})
	}
	return fresh, nil
}

// insert places new items, both of whose buckets are in memory. Where a bucket is
// full, a random item is displaced to its other bucket. All chains of displacements
// advance in step, so that their reads overlap.
func (c *commit) insert(fresh []pendingItem) error {
	c.Inserts += int64(len(fresh))
	var pending []pendingItem
	for _, s := range fresh {
		s.bucket = c.choose(le.Uint64(s.item))
		pending = c.place(s, pending)
	}
	for step := 0; len(pending) > 0; step++ {
		if step == maxDisplacements {
			return ErrFull
		}
		if err := c.fetch(pending); err != nil {
			return err
		}
		var next []pendingItem
		for _, s := range pending {
			next = c.place(s, next)
		}
		pending = next
	}
	return nil
}

func (c *commit) choose(key uint64) int64 {
	candidates := c.candidates(key)
	first, second := c.freeSlots(candidates[0]), c.freeSlots(candidates[1])
	switch {
	case first > second || c.PreferFirst && first > 0:
		return candidates[0]
	case first < second:
		return candidates[1]
	}
	return candidates[c.draw(2)]
}

func (c *commit) freeSlots(bucket int64) (free int) {
	data := c.buckets[bucket]
	for i := range c.Items() {
		if le.Uint64(data[i*c.ItemSize:]) == 0 {
			free++
		}
	}
	return free
}

func (c *commit) draw(n int64) int64 {
	c.randomState++
	return int64(mix(c.randomState) % uint64(n))
}

// place puts s in its bucket, and appends to pending any item that it displaces.
func (c *commit) place(s pendingItem, pending []pendingItem) []pendingItem {
	data := c.buckets[s.bucket]
	c.dirty[s.bucket] = true
	slot := c.find(data, 0)
	if slot == nil {
		slot = data[c.draw(c.Items())*c.ItemSize:][:c.ItemSize]
		key := le.Uint64(slot)
		candidates := c.candidates(key)
		pending = append(pending, pendingItem{slices.Clone(slot), candidates[0] + candidates[1] - s.bucket})
		c.Moves++
		if c.log.latest(key) == nil && !c.movedKeys[key] {
			c.moved, c.movedKeys[key] = append(c.moved, slot...), true
		}
	}
	copy(slot, s.item)
	return pending
}

// write stores the changed buckets. It logs the moved items first, since a loss
// of power could leave one in neither of its buckets.
func (c *commit) write() error {
	if c.log.blocks+c.logBlocksFor(c.moved) > logReserve*c.LogBlocks {
		return ErrFull
	}
	offset, blocks := c.seal(nil, c.moved)
	pieces := slices.Collect(slices.Chunk(blocks, bulkBytes))
	err := c.runBatch(len(pieces), c.Depth, func(i int, r *device.Request) {
		r.Op, r.FUA, r.Offset, r.Data = device.Write, true, offset+int64(i)*bulkBytes, pieces[i]
	})
	if err != nil {
		return err
	}
	c.BucketWrites += int64(len(c.dirty))
	return c.transfer(device.Write, slices.Sorted(maps.Keys(c.dirty)))
}
