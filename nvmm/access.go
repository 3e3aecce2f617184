package nvmm

import (
	"cmp"
	"time"

	"flashemu/device"
)

// An access is a request inside the volume.
type access struct {
	volume  *Volume
	request *device.Request
	stage   stage
	err     error
	// skipped is why a trim has left out a part of its range.
	skipped error
	// pending counts the transfers that it waits for, and its own stages as one.
	pending int
	// stored and cached are how far towards end it has gone in the page table and in
	// the cache.
	stored, cached, end int64
	// edges are the slots that its first and last segments had when it came.
	edges  [2]slot
	misses int64
	// A flush is for the lines dirtied by then, and so for the writes up to written.
	dirtied, written uint64
	committed        func(error)
	next             *access
}

type stage uint8

const (
	storing     stage = iota // waits for room for old versions
	caching                  // waits for room for transfers
	writingBack              // writes dirty lines back
	flushing                 // waits for those writes
	finished
)

func (a *access) deallocates() bool {
	return a.request.Op == device.Trim || a.request.Op == device.WriteZeroes && !a.request.NoHole
}

func (a *access) durable() bool {
	return a.request.Op == device.Flush || a.request.FUA && a.request.Op != device.Read
}

func (v *Volume) start(r *device.Request) {
	var a *access
	if n := len(v.idle) - 1; n >= 0 {
		a, v.idle = v.idle[n], v.idle[:n]
	} else {
		a = new(access)
		a.committed = func(err error) { a.err = cmp.Or(a.err, err); a.release() }
	}
	*a = access{volume: v, request: r, pending: 1, committed: a.committed}
	v.active++
	if r.Op == device.Flush {
		a.stage, a.dirtied = writingBack, v.cache.clock
	} else if r.Length > 0 {
		a.stored, a.cached, a.end = r.Offset, r.Offset, r.Offset+r.Length
		a.edges = [2]slot{v.table.slotOf(segment(r.Offset >> v.shift)), v.table.slotOf(segment((a.end - 1) >> v.shift))}
	}
	switch r.Op {
	case device.Read:
		v.counts.BytesRead += r.Length
		a.stage, a.err = caching, v.read(r.Data, r.Offset)
	case device.Flush:
	default:
		// Once accepted, a change completes even if the drive wears out meanwhile.
		if a.err = v.writable(); a.err != nil {
			a.stage = finished
		} else if r.Op == device.Write {
			v.counts.BytesWritten += r.Length
		}
	}
	a.advance()
}

// advance takes a through its stages until one has to wait.
func (a *access) advance() {
	for ; a.stage < finished; a.stage++ {
		if !a.step() {
			a.volume.stalled[a.stage].push(a)
			return
		}
	}
	a.release()
}

// step reports whether a is done with its stage.
func (a *access) step() bool {
	switch {
	case a.stage == storing:
		return a.store()
	case a.stage == caching:
		return a.lookUp()
	case !a.durable():
		return true
	case a.stage == writingBack:
		return a.writeBackDirty()
	}
	return a.flushDrive()
}

// resume lets the stalled accesses go on, each stage's in their order. Flushes
// come first, or a steady load of misses would starve them.
func (v *Volume) resume() {
	for _, i := range [...]stage{writingBack, flushing, storing, caching} {
		for list := &v.stalled[i]; list.first != nil && list.first.step(); {
			a := list.pop()
			a.stage++
			a.advance()
		}
	}
}

// lookUp takes each of a's segments through the cache.
func (a *access) lookUp() bool {
	v, size := a.volume, a.volume.config.SegmentSize
	for a.cached < a.end && a.err == nil {
		s := segment(a.cached >> v.shift)
		length := min(a.end, (int64(s)+1)<<v.shift) - a.cached
		if length == size && a.deallocates() {
			a.cached = a.end &^ (size - 1)
			continue
		}
		if !a.touch(s, length < size) {
			return false
		}
		a.cached += length
	}
	// A write of whole segments has no use for what they held.
	r := a.request
	if v.config.Prefetch > 0 && a.end > 0 && (r.Op == device.Read || r.Op == device.Write && (r.Offset|r.Length)&(size-1) != 0) {
		v.prefetch(a)
	}
	a.cached = r.Offset
	return true
}

