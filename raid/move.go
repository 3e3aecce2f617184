package raid

import (
	"slices"

	"flashemu/device"
)

// A move copies a chunk to a free slot, with the same reads and writes as the
// host's, and then changes the chunk's entry in the map. Until that one write the
// old slot is whole, so a stop at any point loses nothing.
type move struct {
	p         *placer
	chunk, to int64
	promotion bool
	users     int    // Ops that used the chunk before the move, and still run.
	waiters   []*job // Jobs that came for the chunk since.
	data      []byte
}

// moving gives a move of any chunk from first to last.
func (p *placer) moving(first, last int64) *move {
	for _, m := range p.moves {
		if first <= m.chunk && m.chunk <= last {
			return m
		}
	}
	return nil
}

func (o *op) uses(chunk int64) bool { return o.firstChunk <= chunk && chunk <= o.lastChunk }

func (p *placer) users(chunk int64) (n int) {
	for _, o := range p.a.active {
		if o.uses(chunk) {
			n++
		}
	}
	return n
}

// newMove binds a chunk for the i-th free slot.
func (p *placer) newMove(chunk int64, i int, promotion bool) *move {
	m := p.freeMoves.get()
	if m == nil {
		m = new(move)
	}
	*m = move{p: p, chunk: chunk, to: p.free[i], promotion: promotion, waiters: m.waiters[:0]}
	p.free = slices.Delete(p.free, i, i+1)
	p.moves = append(p.moves, m)
	return m
}

func (m *move) start() {
	if m.users = m.p.users(m.chunk); m.users == 0 {
		m.read()
	}
}

// opDone takes in the end of a job's op.
func (p *placer) opDone(o *op) {
	for _, m := range p.moves {
		if m.users > 0 && o.uses(m.chunk) {
			if m.users--; m.users == 0 {
				m.read()
			}
		}
	}
	if o.move != nil {
		if o.err = o.move.end(o.err); o.err == nil {
			p.a.count.MovedAlong++
		}
	}
}

func (m *move) op(slot int64, verb device.Op, done func(*op)) *op {
	o := m.p.a.slotOp(slot, 0, m.p.a.shape.Chunk, done)
	o.move, o.verb, o.data = m, verb, m.data
	return o
}

func (m *move) read() {
	a := m.p.a
	if !a.options.TimingOnly {
		m.data = a.buffers.get(a.shape.Chunk)
	}
	m.op(a.slot(m.chunk), device.Read, func(o *op) {
		if o.err != nil {
			o.endMove()
			return
		}
		w := o.move.op(o.move.to, device.Write, (*op).endMove)
		w.fua = true // The chunk may have been flushed where it was.
		w.write()
	}).read()
}

func (o *op) endMove() {
	p := o.move.p
	if o.move.end(o.err) != nil {
		// The chunk stays where it was. Trying again at once might never end.
		clear(p.listed)
		for b := range p.candidates {
			p.candidates[b] = p.candidates[b][:0]
		}
	}
	p.work()
}

// end commits the move unless its copy failed.
func (m *move) end(err error) error {
	p, a := m.p, m.p.a
	if err == nil {
		err = a.records.savePlace(m.chunk, m.to)
	}
	freed := m.to
	if err == nil {
		freed = a.slot(m.chunk)
		a.place(m.chunk, m.to)
		if m.promotion {
			a.count.Promotions++
		} else {
			a.count.Demotions++
		}
	}
	p.free = append(p.free, freed)
	i := slices.Index(p.moves, m)
	p.moves = slices.Delete(p.moves, i, i+1)
	a.buffers.put(m.data)
	for _, j := range m.waiters {
		j.resume()
	}
	p.freeMoves.put(m)
	return err
}
