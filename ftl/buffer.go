package ftl

import (
	"flashemu/device"
	"flashemu/flash"
)

// unbufferedDepth is how many of the host's programs a drive with no write
// buffer has in flight, for each die. It is deep enough to keep every die busy.
const unbufferedDepth = 8

// A buffer holds the host's units from when they are mapped until they are
// programmed. With a size, it lets a write complete as soon as it is in.
type buffer struct {
	enabled bool
	// volatile says that FLUSH and FUA must wait for what it holds.
	volatile    bool
	slots, used int64 // in units
	// open gathers units until it is a whole group, or someone waits for it.
	open    *program
	sealing bool

	// Programs are numbered as they open, and listed in that order. All up to
	// durable have ended.
	opened, durable uint64
	oldest, newest  *program
	flushes         commandList

	// held marks the groups that are in the buffer. heldIn counts them by
	// superblock, which spares most reads a look at held.
	held   bitset
	heldIn []int32
}

// A program writes one group of units, for the host or for a relocation.
type program struct {
	op    flash.Op
	drive *Drive
	first physical
	units int64
	// pending counts what must end before it is issued: its gathering, and the
	// reads of a relocation.
	pending int

	forHost, ended bool
	number         uint64
	opened         device.Time
	waiters        []*command
	next           *program
}

func (d *Drive) initBuffer() {
	m, b := d.mapper, &d.buffer
	b.slots = unbufferedDepth * m.dies * m.perGroup
	if b.enabled = m.config.BufferSize > 0; b.enabled {
		b.slots, b.volatile = m.config.BufferSize/m.unit, !m.config.PowerLossProtection
		b.held = newBitset(m.superblocks * m.perSuperblock / m.perGroup)
		b.heldIn = make([]int32, m.superblocks)
	}
}

func (b *buffer) full() bool { return b.used >= b.slots }

// holds reports whether the unit at p can be read from the buffer.
func (b *buffer) holds(m *mapper, p physical) bool {
	return b.enabled && b.used > 0 && b.heldIn[m.superblockOf(p)] > 0 && b.held.has(m.groupOf(p))
}

func (d driveHooks) BufferedSince(offset, limit int64) (length int64, since device.Time) {
	m, b := d.mapper, &d.buffer
	if !b.enabled || b.used == 0 {
		return limit, device.Never
	}
	held := func(unit logical) bool {
		p, mapped := m.lookup(unit)
		return mapped && b.holds(m, p)
	}
	s := m.touched(offset, limit)
	first, end := held(s.first), s.first+1
	for end < s.end && held(end) == first {
		end++
	}
	if length = min(limit, int64(end)*m.unit-offset); first {
		return length, b.oldest.opened
	}
	return length, device.Never
}

func (d *Drive) newProgram(first physical, forHost bool) *program {
	m := d.mapper
	at := m.locate(first)
	p := d.programs.get()
	*p = program{drive: d, first: first, pending: 1, forHost: forHost, waiters: p.waiters[:0]}
	p.op = flash.Op{Kind: flash.Program, Die: at.die, Plane: at.plane, Row: at.row, Bytes: m.perGroup * m.unit, Done: p}
	return p
}

// continues reports whether the unit at next belongs to p. It may not, even
// though p is not full, if aging or preconditioning has advanced the write pointer
// meanwhile.
func (p *program) continues(next physical) bool { return next == p.first+physical(p.units) }

func (p *program) complete() bool {
	return (int64(p.first)+p.units)%p.drive.mapper.perGroup == 0
}

func (p *program) release() {
	if p.pending--; p.pending == 0 {
		p.drive.media.Submit(&p.op)
	}
}

// Fire ends the program, which makes room for more.
func (p *program) Fire() {
	d := p.drive
	if p.forHost {
		d.hostProgramDone(p)
	} else {
		d.background.programs--
		d.programs.put(p)
	}
	d.admitWrites()
}

// gather adds c's unit, just mapped to the given physical unit, to the open program.
func (d *Drive) gather(c *command, at physical) {
	b := &d.buffer
	if b.open != nil && !b.open.continues(at) {
		d.seal()
	}
	if b.open == nil {
		d.openProgram(at)
	}
	p := b.open
	p.units++
	b.used++
	if n := len(p.waiters); (c.request.FUA && b.volatile || !b.enabled) && (n == 0 || p.waiters[n-1] != c) {
		p.waiters = append(p.waiters, c)
		c.pending++
	}
	if p.complete() {
		d.seal()
	}
}

func (d *Drive) openProgram(at physical) {
	m, b := d.mapper, &d.buffer
	p := d.newProgram(at, true)
	b.opened++
	b.open, p.number, p.opened = p, b.opened, d.queue.Now()
	if b.oldest == nil {
		b.oldest = p
	} else {
		b.newest.next = p
	}
	b.newest = p
	if b.enabled {
		b.held.set(m.groupOf(at))
		b.heldIn[m.superblockOf(at)]++
	}
}

// seal issues the open program. Flash is programmed in whole pages, so what it
// lacks is padded, and takes room like any other unit.
func (d *Drive) seal() {
	m, b := d.mapper, &d.buffer
	p := b.open
	if !p.complete() && m.hostPointer.Left > 0 && p.continues(m.hostPointer.Next) {
		_, padding := m.allocateUnits(&m.hostPointer, int(m.perGroup-int64(m.hostPointer.Next)%m.perGroup))
		m.counters.Written[byMetadata] += int64(padding)
		p.units += int64(padding)
		b.used += int64(padding)
	}
	b.open = nil
	p.release()
}

// awaited reports whether a command waits for the open program.
func (b *buffer) awaited() bool {
	return b.open != nil && (len(b.open.waiters) > 0 || b.flushes.first != nil && b.flushes.last.lastProgram == b.open.number)
}

// sealSoon seals an awaited program after the other events of this moment, whose
// writes may yet fill it.
func (d *Drive) sealSoon() {
	if b := &d.buffer; !b.sealing && b.awaited() {
		b.sealing = true
		d.queue.At(d.queue.Now(), (*sealer)(d))
	}
}

// sealer is a Drive seen as the event of sealSoon.
type sealer Drive

func (s *sealer) Fire() {
	d := (*Drive)(s)
	// Waiting writes will fill the program, or else call sealSoon again.
	if d.buffer.sealing = false; d.buffer.awaited() && d.waiting.first == nil {
		d.seal()
	}
}

// flush holds c until all that is in the buffer has been programmed.
func (d *Drive) flush(c *command) {
	d.mapper.counters.Flushes++
	if b := &d.buffer; b.volatile && b.durable < b.opened {
		c.lastProgram = b.opened
		c.pending++
		b.flushes.push(c)
		d.sealSoon()
	}
}

// hostProgramDone frees the buffer slots of a program that has ended, and releases
// the commands that wait for it.
func (d *Drive) hostProgramDone(p *program) {
	m, b := d.mapper, &d.buffer
	b.used -= p.units
	if b.enabled {
		b.held.clear(m.groupOf(p.first))
		b.heldIn[m.superblockOf(p.first)]--
	}
	for _, c := range p.waiters {
		c.release()
	}
	for p.ended = true; b.oldest != nil && b.oldest.ended; b.oldest = b.oldest.next {
		b.durable = b.oldest.number
		d.programs.put(b.oldest)
	}
	for b.flushes.first != nil && b.flushes.first.lastProgram <= b.durable {
		b.flushes.pop().release()
	}
}
