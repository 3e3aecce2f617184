package raid

import (
	"slices"

	"flashemu/device"
)

// A migration copies a chunk to a free slot, with the same reads and writes as the
// host's, and then changes the chunk's entry in the map. Until that one write the
// old slot is whole, and the log keeps the order, so a stop at any point loses nothing.
type migration struct {
	p         *migrator
	chunk, to int64
	promotion bool
	users     int    // Ops that used the chunk before the migration, and still run.
	waiters   []*job // Jobs that came for the chunk since.
	data      []byte
}

// migrationOf gives a migration under way of any chunk from first to last.
func (p *migrator) migrationOf(first, last int64) *migration {
	for _, m := range p.migrations {
		if first <= m.chunk && m.chunk <= last {
			return m
		}
	}
	return nil
}

func (o *op) uses(chunk int64) bool { return o.firstChunk <= chunk && chunk <= o.lastChunk }

func (p *migrator) users(chunk int64) (n int) {
	for _, o := range p.a.active {
		if o.uses(chunk) {
			n++
		}
	}
	return n
}

// newMigration reserves the i-th free slot for a chunk.
func (p *migrator) newMigration(chunk int64, i int, promotion bool) *migration {
	m := p.freeMigrations.get()
	if m == nil {
		m = new(migration)
	}
	*m = migration{p: p, chunk: chunk, to: p.free[i], promotion: promotion, waiters: m.waiters[:0]}
	p.free = slices.Delete(p.free, i, i+1)
	p.migrations = append(p.migrations, m)
	return m
}

func (m *migration) start() {
	if m.users = m.p.users(m.chunk); m.users == 0 {
		m.read()
	}
}

// opDone is told of the end of a job's op.
func (p *migrator) opDone(o *op) {
	for _, m := range p.migrations {
		if m.users > 0 && o.uses(m.chunk) {
			if m.users--; m.users == 0 {
				m.read()
			}
		}
	}
	if o.migration != nil {
		if o.err = o.migration.end(o.err); o.err == nil {
			p.a.count.MovedAlong++
		}
	}
}

func (m *migration) op(slot int64, opcode device.Op, done func(*op)) *op {
	o := m.p.a.slotOp(slot, 0, m.p.a.shape.Chunk, done)
	o.migration, o.opcode, o.data = m, opcode, m.data
	return o
}

func (m *migration) read() {
	a := m.p.a
	if !a.options.TimingOnly {
		m.data = a.buffers.get(a.shape.Chunk)
	}
	m.op(a.slot(m.chunk), device.Read, func(o *op) {
		if o.err != nil {
			o.endMigration()
			return
		}
		w := o.migration.op(o.migration.to, device.Write, (*op).endMigration)
		w.fua = true // The chunk may have been flushed where it was.
		w.write()
	}).read()
}

func (o *op) endMigration() {
	p := o.migration.p
	if o.migration.end(o.err) != nil {
		// The chunk stays where it was. Trying again at once might never end.
		clear(p.listed)
		for b := range p.candidates {
			p.candidates[b] = p.candidates[b][:0]
		}
	}
	p.work()
}

// end commits the migration unless its copy failed.
func (m *migration) end(err error) error {
	p, a := m.p, m.p.a
	if err == nil {
		err = a.records.saveMapEntry(m.chunk, m.to)
	}
	freed := m.to
	if err == nil {
		freed = a.slot(m.chunk)
		a.setSlot(m.chunk, m.to)
		if m.promotion {
			a.count.Promotions++
		} else {
			a.count.Demotions++
		}
	}
	p.free = append(p.free, freed)
	i := slices.Index(p.migrations, m)
	p.migrations = slices.Delete(p.migrations, i, i+1)
	a.buffers.put(m.data)
	for _, j := range m.waiters {
		j.resume()
	}
	p.freeMigrations.put(m)
	return err
}
