package load

import (
	"io"
	"math"

	"flashemu/device"
)

// generator is the Source of a synthetic load. Offsets and operations have a
// stream each, so neither the mix nor the size of batches changes the offsets.
type generator struct {
	size, blocks int64
	left         int64
	offsets, ops rng
	op           device.Op
	// reads is above 0 in a mixed load, whose op is Write.
	reads probability
	// mixed says that Read draws each op, after fill.
	mixed bool
	fill  func(batch []Access)

	// cursors holds the next block to read and to write, in a sequential load.
	cursors     [device.Write + 1]int64
	hot         probability
	hotBlocks   int64
	zipf        zipf
	rankToBlock permutation
}

func newGenerator(s *Spec, blocks, requests int64) *generator {
	seeds := newRNG(s.Seed)
	g := &generator{size: s.BlockSize, blocks: blocks, left: requests, offsets: rng(seeds.next()), ops: rng(seeds.next())}
	if percent := s.readPercent(); percent < 100 {
		g.op, g.reads = device.Write, probabilityOf(percent/100)
	}
	switch {
	case s.RW == ReadWrite && g.reads > 0:
		g.fill = g.sequentialMix
	case !s.random() || blocks == 1:
		g.fill = g.sequential
	case s.Dist.Kind == Zipf:
		g.zipf, g.rankToBlock = newZipf(s.Dist.Theta, blocks), newPermutation(blocks, &seeds)
		g.fill = g.zipfian
	case s.Dist.Kind == HotCold:
		g.hot = probabilityOf(s.Dist.Requests)
		g.hotBlocks = min(max(int64(math.Round(s.Dist.Space*float64(blocks))), 1), blocks-1)
		g.fill = g.hotCold
	default:
		g.fill = g.uniform
	}
	g.mixed = g.reads > 0 && s.random()
	return g
}

func (g *generator) Read(batch []Access) (int, error) {
	if g.left == 0 {
		return 0, io.EOF
	}
	batch = batch[:min(int64(len(batch)), g.left)]
	g.left -= int64(len(batch))
	g.fill(batch)
	if g.mixed {
		for i := range batch {
			batch[i].Op = g.drawOp()
		}
	}
	return len(batch), nil
}

func (g *generator) Warnings() []string { return nil }

func (g *generator) Close() error { return nil }

func (g *generator) set(a *Access, block int64) {
	a.Op, a.FUA, a.More = g.op, false, false
	a.Offset, a.Length, a.Bytes, a.At = block*g.size, g.size, g.size, 0
}

func (g *generator) sequential(batch []Access) {
	for i := range batch {
		g.set(&batch[i], g.advance(g.op))
	}
}

// sequentialMix keeps the reads and the writes each in a sequence of their own, as fio does.
func (g *generator) sequentialMix(batch []Access) {
	for i := range batch {
		op := g.drawOp()
		g.set(&batch[i], g.advance(op))
		batch[i].Op = op
	}
}

func (g *generator) advance(op device.Op) int64 {
	block := g.cursors[op]
	if g.cursors[op]++; block+1 == g.blocks {
		g.cursors[op] = 0
	}
	return block
}

func (g *generator) drawOp() device.Op {
	if g.ops.chance(g.reads) {
		return device.Read
	}
	return device.Write
}

func (g *generator) uniform(batch []Access) {
	for i := range batch {
		g.set(&batch[i], int64(g.offsets.below(uint64(g.blocks))))
	}
}

func (g *generator) hotCold(batch []Access) {
	for i := range batch {
		// A mask, not a branch, which the processor could not predict.
		cold := int64(uint64(g.hot)-1-g.offsets.next()>>1) >> 63
		first, count := g.hotBlocks&cold, g.hotBlocks+(g.blocks-2*g.hotBlocks)&cold
		g.set(&batch[i], first+int64(g.offsets.below(uint64(count))))
	}
}

func (g *generator) zipfian(batch []Access) {
	for i := range batch {
		g.set(&batch[i], int64(g.rankToBlock.of(g.zipf.rank(&g.offsets))))
	}
}
