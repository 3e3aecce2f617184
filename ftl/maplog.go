package ftl

import "flashemu/flash"

// A mapLog is the flash behind a mapCache. Segments are gathered into programs
// that go round the dies, in superblocks of their own. The map is a thousandth of
// the data and is rewritten all the time, so those superblocks are taken to be
// all garbage once full: each costs an erase, but no capacity and no relocation.
type mapLog struct {
	// next is where the next segment goes, and wraps at end. All are in bytes.
	segmentSize, next, end int64
	// programs are in flight, and so are patches, the segment reads for relocations.
	programs, patches int64
	// relocation numbers the relocations, from 1.
	relocation uint32
	// unchargedErases is the erases that no superblock has been charged with yet.
	unchargedErases int

	spareReads    objectPool[mapRead]
	sparePrograms objectPool[mapProgram]
}

// mapBacklog reports whether the map has as many programs in flight or coming as a
// relocation may have.
func (d *Drive) mapBacklog() bool {
	if d.cache == nil {
		return false
	}
	m, g := d.mapper, &d.cache.log
	return g.programs+g.patches*g.segmentSize/(m.perGroup*m.unit) >= relocationDepth*m.dies
}

// A mapRead fetches a segment: for commands if it is urgent, or else for a relocation.
type mapRead struct {
	op      flash.Op
	drive   *Drive
	segment segment
	waiters []*command
}

func (d *Drive) readSegment(s segment, urgent bool) *mapRead {
	m, cache := d.mapper, d.cache
	at := m.locate(cache.slots[s].home)
	// The map's blocks are as worn as any, but their data is young.
	cycles := float64(m.blocks[at.superblock].Erases) * m.wearRate[at.superblock]
	retries, _ := m.config.ECC.Retries(m.config.Errors.RBER(cycles, 0, 0))
	m.counters.FlashReads++
	m.counters.ReadRetries += int64(retries)

	r := cache.log.spareReads.get()
	r.drive, r.segment, r.waiters = d, s, r.waiters[:0]
	r.op = flash.Op{
		Kind: flash.Read, Urgent: urgent, Die: at.die, Plane: at.plane, Row: at.row,
		Bytes: cache.log.segmentSize, Retries: retries, Decode: m.config.ECC.DecodeTime, Done: r,
	}
	d.media.Submit(&r.op)
	return r
}

func (r *mapRead) Fire() {
	d, cache := r.drive, r.drive.cache
	if r.op.Urgent {
		cache.slots[r.segment].load = nil
		for _, c := range r.waiters {
			c.release()
		}
	} else {
		cache.log.patches--
		d.writeBack(r.segment, nil)
		d.admitWrites()
	}
	cache.log.spareReads.put(r)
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
	m, g := d.mapper, &d.cache.log
	home := physical(g.next >> m.unitShift)
	d.cache.slots[s].home = home
	g.next = (g.next + g.segmentSize) % g.end
	group := m.perGroup * m.unit
	if g.next%group != 0 {
		return
	}
	at := m.locate(home)
	p := g.sparePrograms.get()
	*p = mapProgram{drive: d, op: flash.Op{Kind: flash.Program, Die: at.die, Plane: at.plane, Row: at.row, Bytes: group, Done: p}}
	if c != nil && d.mapBacklog() {
		p.waiter = c
		c.pending++
	}
	g.programs++
	m.counters.Written[byMetadata] += m.perGroup
	d.media.Submit(&p.op)
	if g.next%(m.perSuperblock*m.unit) == 0 {
		d.eraseSuperblock()
		g.unchargedErases++
	}
	g.chargeErases(m)
}

func (p *mapProgram) Fire() {
	d, c := p.drive, p.waiter
	d.cache.log.programs--
	d.cache.log.sparePrograms.put(p)
	if c != nil {
		c.release()
	}
	d.admitWrites()
}

// chargeErases charges the log's erases to free superblocks, when there are any. It
// spares one that has only its last cycle left, since collection counts on it.
func (g *mapLog) chargeErases(m *mapper) {
	for ; g.unchargedErases > 0 && len(m.freeList) > 0; g.unchargedErases-- {
		id := m.freeList[youngestFree(m)]
		if m.atEndOfLife(id) {
			return
		}
		m.blocks[id].Erases++
		m.counters.Erases++
	}
}