// touch reports false, and changes nothing, if a miss finds no room for its
// transfers.
func (a *access) touch(s segment, partly bool) bool {
	v, c, reads := a.volume, &a.volume.cache, a.request.Op == device.Read
	id := c.find(s)
	if id != 0 {
		v.counts.Hits++
		if l := &c.lines[id]; l.prefetched {
			l.prefetched = false
			v.counts.PrefetchHits++
		}
	} else {
		if id = c.victim(s); v.transfers.fills >= maxFills || !v.writeBack(id) {
			return false
		}
		v.counts.Misses++
		a.misses++
		if c.tags[id] == 0 {
			v.counts.ColdMisses++
		}
		c.tags[id], c.lines[id] = s+1, line{}
		switch {
		case reads:
			v.fill(id, v.table.slotOf(s))
		case partly && a.cached == a.request.Offset:
			v.fill(id, a.edges[0])
		case partly:
			v.fill(id, a.edges[1])
		}
	}
	c.touch(id)
	if !reads {
		c.markDirty(id)
	}
	if reads || partly {
		a.await(c.lines[id].fill)
	}
	return true
}

// discard takes the next whole segments, which lie at address, out of the cache
// and off the flash.
func (a *access) discard(address, length int64) {
	v := a.volume
	v.cache.forget(segment(a.stored>>v.shift), length>>v.shift)
	v.send(device.Trim, address, length, a)
}

// writeBackDirty writes back what was dirty when a flush came, or a FUA write's
// own lines.
func (a *access) writeBackDirty() bool {
	v, c := a.volume, &a.volume.cache
	for id := c.oldestDirty(); id != 0 && c.lines[id].dirtied <= a.dirtied; id = c.oldestDirty() {
		if !v.writeBack(id) {
			return false
		}
	}
	for ; a.cached < a.end; a.cached = (a.cached>>v.shift + 1) << v.shift {
		if id := c.find(segment(a.cached >> v.shift)); id != 0 && !v.writeBack(id) {
			return false
		}
	}
	a.written = v.transfers.written
	return true
}

// flushDrive flushes the drive and the page table once a's writes have ended.
func (a *access) flushDrive() bool {
	v := a.volume
	if !v.transfers.writesEnded(a.written) {
		return false
	}
	if a.err = cmp.Or(a.err, v.transfers.writeErr); a.request.Op == device.Flush {
		v.transfers.writeErr = nil
	}
	v.send(device.Flush, 0, 0, a)
	if v.table.now != v.header.Durable {
		a.pending++
		v.commit(a.committed)
	}
	return true
}

// release ends one of a's waits. After the last, the DRAM serves it.
func (a *access) release() {
	if a.pending--; a.pending > 0 {
		return
	}
	v := a.volume
	v.queue.At(v.bus.serve(v.queue.Now(), a.request).Add(time.Duration(a.misses)*v.faultTime), a)
}

// Fire completes the request.
func (a *access) Fire() {
	v, r := a.volume, a.request
	r.Err, a.request = a.err, nil
	v.idle = append(v.idle, a)
	if v.active--; v.active == 0 && len(v.jobs) > 0 {
		v.queue.After(0, device.EventFunc(v.nextJob))
	}
	r.Done(r)
}

// accessList is a first-in, first-out list that needs no memory of its own.
type accessList struct{ first, last *access }

func (l *accessList) push(a *access) {
	if a.next = nil; l.first == nil {
		l.first = a
	} else {
		l.last.next = a
	}
	l.last = a
}

func (l *accessList) pop() *access {
	a := l.first
	l.first = a.next
	return a
}
