package ftl

import (
	"errors"

	"flashemu/internal/base/private"
)

// An ager is a drive's [private.Ager]. Its predicted erases are in fastforward.go.
type ager struct {
	drive  *Drive
	mapper *mapper
	// slotOf and superblockIn are inverses. [private.Ager] says what a slot is.
	slotOf       []int32
	superblockIn []superblockID
	// collections counts each slot's garbage collections, and total all of them.
	collections []int64
	total       int64
	// reclaimed is each slot's garbage that levelling has freed.
	reclaimed []int64
	// levelled is the slots that the last Collect moved.
	levelled []int
	units    []logical
	// retiringSoon is mapper.retiringSoon, cached at the erase count retiringAt.
	retiringSoon, retiringAt int64
}

func (d driveHooks) Ager() (private.Ager, error) {
	m, n := d.mapper, len(d.mapper.blocks)
	if m.ager != nil {
		return nil, errors.New("the drive is being aged already; wait for that to end, or stop it")
	}
	a := &ager{
		drive: d.Drive, mapper: m, slotOf: make([]int32, n), superblockIn: make([]superblockID, n),
		collections: make([]int64, n), reclaimed: make([]int64, n),
		units: make([]logical, untimedBatch), retiringAt: -1,
	}
	for i := range n {
		a.slotOf[i], a.superblockIn[i] = int32(i), superblockID(i)
	}
	m.ager = a
	return a, nil
}

func (a *ager) Close() {
	a.mapper.ager = nil
	a.drive.endLoad()
	a.mapper.dropSynthetic()
}

// collected, levelling and swapped are told of the mapper's relocations. a may be nil.
func (a *ager) collected(rel relocation) {
	if a != nil && rel.Cause == byGC {
		a.collections[a.slotOf[rel.Victim]]++
		a.total++
	}
}

func (a *ager) levelling(victim superblockID) {
	if a != nil {
		a.reclaimed[a.slotOf[victim]] += a.mapper.perSuperblock - int64(a.mapper.valid[victim])
	}
}

func (a *ager) swapped(x, y superblockID) {
	if a != nil {
		a.slotOf[x], a.slotOf[y] = a.slotOf[y], a.slotOf[x]
		a.superblockIn[a.slotOf[x]], a.superblockIn[a.slotOf[y]] = x, y
	}
}

func (a *ager) Write(units []uint32) int {
	m := a.mapper
	if m.hasWork() {
		m.stepUntimed()
		return 0
	}
	if m.wornOut() || len(units) == 0 {
		return 0
	}
	batch := a.units[:min(m.freeUnits()-m.threshold, int64(len(units)), untimedBatch)]
	for i := range batch {
		if batch[i] = logical(units[i]); int64(units[i]) >= m.logicalUnits {
			batch[i] %= logical(m.logicalUnits) // The drive has shrunk meanwhile.
		}
	}
	_, n := m.write(batch)
	return n
}

func (a *ager) Credit(requests, bytes int64, predicted private.Flow) {
	c := &a.mapper.counters
	c.HostWrites += requests
	c.HostBytesWritten += bytes
	c.AgedBytes += bytes
	c.Written[byHost] += predicted.Host
	c.Written[byGC] += predicted.GC
	c.Written[byLevelling] += predicted.Levelling
}

func (a *ager) Read(r *private.Reading) {
	m := a.mapper
	c := &m.counters
	r.Written = private.Flow{Host: c.Written[byHost], GC: c.Written[byGC], Levelling: c.Written[byLevelling]}
	r.Erases, r.Predicted = c.Erases+m.superblocks*m.config.Wear.InitialCycles, c.Predicted
	r.Collections, r.Retired = a.total, m.wornCount
	r.Mapped, r.Unmapped = m.mapped, m.logicalUnits-m.mapped
	r.Spare = (m.superblocks-m.wornCount-gcFloor)*m.perSuperblock - m.mapped
	r.WornOut, r.Crowded = m.wornOut(), a.crowded()
}

func (a *ager) Footprint(bytes int64) {
	if m := a.mapper; m.hostUnits == 0 || m.syntheticLoad {
		driveHooks{a.drive}.BeginLoad(bytes)
	}
}

func (a *ager) crowded() bool {
	m := a.mapper
	if m.hostUnits == 0 || m.syntheticLoad {
		return false
	}
	if a.retiringAt != m.counters.Erases {
		a.retiringSoon, a.retiringAt = m.retiringSoon(m.lifeCycles), m.counters.Erases
	}
	return m.ratedCapacity(a.retiringSoon) < m.hostUnits
}

func (a *ager) Sizes() (unit, superblock int64) { return a.mapper.unit, a.mapper.perSuperblock }

func (a *ager) Slots(list []private.Slot) []private.Slot {
	m := a.mapper
	for i, id := range a.superblockIn {
		b := &m.blocks[id]
		p := private.Slot{Collections: a.collections[i], Reclaimed: a.reclaimed[i], Erases: b.Erases, Retired: b.Worn}
		if b.State == closed && (id != m.relocation.Victim || m.relocation.Cause == byGC) {
			p.Garbage = m.perSuperblock - int64(m.valid[id])
		}
		list = append(list, p)
	}
	return list
}
