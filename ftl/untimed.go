package ftl

import (
	"context"
	"math/rand/v2"
)

// untimedBatch is how many units are written at a time with no clock.
const untimedBatch = 1024

// steadyWrite is the bytes of one of Steady's writes, unless a unit is larger.
const steadyWrite = 4096

// stepUntimed advances the present relocation by one step, with no flash operation. The
// steps are small, so that free space hovers where it does on the clock.
func (m *mapper) stepUntimed() {
	if m.victimEmpty() {
		m.finishRelocation()
		return
	}
	m.relocate(m.perSuperblock/16 + 1)
}

// writeUntimed writes units, and collects garbage for them, in no time. It
// stops short if the drive wears out.
func (m *mapper) writeUntimed(units []logical) {
	for done := 0; done < len(units); {
		for m.hasWork() {
			m.stepUntimed()
		}
		if m.halted() || m.wornOut() && !m.preconditioning {
			break
		}
		room := min(m.freeUnits()-m.threshold, int64(len(units)-done))
		_, n := m.write(units[done:][:room])
		done += n
	}
}

// withoutWear runs f, which may write, and leaves wear and counters as they were.
func (m *mapper) withoutWear(f func()) {
	counters := m.counters
	m.preconditioning = true
	f()
	m.counters, m.preconditioning = counters, false
}

// fill writes, in order, the units of s that are not mapped.
func (m *mapper) fill(s span) {
	batch := make([]logical, 0, untimedBatch)
	for u := s.first; u < s.end; u++ {
		if _, ok := m.lookup(u); !ok && m.shouldFill(u, int64(len(batch))) {
			batch = append(batch, u)
		}
		if len(batch) == cap(batch) || u == s.end-1 {
			m.writeUntimed(batch)
			batch = batch[:0]
		}
	}
}

// shouldFill reports whether fill is to map u, with so many others batched before
// it. Synthetic data stops at a variant drive's present capacity.
func (m *mapper) shouldFill(u logical, others int64) bool {
	return !m.variant() || m.hostAllocated.has(uint32(u)) || m.mapped+others < m.ratedCapacity(m.wornCount)
}

// Fill maps every unit that is not mapped yet, in order, so that reads touch
// flash. It takes no modelled time and leaves contents, wear and counters alone.
func (d *Drive) Fill(ctx context.Context) error {
	const step = 1 << 20
	m := d.mapper
	m.withoutWear(func() {
		for first := int64(0); first < m.logicalUnits && ctx.Err() == nil; first += step {
			m.fill(span{logical(first), logical(min(first+step, m.logicalUnits))})
		}
	})
	return d.endPreconditioning(ctx)
}

// Steady is Fill, followed by uniform random writes until garbage collection is
// in its steady state: twice the drive's size, and on until the flash has been
// written over three times. progress, if not nil, is told the share done.
func (d *Drive) Steady(ctx context.Context, progress func(done float64)) error {
	if err := d.Fill(ctx); err != nil {
		return err
	}
	m := d.mapper
	m.withoutWear(func() {
		random := rand.New(rand.NewPCG(m.config.Seed, conditioningStream))
		batch := make([]logical, untimedBatch)
		footprint := m.logicalUnits
		if m.variant() {
			footprint = max(1, min(footprint, m.ratedCapacity(m.wornCount)))
		}
		// Smaller writes would scatter each 4 KiB over several pages, and slow its reads.
		run := int(max(1, min(steadyWrite/m.unit, footprint)))
		m.counters = counters{}
		for done := 0.0; done < 1 && ctx.Err() == nil && !m.wornOut(); {
			for i := range batch {
				if i%run == 0 {
					batch[i] = logical(random.Uint32N(uint32(footprint)/uint32(run))) * logical(run)
				} else {
					batch[i] = batch[i-1] + 1
				}
			}
			m.writeUntimed(batch)
			host, collected := m.counters.Written[byHost], m.counters.Written[byGC]
			done = min(1, float64(host)/float64(2*m.logicalUnits), float64(host+collected)/float64(3*m.superblocks*m.perSuperblock))
			if progress != nil {
				progress(done)
			}
		}
	})
	return d.endPreconditioning(ctx)
}

func (d *Drive) endPreconditioning(ctx context.Context) error {
	if d.mapper.dropSynthetic(); d.mapper.readOnly() && d.mapper.mapped < d.mapper.logicalUnits {
		return errWornOut
	}
	return ctx.Err()
}

// mapContents maps every unit that has contents.
func (d *Drive) mapContents() {
	m := d.mapper
	m.withoutWear(func() {
		for s := range d.withContents(span{0, logical(m.logicalUnits)}) {
			m.fill(s)
		}
	})
}
