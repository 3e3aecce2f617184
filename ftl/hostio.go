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
// that misses the page cache, or for a long trim.
type hostIO struct {
	// store is nil if the drive's store does everything at once.
	store private.Background
	// trims are under way in the background, and waiting are the requests that overlap one.
	trims   []*command
	waiting []*device.Request
}

// holds keeps r waiting if it overlaps a trim that is under way.
func (h *hostIO) holds(r *device.Request) bool {
	overlaps := func(c *command) bool {
		return Range{c.request.Offset, c.request.Length}.overlaps(Range{r.Offset, r.Length})
	}
	if r.Op == device.Flush || !slices.ContainsFunc(h.trims, overlaps) {
		return false
	}
	h.waiting = append(h.waiting, r)
	return true
}

// applyContents gives c's request to the store, which may finish it later.
func (d *Drive) applyContents(c *command) (err error) {
	h, r := &d.host, c.request
	switch {
	case d.store == nil || r.Length == 0 || r.Op == device.Write && r.Data == nil:
		return nil
	case h.store == nil || !h.store.Serving():
		return private.Apply(d.store, r)
	}
	if c.awaitsHost, err = h.store.Begin(r, c); err != nil || r.Op <= device.Write {
		return err
	}
	if c.longTrim = deallocates(r) && r.Length > trimSlice*d.mapper.unit; c.longTrim && !c.awaitsHost {
		c.awaitsHost = true
		h.store.Soon(func() { c.HostDone(nil) })
	}
	if c.awaitsHost {
		h.trims = append(h.trims, c)
	}
	return nil
}

// HostDone implements private.Waiter.
func (c *command) HostDone(err error) {
	d, r := c.drive, c.request
	if err != nil && r.Op != device.Read {
		d.allocateStored(r)
	}
	if r.Err = cmp.Or(r.Err, err); !c.longTrim || err != nil {
		c.hostFinished()
		return
	}
	left := d.mapper.covered(r.Offset, r.Length)
	var step func()
	step = func() {
		// Units that map nothing cost a fraction of the others.
		for mapped, looked := d.mapper.mapped, 0; !left.empty() && mapped-d.mapper.mapped < trimSlice/2 && looked < 8; looked++ {
			slice := span{left.first, left.first + min(left.end-left.first, trimSlice)}
			d.mapper.unmap(slice)
			left.first = slice.end
		}
		if left.empty() {
			c.hostFinished()
		} else {
			d.host.store.Soon(step)
		}
	}
	step()
}

func (c *command) hostFinished() {
	d := c.drive
	h := &d.host
	var waiting []*device.Request
	if i := slices.Index(h.trims, c); i >= 0 {
		h.trims, waiting, h.waiting = slices.Delete(h.trims, i, i+1), h.waiting, nil
	}
	if c.awaitsHost = false; c.stage == heldByHost {
		h.store.Held(d.queue.Now().Sub(c.modelDone))
		c.advance()
		h.store.Held(0)
	}
	for _, r := range waiting {
		d.Submit(r)
	}
}
