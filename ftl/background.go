package ftl

import "flashemu/flash"

// relocationDepth is how many programs a relocation has in flight, for each die.
// With two, a die has the next one's data while it programs the last.
const relocationDepth = 2

// background issues the flash operations of the mapper's relocations. They share dies
// and channels with the host's, which is all that makes collection cost time.
type background struct {
	// open gathers relocated units until it is a whole group.
	open     *program
	programs int64
	// unerased is the pages of each block reclaimed since the last erase operation. A
	// shortened block is charged one only every Geometry.PagesPerErase pages.
	unerased int
}

// runBackground advances relocations until none is needed, or no more programs may
// be in flight.
func (d *Drive) runBackground() {
	m, b := d.mapper, &d.background
	for b.programs < relocationDepth*m.dies && !d.mapBacklog() && m.hasWork() {
		if m.victimEmpty() {
			d.eraseSuperblock()
			m.finishRelocation()
			d.cache.endRelocation(m)
			continue
		}
		from, to := m.relocate(m.perGroup - int64(m.destination().Next)%m.perGroup)
		if b.open != nil && !b.open.continues(to) {
			b.seal()
		}
		if b.open == nil {
			b.open = d.newProgram(to, false)
			b.programs++
		}
		b.open.units += int64(len(from))
		d.readForRelocation(b.open, from)
		d.patchRelocated(to, len(from))
		if b.open.complete() {
			b.seal()
		}
	}
}

func (b *background) seal() {
	b.open.release()
	b.open = nil
}

// readForRelocation reads each page that holds some of the units, from the first of
// them to the last.
func (d *Drive) readForRelocation(p *program, units []physical) {
	m := d.mapper
	for len(units) > 0 {
		n := 1
		for n < len(units) && m.samePage(units[0], units[n]) {
			n++
		}
		read, _ := d.newRead(units[0], 0, int64(units[n-1]-units[0]+1)*m.unit)
		read.program = p
		p.pending++
		d.media.Submit(&read.op)
		units = units[n:]
	}
}

// An eraseOp erases one die's block, or its blocks on all planes. Nothing waits
// for it but what queues behind it on that die.
type eraseOp struct {
	op    flash.Op
	drive *Drive
}

func (e *eraseOp) Fire() { e.drive.erases.put(e) }

func (d *Drive) eraseSuperblock() {
	m, b := d.mapper, &d.background
	g := m.config.Flash.Geometry
	if b.unerased += g.PagesPerBlock; b.unerased < g.PagesPerErase {
		return
	}
	b.unerased -= max(g.PagesPerErase, g.PagesPerBlock)
	for i := range m.planes / m.groupPlanes {
		e := d.erases.get()
		e.drive, e.op = d, flash.Op{Kind: flash.Erase, Die: int(i % m.dies), Done: e}
		d.media.Submit(&e.op)
	}
}
