package ftl

import "flashemu/flash"

// A mapLog is the flash behind a mapCache. Segments are gathered into programs
// that go round the dies, in superblocks of their own. The map is a thousandth of
// the data and is rewritten all the time, so those superblocks are taken to be
// all garbage once full: each costs an erase, and neither room nor moves.
type mapLog struct {
	// next is where the next segment goes, and wraps at end. All are in bytes.
	segmentSize, next, end int64
	// programs are in flight, and so are patches, the reads for moves.
	programs, patches int64
	// move numbers the moves, from 1.
	move uint32
	// unworn is the erases that no superblock has been charged with yet.
	unworn int

	spareReads    spares[mapRead]
	sparePrograms spares[mapProgram]
}

// mapBacklog reports whether the map has as many programs coming as a move may.
func (d *Drive) mapBacklog() bool {
	if d.cache == nil {
		return false
	}
	l, g := d.layer, &d.cache.log
	return g.programs+g.patches*g.segmentSize/(l.perGroup*l.unit) >= moveDepth*l.dies
}

// A mapRead fetches a segment: for commands if it is urgent, or else for a move.
type mapRead struct {
	op      flash.Op
	drive   *Drive
	segment segment
	waiters []*command
}

func (d *Drive) readSegment(s segment, urgent bool) *mapRead {
	l, m := d.layer, d.cache
	at := l.locate(m.slots[s].home)
	// The map's blocks are as worn as any, but their data is young.
	cycles := float64(l.blocks[at.superblock].Erases) * l.stress[at.superblock]
	retries, _ := l.config.ECC.Retries(l.config.Errors.RBER(cycles, 0, 0))
	l.counters.FlashReads++
	l.counters.ReadRetries += int64(retries)

	r := m.log.spareReads.get()
	r.drive, r.segment, r.waiters = d, s, r.waiters[:0]
	r.op = flash.Op{
		Kind: flash.Read, Urgent: urgent, Die: at.die, Plane: at.plane, Row: at.row,
		Bytes: m.log.segmentSize, Retries: retries, Decode: l.config.ECC.DecodeTime, Done: r,
	}
	d.media.Submit(&r.op)
	return r
}

func (r *mapRead) Fire() {
	d, m := r.drive, r.drive.cache
	if r.op.Urgent {
		m.slots[r.segment].load = nil
		for _, c := range r.waiters {
			c.release()
		}
	} else {
		m.log.patches--
		d.writeBack(r.segment, nil)
		d.admit()
	}
	m.log.spareReads.put(r)
}

// A mapProgram writes one group of segments.
type mapProgram struct {
	op     flash.Op
	drive  *Drive
	waiter *command
}

// writeBack adds s to the log. The command that displaced it, if any, waits for
// the program only when the log has fallen behind.
func (d *Drive) writeBack(s segment, c *command) {
	l, g := d.layer, &d.cache.log
	home := physical(g.next >> l.unitShift)
	d.cache.slots[s].home = home
	g.next = (g.next + g.segmentSize) % g.end
	group := l.perGroup * l.unit
	if g.next%group != 0 {
		return
	}
	at := l.locate(home)
	p := g.sparePrograms.get()
	*p = mapProgram{drive: d, op: flash.Op{Kind: flash.Program, Die: at.die, Plane: at.plane, Row: at.row, Bytes: group, Done: p}}
	if c != nil && d.mapBacklog() {
		p.waiter = c
		c.pending++
	}
	g.programs++
	l.counters.Written[byMetadata] += l.perGroup
	d.media.Submit(&p.op)
	if g.next%(l.perSuperblock*l.unit) == 0 {
		d.eraseSuperblock()
		g.unworn++
	}
	g.settle(l)
}

func (p *mapProgram) Fire() {
	d, c := p.drive, p.waiter
	d.cache.log.programs--
	d.cache.log.sparePrograms.put(p)
	if c != nil {
		c.release()
	}
	d.admit()
}

// settle charges the log's erases to free superblocks, when there are any. It
// spares one that has only its last cycle left, since collection counts on it.
func (g *mapLog) settle(l *layer) {
	for ; g.unworn > 0 && len(l.freeList) > 0; g.unworn-- {
		id := l.freeList[youngestFree(l)]
		if l.spent(id) {
			return
		}
		l.blocks[id].Erases++
		l.counters.Erases++
	}
}
