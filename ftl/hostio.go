package ftl

import (
	"cmp"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// trimSlice is how many L2P entries a served drive clears between two replies.
const trimSlice = 2048

// hostIO keeps a served drive's other replies from waiting for the host: for a read
// that misses the page cache, or for a long trim. Only a request's contents and its
// reply wait. It is accepted, and goes through the model, as if there were no host.
//
// Contents still change in the order in which requests were submitted, as a layer above
// may give a range to other data as soon as it has submitted a trim of it.
type hostIO struct {
	// store is nil if the drive's store does everything at once.
	store private.Background
	// pending has the commands whose contents have yet to move, in order. changes counts
	// those of them that are not reads.
	pending []*command
	changes int
	// unmapping has what long trims have yet to clear of the L2P map.
	unmapping []unmapping
}

type unmapping struct {
	span
	trim *command
}

func (h *hostIO) serving() bool { return h.store != nil && h.store.Serving() }

// conflicts reports whether the order of two requests matters.
func conflicts(a, b *device.Request) bool {
	return (a.Op != device.Read || b.Op != device.Read) && Range{a.Offset, a.Length}.overlaps(Range{b.Offset, b.Length})
}

// applyContents gives c's request to the store, which may finish it later.
func (d *Drive) applyContents(c *command) error {
	h, r := &d.host, c.request
	switch {
	case d.store == nil || r.Length == 0 || r.Op == device.Write && r.Data == nil:
		return nil
	case !h.serving():
		return private.Apply(d.store, r)
	case r.Op != device.Read || h.changes > 0:
		for _, earlier := range h.pending {
			c.behind += int(oneIf(conflicts(r, earlier.request)))
		}
	}
	if c.behind == 0 {
		if pending, err := h.store.Begin(r, c); !pending {
			return err
		}
	}
	c.hostWaits++
	h.pending, h.changes = append(h.pending, c), h.changes+int(oneIf(r.Op != device.Read))
	return nil
}

// HostDone implements private.Waiter. It also begins the requests that were behind c.
func (c *command) HostDone(err error) {
	d, h := c.drive, &c.drive.host
	for ready := c.leaveHost(err, nil); len(ready) > 0; {
		c, ready = ready[0], ready[1:]
		if pending, err := h.store.Begin(c.request, c); !pending {
			ready = c.leaveHost(err, ready)
		}
	}
	if d.mapper.endPending {
		d.endLoad()
	}
}

// leaveHost adds to ready the commands that were behind c alone.
func (c *command) leaveHost(err error, ready []*command) []*command {
	h, r := &c.drive.host, c.request
	i := slices.Index(h.pending, c)
	h.pending, h.changes = slices.Delete(h.pending, i, i+1), h.changes-int(oneIf(r.Op != device.Read))
	for _, later := range h.pending[i:] {
		if later.behind > 0 && conflicts(r, later.request) {
			if later.behind--; later.behind == 0 {
				ready = append(ready, later)
			}
		}
	}
	if r.Err = cmp.Or(r.Err, err); err != nil && r.Op != device.Read {
		c.drive.deallocateUnstored(r)
	}
	c.endHostWait()
	return ready
}

func (c *command) endHostWait() {
	if c.hostWaits--; c.hostWaits == 0 && c.stage == heldByHost {
		store := c.drive.host.store
		store.Held(c.drive.queue.Now().Sub(c.modelDone))
		c.advance()
		store.Held(0)
	}
}

// stored is the store's Extent, with no hole where a write has yet to arrive.
func (d *Drive) stored(offset, limit int64) (length int64, hole bool) {
	length, hole = d.store.Extent(offset, limit)
	for _, c := range d.host.pending {
		switch r := c.request; {
		case !hole || r.Op != device.Write || !(Range{offset, length}).overlaps(Range{r.Offset, r.Length}):
		case r.Offset > offset:
			length = r.Offset - offset
		default:
			length, hole = min(length, r.Offset+r.Length-offset), false
		}
	}
	return length, hole
}

// unmapFor clears a span of the L2P map for a trim. A served drive does a long one a
// slice at a time.
func (d *Drive) unmapFor(c *command, s span) {
	h := &d.host
	if s.empty() || s.end-s.first <= trimSlice || !h.serving() {
		d.mapper.unmap(s)
		return
	}
	c.hostWaits++
	if h.unmapping = append(h.unmapping, unmapping{s, c}); len(h.unmapping) == 1 {
		h.store.Soon(d.unmapSlice)
	}
}

func (d *Drive) unmapSlice() {
	m, h := d.mapper, &d.host
	left := &h.unmapping[0]
	// Units that map nothing cost a fraction of the others.
	for mapped, looked := m.mapped, 0; !left.empty() && mapped-m.mapped < trimSlice/2 && looked < 8; looked++ {
		slice := span{left.first, left.first + min(left.end-left.first, trimSlice)}
		m.unmap(slice)
		left.first = slice.end
	}
	if left.empty() {
		defer left.trim.endHostWait() // It may begin another.
		h.unmapping = slices.Delete(h.unmapping, 0, 1)
	}
	if len(h.unmapping) > 0 {
		h.store.Soon(d.unmapSlice)
	}
}

// unmapNow does the long trims' work within s, so that they cannot undo a write there.
func (d *Drive) unmapNow(s span) {
	h := &d.host
	for i, left := range h.unmapping {
		both := span{max(s.first, left.first), min(s.end, left.end)}
		if both.empty() {
			continue
		}
		d.mapper.unmap(both)
		switch rest := (span{both.end, left.end}); {
		case both.first == left.first:
			h.unmapping[i].span = rest
		case rest.empty():
			h.unmapping[i].end = both.first
		default:
			h.unmapping[i].end = both.first
			h.unmapping = append(h.unmapping, unmapping{rest, left.trim})
			left.trim.hostWaits++
		}
	}
}
