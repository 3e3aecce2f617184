package ftl

import (
	"errors"

	"flashemu/internal/base/private"
)

// An ager is a drive's [private.Ager]. Its predicted erases are in forward.go.
type ager struct {
	drive *Drive
	layer *layer
	// placeOf and holder are inverses.
	placeOf []int32
	holder  []superblockID
	// collections counts each place's garbage collections, and total all of them.
	collections []int64
	total       int64
	// reclaimed is each place's garbage that levelling has freed.
	reclaimed []int64
	// levelled is the places that the last Collect moved.
	levelled []int
	units    []logical
	// doomed is layer.doomed as it was after so many erases.
	doomed, doomedAt int64
}

func (d inside) Ager() (private.Ager, error) {
	l, n := d.layer, len(d.layer.blocks)
	if l.ager != nil {
		return nil, errors.New("the drive is being aged already; wait for that to end, or stop it")
	}
	a := &ager{
		drive: d.Drive, layer: l, placeOf: make([]int32, n), holder: make([]superblockID, n),
		collections: make([]int64, n), reclaimed: make([]int64, n),
		units: make([]logical, untimedBatch), doomedAt: -1,
	}
	for i := range n {
		a.placeOf[i], a.holder[i] = int32(i), superblockID(i)
	}
	l.ager = a
	return a, nil
}

func (a *ager) Close() {
	a.layer.ager = nil
	a.drive.endLoad()
	a.layer.shed()
}

// collected, levelling and swapped follow the layer's moves. a may be nil.
func (a *ager) collected(m move) {
	if a != nil && m.Cause == byGC {
		a.collections[a.placeOf[m.Victim]]++
		a.total++
	}
}

func (a *ager) levelling(victim superblockID) {
	if a != nil {
		a.reclaimed[a.placeOf[victim]] += a.layer.perSuperblock - int64(a.layer.valid[victim])
	}
}

func (a *ager) swapped(x, y superblockID) {
	if a != nil {
		a.placeOf[x], a.placeOf[y] = a.placeOf[y], a.placeOf[x]
		a.holder[a.placeOf[x]], a.holder[a.placeOf[y]] = x, y
	}
}

func (a *ager) Write(units []uint32) int {
	l := a.layer
	if l.hasWork() {
		l.stepUntimed()
		return 0
	}
	if l.wornOut() || len(units) == 0 {
		return 0
	}
	batch := a.units[:min(l.slack()-l.threshold, int64(len(units)), untimedBatch)]
	for i := range batch {
		if batch[i] = logical(units[i]); int64(units[i]) >= l.logicalUnits {
			batch[i] %= logical(l.logicalUnits) // The drive has shrunk meanwhile.
		}
	}
	_, n := l.write(batch)
	return n
}

func (a *ager) Credit(requests, bytes int64, predicted private.Flow) {
	c := &a.layer.counters
	c.HostWrites += requests
	c.HostBytesWritten += bytes
	c.AgedBytes += bytes
	c.Written[byHost] += predicted.Host
	c.Written[byGC] += predicted.GC
	c.Written[byLevelling] += predicted.Levelling
}

func (a *ager) Read(r *private.Reading) {
	l := a.layer
	c := &l.counters
	r.Written = private.Flow{Host: c.Written[byHost], GC: c.Written[byGC], Levelling: c.Written[byLevelling]}
	r.Erases, r.Predicted = c.Erases+l.superblocks*l.config.Wear.InitialCycles, c.Predicted
	r.Collections, r.Retired = a.total, l.wornCount
	r.Mapped, r.Unmapped = l.mapped, l.logicalUnits-l.mapped
	r.Spare = (l.superblocks-l.wornCount-gcFloor)*l.perSuperblock - l.mapped
	r.WornOut, r.Crowded = l.wornOut(), a.crowded()
}

func (a *ager) Footprint(bytes int64) {
	if l := a.layer; l.claimed == 0 || l.assuming {
		inside{a.drive}.BeginLoad(bytes)
	}
}

func (a *ager) crowded() bool {
	l := a.layer
	if l.claimed == 0 || l.assuming {
		return false
	}
	if a.doomedAt != l.counters.Erases {
		a.doomed, a.doomedAt = l.doomed(l.lifeCycles), l.counters.Erases
	}
	return l.rated(a.doomed) < l.claimed
}

func (a *ager) Sizes() (unit, superblock int64) { return a.layer.unit, a.layer.perSuperblock }

func (a *ager) Places(list []private.Place) []private.Place {
	l := a.layer
	for i, id := range a.holder {
		b := &l.blocks[id]
		p := private.Place{Collections: a.collections[i], Reclaimed: a.reclaimed[i], Erases: b.Erases, Retired: b.Worn}
		if b.State == closed && (id != l.move.Victim || l.move.Cause == byGC) {
			p.Garbage = l.perSuperblock - int64(l.valid[id])
		}
		list = append(list, p)
	}
	return list
}
