package aging

import (
	"context"
	"math/bits"

	"flashemu/device"
	"flashemu/internal/workload/load"
)

const (
	// A batch ends once it has batchUnits, which take about a millisecond.
	batchUnits = 1 << 15
	// batchesAhead are made while the drive works on one.
	batchesAhead = 4
	readAhead    = 256
)

// A batch is some of the load's writes, as mapping units.
type batch struct {
	units           []uint32
	requests, bytes int64
	// endsRound says that a trace began again within the batch.
	endsRound bool
	// skipped says which kinds of request have been left out so far.
	skipped  skipped
	warnings []string
	err      error
}

type skipped struct{ reads, trims bool }

// A feed makes batches on a goroutine of its own.
type feed struct {
	full, empty chan *batch

	source    load.Source
	unitShift int
	accesses  [readAhead]load.Access
	pending   []load.Access
	skipped   skipped
	rounds    int64
}

// startFeed owns source from now on, and closes it once ctx has ended.
func startFeed(ctx context.Context, source load.Source, unit int64) *feed {
	f := &feed{
		full: make(chan *batch, batchesAhead), empty: make(chan *batch, batchesAhead),
		source: source, unitShift: bits.TrailingZeros64(uint64(unit)),
	}
	for range batchesAhead {
		f.empty <- &batch{units: make([]uint32, 0, batchUnits)}
	}
	go func() {
		defer source.Close()
		for ctx.Err() == nil { // Else select would choose at random, which no seed replays.
			select {
			case <-ctx.Done():
				return
			case b := <-f.empty:
				b.err = f.fill(ctx, b)
				f.full <- b
			}
		}
	}()
	return f
}

func (f *feed) fill(ctx context.Context, b *batch) error {
	*b = batch{units: b.units[:0]}
	for len(b.units) < batchUnits {
		if len(f.pending) == 0 {
			n, err := f.source.Read(f.accesses[:])
			if err == nil {
				err = ctx.Err()
			}
			if err != nil {
				return err
			}
			f.pending = f.accesses[:n]
		}
		f.pending = f.pending[f.add(b, f.pending):]
	}
	if replay, ok := f.source.(*load.Replay); ok {
		b.endsRound, f.rounds = replay.Rounds() > f.rounds, replay.Rounds()
	}
	b.skipped, b.warnings = f.skipped, f.source.Warnings()
	return nil
}

// add puts accesses into b until that is full, and gives how many it took. A trim
// is left out, because it would unmap the user's data.
func (f *feed) add(b *batch, accesses []load.Access) (n int) {
	units, shift := b.units, f.unitShift&63
	for ; n < len(accesses) && len(units) < batchUnits; n++ {
		switch a := &accesses[n]; {
		case a.Op == device.Write && a.Length > 0:
			for u, last := a.Offset>>shift, (a.Offset+a.Length-1)>>shift; u <= last; u++ {
				units = append(units, uint32(u))
			}
			if b.bytes += a.Length; !a.More {
				b.requests++
			}
		case a.Op == device.Read:
			f.skipped.reads = true
		case a.Op == device.Trim || a.Op == device.WriteZeroes:
			f.skipped.trims = true
		}
	}
	b.units = units
	return n
}

// upTo is the share of a batch's requests and bytes that its first n units have.
func (b *batch) upTo(n int) (requests, bytes int64) {
	all := int64(len(b.units))
	return b.requests * int64(n) / all, b.bytes * int64(n) / all
}

// unitsFor is the fewest of the batch's units that make so many bytes, or all.
func (b *batch) unitsFor(bytes int64) int {
	if bytes >= b.bytes {
		return len(b.units)
	}
	return int((bytes*int64(len(b.units)) + b.bytes - 1) / b.bytes)
}
