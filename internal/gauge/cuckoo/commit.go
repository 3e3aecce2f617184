package cuckoo

import (
	"maps"
	"slices"

	"flashemu/device"
)

// maxWalk is how many items one insertion may push aside, one after another,
// before the table counts as full.
const maxWalk = 2000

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

// A stray is an item on its way to a bucket.
type stray struct {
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

// fetch reads those of the strays' buckets that are not yet in memory.
func (c *commit) fetch(strays []stray) error {
	var wanted []int64
	for _, s := range strays {
		if c.buckets[s.bucket] == nil {
			c.buckets[s.bucket] = make([]byte, c.BlockSize)
			wanted = append(wanted, s.bucket)
		}
	}
	c.BucketReads += int64(len(wanted))
	return c.transfer(device.Read, wanted)
}

func (c *commit) transfer(op device.Op, buckets []int64) error {
	return c.each(len(buckets), c.Depth, func(i int, r *device.Request) {
		r.Op, r.Offset, r.Data = op, c.bucketOffset(buckets[i]), c.buckets[buckets[i]]
	})
}

// update overwrites the keys that the table has, and gives the other items.
func (c *commit) update() (fresh []stray, err error) {
	for item := range slices.Chunk(c.log.items, int(c.ItemSize)) {
		fresh = append(fresh, stray{item: item})
	}
	for choice := range 2 {
		for i := range fresh {
			fresh[i].bucket = c.homes(le.Uint64(fresh[i].item))[choice]
		}
		if err := c.fetch(fresh); err != nil {
			return nil, err
		}
		fresh = slices.DeleteFunc(fresh, func(s stray) bool {
			old := c.find(c.buckets[s.bucket], le.Uint64(s.item))
			if old == nil {
				return false
			}
			c.dirty[s.bucket] = true
			if c.log.unsure { // Clear it from both buckets, and insert it anew.
				clear(old)
				return false
			}
			copy(old, s.item)
			return true
		})
	}
	return fresh, nil
}

// insert places new items, both of whose buckets are in memory. Where a bucket
// is full, a random item makes way and goes to its other bucket. The walks take
// their steps together, so that their reads overlap.
func (c *commit) insert(fresh []stray) error {
	c.Inserts += int64(len(fresh))
	var strays []stray
	for _, s := range fresh {
		s.bucket = c.choose(le.Uint64(s.item))
		strays = c.place(s, strays)
	}
	for step := 0; len(strays) > 0; step++ {
		if step == maxWalk {
			return ErrFull
		}
		if err := c.fetch(strays); err != nil {
			return err
		}
		var next []stray
		for _, s := range strays {
			next = c.place(s, next)
		}
		strays = next
	}
	return nil
}

func (c *commit) choose(key uint64) int64 {
	homes := c.homes(key)
	first, second := c.room(homes[0]), c.room(homes[1])
	switch {
	case first > second || c.PreferFirst && first > 0:
		return homes[0]
	case first < second:
		return homes[1]
	}
	return homes[c.draw(2)]
}

func (c *commit) room(bucket int64) (free int) {
	data := c.buckets[bucket]
	for i := range c.Items() {
		if le.Uint64(data[i*c.ItemSize:]) == 0 {
			free++
		}
	}
	return free
}

func (c *commit) draw(n int64) int64 {
	c.walk++
	return int64(mix(c.walk) % uint64(n))
}

// place puts s in its bucket, and appends to strays the item that had to go.
func (c *commit) place(s stray, strays []stray) []stray {
	data := c.buckets[s.bucket]
	c.dirty[s.bucket] = true
	slot := c.find(data, 0)
	if slot == nil {
		slot = data[c.draw(c.Items())*c.ItemSize:][:c.ItemSize]
		key := le.Uint64(slot)
		homes := c.homes(key)
		strays = append(strays, stray{slices.Clone(slot), homes[0] + homes[1] - s.bucket})
		c.Moves++
		if c.log.latest(key) == nil && !c.movedKeys[key] {
			c.moved, c.movedKeys[key] = append(c.moved, slot...), true
		}
	}
	copy(slot, s.item)
	return strays
}

// write stores the changed buckets. It logs the moved items first, since a loss
// of power could leave one in neither of its buckets.
func (c *commit) write() error {
	if c.log.blocks+c.logBlocksFor(c.moved) > logReserve*c.LogBlocks {
		return ErrFull
	}
	offset, blocks := c.seal(nil, c.moved)
	pieces := slices.Collect(slices.Chunk(blocks, bulkBytes))
	err := c.each(len(pieces), c.Depth, func(i int, r *device.Request) {
		r.Op, r.FUA, r.Offset, r.Data = device.Write, true, offset+int64(i)*bulkBytes, pieces[i]
	})
	if err != nil {
		return err
	}
	c.BucketWrites += int64(len(c.dirty))
	return c.transfer(device.Write, slices.Sorted(maps.Keys(c.dirty)))
}
