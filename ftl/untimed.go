package ftl

import (
	"context"
	"math/rand/v2"

	"flashemu/device"
)

// untimedBatch is how many units are written at a time with no clock.
const untimedBatch = 1024

// steadyWrite is the bytes of one of Steady's writes, unless a unit is larger.
const steadyWrite = 4096

// stepUntimed takes the present move one step on, with no flash operation. The
// steps are small, so that free space hovers where it does on the clock.
func (l *layer) stepUntimed() {
	if l.victimEmpty() {
		l.finishMove()
		return
	}
	l.relocate(l.perSuperblock/16 + 1)
}

// writeUntimed writes units, and collects garbage for them, in no time. It
// stops short if the drive wears out.
func (l *layer) writeUntimed(units []logical) {
	for done := 0; done < len(units); {
		for l.hasWork() {
			l.stepUntimed()
		}
		if l.halted() || l.wornOut() && !l.conditioning {
			break
		}
		room := min(l.slack()-l.threshold, int64(len(units)-done))
		_, n := l.write(units[done:][:room])
		done += n
	}
}

// condition runs f, which may write, and leaves wear and counters as they were.
func (l *layer) condition(f func()) {
	counters := l.counters
	l.conditioning = true
	f()
	l.counters, l.conditioning = counters, false
}

// fill writes, in order, the units of s that are not mapped.
func (l *layer) fill(s span) {
	batch := make([]logical, 0, untimedBatch)
	for u := s.first; u < s.end; u++ {
		if _, ok := l.lookup(u); !ok && l.wants(u, int64(len(batch))) {
			batch = append(batch, u)
		}
		if len(batch) == cap(batch) || u == s.end-1 {
			l.writeUntimed(batch)
			batch = batch[:0]
		}
	}
}

// wants reports whether fill is to map u, after so many others. Filler goes no
// further than a falling capacity.
func (l *layer) wants(u logical, others int64) bool {
	return !l.variant() || l.inUse.has(uint32(u)) || l.mapped+others < l.rated(l.wornCount)
}

// Fill maps every unit that is not mapped yet, in order, so that reads touch
// flash. It takes no modelled time and leaves contents, wear and counters alone.
func (d *Drive) Fill(ctx context.Context) error {
	const step = 1 << 20
	l := d.layer
	l.condition(func() {
		for first := int64(0); first < l.logicalUnits && ctx.Err() == nil; first += step {
			l.fill(span{logical(first), logical(min(first+step, l.logicalUnits))})
		}
	})
	return d.conditioned(ctx)
}

// Steady is Fill, followed by uniform random writes until garbage collection is
// in its steady state: twice the drive's size, and on until the flash has been
// written over three times. progress, if not nil, is told the share done.
func (d *Drive) Steady(ctx context.Context, progress func(done float64)) error {
	if err := d.Fill(ctx); err != nil {
		return err
	}
	l := d.layer
	l.condition(func() {
		random := rand.New(rand.NewPCG(l.config.Seed, conditioningStream))
		batch := make([]logical, untimedBatch)
		footprint := l.logicalUnits
		if l.variant() {
			footprint = max(1, min(footprint, l.rated(l.wornCount)))
		}
		// Smaller writes would scatter each 4 KiB over several pages, and slow its reads.
		run := int(max(1, min(steadyWrite/l.unit, footprint)))
		l.counters = counters{}
		for done := 0.0; done < 1 && ctx.Err() == nil && !l.wornOut(); {
			for i := range batch {
				if i%run == 0 {
					batch[i] = logical(random.Uint32N(uint32(footprint)/uint32(run))) * logical(run)
				} else {
					batch[i] = batch[i-1] + 1
				}
			}
			l.writeUntimed(batch)
			host, collected := l.counters.Written[byHost], l.counters.Written[byGC]
			done = min(1, float64(host)/float64(2*l.logicalUnits), float64(host+collected)/float64(3*l.superblocks*l.perSuperblock))
			if progress != nil {
				progress(done)
			}
		}
	})
	return d.conditioned(ctx)
}

func (d *Drive) conditioned(ctx context.Context) error {
	if d.layer.shed(); d.layer.halted() && d.layer.mapped < d.layer.logicalUnits {
		return errWornOut
	}
	return ctx.Err()
}

// adopt maps every unit for which the store has data.
func (l *layer) adopt(store device.Store) {
	l.condition(func() {
		for s := range l.withContents(store, span{0, logical(l.logicalUnits)}) {
			l.fill(s)
		}
	})
}
