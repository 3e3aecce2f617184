package ftl

import "flashemu/device"

// write takes a write, trim or write-zeroes as far as it can go now. Units that
// are covered in part are read first; then the command joins the waiting list.
func (d *Drive) write(c *command) {
	l, r := d.layer, c.request
	touched, whole := l.touched(r.Offset, r.Length), l.covered(r.Offset, r.Length)
	edges := [2]span{{touched.first, min(whole.first, touched.end)}, {max(whole.first, whole.end), touched.end}}
	if deallocates(r) {
		l.counters.HostBytesTrimmed += r.Length
		l.unmap(whole)
	} else {
		l.counters.HostWrites++
		l.counters.HostBytesWritten += r.Length
		c.unwritten[0] = touched
	}
	if r.Op == device.Trim {
		return // As on real drives, a unit that is trimmed in part stays mapped.
	}
	c.stage = merging
	for i, edge := range edges {
		if edge.empty() {
			continue
		}
		p, mapped := l.lookup(edge.first)
		if mapped && deallocates(r) {
			c.unwritten[i] = edge
		}
		if mapped && !d.buffer.holds(l, p) {
			read, _ := d.newRead(p, 0, l.unit)
			d.fetch(c, read)
		}
	}
}

func deallocates(r *device.Request) bool {
	return r.Op == device.Trim || r.Op == device.WriteZeroes && !r.NoHole
}

// covered is the units that lie wholly in the given bytes. The drive's last unit
// may be cut short by its size.
func (l *layer) covered(offset, length int64) span {
	end := offset + length
	if end == l.size {
		end += l.unit - 1
	}
	return span{logical((offset + l.unit - 1) >> l.unitShift), logical(end >> l.unitShift)}
}

// admit lets waiting writes in, in order, as far as buffer and flash have room,
// and keeps background work going. Every program that ends calls it again.
func (d *Drive) admit() {
	for d.waiting.first != nil && d.place(d.waiting.first) {
		d.waiting.pop().release()
	}
	d.runBackground()
	if d.waiting.first == nil {
		d.sealSoon()
	}
}

// place maps what it can of c's units, and reports whether c is done waiting.
func (d *Drive) place(c *command) bool {
	l := d.layer
	for i := range c.unwritten {
		for s := &c.unwritten[i]; !s.empty(); s.first++ {
			if l.hostRoom() <= 0 {
				d.runBackground()
			}
			if l.halted() {
				c.request.Err = errWornOut
				return true
			}
			if l.hostRoom() <= 0 || d.buffer.full() {
				return false
			}
			p, _ := l.write([]logical{s.first})
			d.gather(c, p)
		}
	}
	return true
}
