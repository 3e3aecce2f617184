package nvmm

import (
	"fmt"
	"slices"

	"flashemu/device"
)

// The committer makes the table's present state durable: it syncs the data and
// the records, writes a header that vouches for them, and syncs that. Callers that
// arrive during one commit share the next.
type committer struct {
	volume          *Volume
	current, queued []func(error)
	// text is the encoded header being saved. durable and needed are the table's state
	// and its first needed position when that was encoded, and head its ring's head.
	text         []byte
	durable      tableState
	needed, head position

	// These are methods, bound once so that a commit allocates nothing.
	onData, onHeader func(error)
}

// commit may call done before it returns.
func (v *Volume) commit(done func(error)) {
	v.committer.queued = append(v.committer.queued, done)
	v.committer.begin()
}

func (c *committer) begin() {
	v := c.volume
	if len(c.current) > 0 || len(c.queued) == 0 {
		return
	}
	c.current, c.queued = c.queued, c.current
	c.durable, c.needed, c.head = v.table.now, v.table.needed(), v.table.head
	v.header.Generation++
	h := v.header
	h.Durable, h.Session = c.durable, v.session
	c.text = encodeHeader(c.text, &h, v.table.checkpoints)
	c.sync(c.onData)
}

func (c *committer) sync(done func(error)) {
	if sync := c.volume.opts.Sync; sync != nil {
		sync(done)
	} else {
		done(nil)
	}
}

func (c *committer) write(at int64) error {
	if store := c.volume.opts.Table; store != nil {
		return store.Write(c.text, at)
	}
	return nil
}

func (c *committer) dataSynced(err error) {
	if err == nil {
		err = c.write(0)
	}
	if err != nil {
		c.headerSynced(err)
		return
	}
	c.sync(c.onHeader)
}

// headerSynced writes the second copy, which the next commit syncs before it
// touches the first.
func (c *committer) headerSynced(err error) {
	v := c.volume
	if err == nil {
		err = c.write(headerRoom)
	}
	if err == nil {
		v.header.Durable, v.durableHead = c.durable, c.head
		v.release(c.needed)
	} else {
		err = v.fail(err)
	}
	for _, done := range c.current {
		done(err)
	}
	clear(c.current)
	c.current = c.current[:0]
	c.begin()
}

// fail stops all changes, because it is no longer known what the stores hold.
func (v *Volume) fail(cause error) error {
	if v.failure == nil {
		v.failure = fmt.Errorf("%w: the page table could not be saved, so nothing may change until it is opened again: %w", device.ErrIO, cause)
	}
	return v.failure
}

// release frees the versions before p, which no durable checkpoint needs.
func (v *Volume) release(p position) {
	t := &v.table
	if from := t.end(); p > t.tail {
		v.counts.ReclaimedBytes += int64(p-t.tail) * v.config.SegmentSize
		t.tail = p
		v.sweeper.add(span{from: from, to: t.end()})
	}
}

// expire gives up the oldest checkpoints, as far as it takes to free a slot.
// Writes wait until that is durable: a crash must not bring back a checkpoint
// whose data has been overwritten.
func (v *Volume) expire() {
	t := &v.table
	for len(t.checkpoints) > 0 && t.needed() == t.tail {
		v.dropOldest()
	}
	v.expiring = true
	v.commit(func(error) { // An error stays in v.failure.
		v.expiring = false
		v.queue.After(0, &v.resumption)
	})
}

func (v *Volume) dropOldest() {
	v.table.checkpoints = slices.Delete(v.table.checkpoints, 0, 1)
	v.counts.Expired++
}
