package ftl

import "flashemu/device"

// trim unmaps the units that c covers wholly.
func (d *Drive) trim(c *command) {
	m, r := d.mapper, c.request
	m.counters.HostBytesTrimmed += r.Length
	d.unmapFor(c, m.covered(r.Offset, r.Length))
}

// prepareWrite works out which units a write or write-zeroes must program, and
// starts to read those that it covers in part (read-modify-write).
func (d *Drive) prepareWrite(c *command) {
	m, r := d.mapper, c.request
	touched, whole := m.touched(r.Offset, r.Length), m.covered(r.Offset, r.Length)
	edges := [2]span{{touched.first, min(whole.first, touched.end)}, {max(whole.first, whole.end), touched.end}}
	if deallocates(r) {
		d.trim(c)
	} else {
		m.counters.HostWrites++
		m.counters.HostBytesWritten += r.Length
		c.unwritten[0] = touched
	}
	for i, edge := range edges {
		if edge.empty() {
			continue
		}
		p, mapped := m.lookup(edge.first)
		if mapped && deallocates(r) {
			c.unwritten[i] = edge
		}
		if mapped && !d.buffer.holds(m, p) {
			read, _ := d.newRead(p, 0, m.unit)
			d.fetch(c, read)
		}
	}
}

func deallocates(r *device.Request) bool {
	return r.Op == device.Trim || r.Op == device.WriteZeroes && !r.NoHole
}

// covered is the units that lie wholly in the given bytes. The drive's last unit
// may be cut short by its size.
func (m *mapper) covered(offset, length int64) span {
	end := offset + length
	if end == m.size {
		end += m.unit - 1
	}
	return span{logical((offset + m.unit - 1) >> m.unitShift), logical(end >> m.unitShift)}
}

// queueWrite has c wait its turn for buffer slots and free flash.
func (d *Drive) queueWrite(c *command) {
	c.pending++
	d.waiting.push(c)
	d.admitWrites()
}

// admitWrites lets waiting writes in, in order, as far as buffer and flash have room,
// and keeps background work going. Every program that ends calls it again.
func (d *Drive) admitWrites() {
	for d.waiting.first != nil && d.allocate(d.waiting.first) {
		d.mapper.unmappedWrites--
		d.waiting.pop().release()
	}
	d.runBackground()
	if d.waiting.first == nil {
		d.sealSoon()
	}
}

// allocate maps what it can of c's units, and reports whether c is done waiting.
func (d *Drive) allocate(c *command) bool {
	m := d.mapper
	for i := range c.unwritten {
		if len(d.host.unmapping) > 0 {
			d.unmapNow(c.unwritten[i])
		}
		for s := &c.unwritten[i]; !s.empty(); s.first++ {
			if m.hostRoom() <= 0 {
				d.runBackground()
			}
			if m.hostRoom() <= 0 || d.buffer.full() {
				return false
			}
			p, _ := m.write([]logical{s.first})
			d.gather(c, p)
		}
	}
	return true
}
