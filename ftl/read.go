package ftl

import (
	"fmt"
	"math"

	"flashemu/device"
	"flashemu/flash"
)

var errUncorrectable = fmt.Errorf("%w: a page has more errors than read retry can recover", device.ErrIO)

// A pageRead fetches bytes of one page, for a command or for a relocation's program.
type pageRead struct {
	op      flash.Op
	drive   *Drive
	command *command
	program *program
	// bytes go on to the host.
	bytes int64
}

// read looks up each unit, and fetches each page once. What was never written,
// or is still in the write buffer, comes straight from the controller.
func (d *Drive) read(c *command) {
	m, r := d.mapper, c.request
	m.counters.HostReads++
	m.counters.HostBytesRead += r.Length
	var direct int64
	failing := d.failing[r]
	if failing != nil {
		d.failRead(c)
	}
	for offset, end := r.Offset, r.Offset+r.Length; offset < end; {
		u := logical(offset >> m.unitShift)
		p, mapped := m.lookup(u)
		next := int64(u+1) << m.unitShift
		for q := p + 1; mapped && next < end && m.samePage(p, q) && m.l2p[next>>m.unitShift] == uint32(q)+1; q++ {
			next += m.unit
		}
		bytes := min(next, end) - offset
		switch unreadable := d.faults.unreadable(offset, bytes) || failing != nil && failing(offset, bytes); {
		case !mapped && unreadable:
			d.failRead(c)
		case !mapped:
			m.counters.UnwrittenBytesRead += bytes
			direct += bytes
		case !unreadable && d.buffer.holds(m, p):
			direct += bytes
		default:
			d.readForHost(c, p, offset&(m.unit-1), bytes, unreadable)
		}
		offset += bytes
	}
	if direct > 0 {
		c.sent = d.link.out.pass(d.queue.Now(), direct)
	}
}

func (s *shape) samePage(p, q physical) bool { return p>>s.pageShift == q>>s.pageShift }

func (d *Drive) readForHost(c *command, p physical, skip, bytes int64, unreadable bool) {
	read, recovered := d.newRead(p, skip, bytes)
	if unreadable {
		most := d.mapper.config.ECC.MaxRetries
		d.mapper.counters.ReadRetries += int64(most - read.op.Retries)
		read.op.Retries, recovered = most, false
	}
	if !recovered {
		d.failRead(c)
	}
	if m := d.mapper; m.variant() {
		m.blocks[m.superblockOf(p)].HostReads++
	}
	read.bytes = bytes
	d.fetch(c, read)
}

func (d *Drive) failRead(c *command) {
	if c.request.Err == nil {
		c.request.Err = errUncorrectable
		d.mapper.counters.UncorrectableReads++
	}
}

// fetch issues a read that c waits for.
func (d *Drive) fetch(c *command, read *pageRead) {
	read.command, read.op.Urgent = c, true
	c.pending++
	d.media.Submit(&read.op)
}

// newRead prepares a read of bytes that start skip bytes into the unit at p and
// lie in its page. It reports whether read retry will recover them.
func (d *Drive) newRead(p physical, skip, bytes int64) (read *pageRead, recovered bool) {
	m := d.mapper
	at := m.locate(p)
	retries, recovered := m.sense(at, d.age())
	m.counters.FlashReads++
	m.counters.ReadRetries += int64(retries)

	read = d.reads.get()
	read.drive, read.command, read.program, read.bytes = d, nil, nil, 0
	op := &read.op
	op.Kind, op.Urgent, op.Done = flash.Read, false, read
	op.Die, op.Plane, op.Row, op.Retries, op.Decode = at.die, at.plane, at.row, retries, 0

	// Without an inner code, or past what it corrects, whole codewords must move.
	page := m.config.Flash.Geometry.PageSize
	start := (int64(p)<<m.unitShift + skip) & (page - 1)
	codewords := min(page, (start+bytes+flash.CodewordSize-1)&^(flash.CodewordSize-1)-start&^(flash.CodewordSize-1))
	switch ecc := &m.config.ECC; {
	case !ecc.SectorCode || retries > 0:
		op.Bytes, op.Decode = codewords, ecc.DecodeTime
	case ecc.Fallback > 0 && d.random.Float64() >= math.Pow(1-ecc.Fallback, float64(bytes/device.SectorSize)):
		op.Bytes, op.Decode = min(bytes+flash.CodewordSize, codewords), ecc.DecodeTime
	default:
		op.Bytes = bytes
	}
	return read, recovered
}

// Fire passes the page's bytes on, once they have left the flash.
func (r *pageRead) Fire() {
	d, c, p, bytes := r.drive, r.command, r.program, r.bytes
	d.reads.put(r)
	if c == nil {
		p.release()
		return
	}
	if bytes > 0 {
		c.sent = d.link.out.pass(d.queue.Now(), bytes)
	}
	// Most reads end here and now, and need no further event.
	if c.pending == 1 && c.stage == inFlash && c.sent <= d.queue.Now() {
		c.stage = leaving
		c.advance()
		return
	}
	c.release()
}
