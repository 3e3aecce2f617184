package ftl

import "errors"

// An Ager wears a drive with no clock, and never touches its contents. It
// simulates writes, shows what they do to each place, and takes predicted erases
// in place of further writes (forward.go). Each call is short, and may come
// between any two of the drive's events.
//
// A place is a superblock's worth of data, numbered from 0. It keeps its number
// when the wear leveller moves it to another superblock.
type Ager struct {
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

// Ager begins to age the drive. It fails until the last one has been closed.
func (d *Drive) Ager() (*Ager, error) {
	l, n := d.layer, len(d.layer.blocks)
	if l.ager != nil {
		return nil, errors.New("the drive is being aged already; wait for that to end, or stop it")
	}
	a := &Ager{
		drive: d, layer: l, placeOf: make([]int32, n), holder: make([]superblockID, n),
		collections: make([]int64, n), reclaimed: make([]int64, n),
		units: make([]logical, untimedBatch), doomedAt: -1,
	}
	for i := range n {
		a.placeOf[i], a.holder[i] = int32(i), superblockID(i)
	}
	l.ager = a
	return a, nil
}

// Close ends the aging.
func (a *Ager) Close() {
	a.layer.ager = nil
	a.drive.EndLoad()
	a.layer.shed()
}

// collected, levelling and swapped follow the layer's moves. a may be nil.
func (a *Ager) collected(m move) {
	if a != nil && m.Cause == byGC {
		a.collections[a.placeOf[m.Victim]]++
		a.total++
	}
}

func (a *Ager) levelling(victim superblockID) {
	if a != nil {
		a.reclaimed[a.placeOf[victim]] += a.layer.perSuperblock - int64(a.layer.valid[victim])
	}
}

func (a *Ager) swapped(x, y superblockID) {
	if a != nil {
		a.placeOf[x], a.placeOf[y] = a.placeOf[y], a.placeOf[x]
		a.holder[a.placeOf[x]], a.holder[a.placeOf[y]] = x, y
	}
}

// Write writes some of units, which are numbers of mapping units, or else makes
// room for them. It gives how many it wrote. Credit counts the host's requests.
func (a *Ager) Write(units []uint32) int {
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

// Credit adds write requests and their bytes to the host's counters, and to the
// flash's the units that predicted erases stand for.
func (a *Ager) Credit(requests, bytes int64, predicted Flow) {
	c := &a.layer.counters
	c.HostWrites += requests
	c.HostBytesWritten += bytes
	c.AgedBytes += bytes
	c.Written[byHost] += predicted.Host
	c.Written[byGC] += predicted.GC
	c.Written[byLevelling] += predicted.Levelling
}

// A Flow is mapping units written to flash, by cause.
type Flow struct{ Host, GC, Levelling int64 }

// A Reading is what an Ager sees of the drive as a whole.
type Reading struct {
	Written Flow
	// Erases is the sum of all erase counts, and Predicted the part of it that
	// was not simulated. Collections counts those since the Ager began.
	Erases, Predicted, Collections int64
	Retired                        int64 // superblocks
	// Mapped and Unmapped are units. Spare is the units in service that hold no
	// data, on which write amplification depends.
	Mapped, Unmapped, Spare int64
	WornOut                 bool
	// Crowded says that more aging would take a variant capacity below the data
	// that a host has written.
	Crowded bool
}

// Read fills r.
func (a *Ager) Read(r *Reading) {
	l := a.layer
	c := &l.counters
	r.Written = Flow{c.Written[byHost], c.Written[byGC], c.Written[byLevelling]}
	r.Erases, r.Predicted = c.Erases+l.superblocks*l.config.Wear.InitialCycles, c.Predicted
	r.Collections, r.Retired = a.total, l.wornCount
	r.Mapped, r.Unmapped = l.mapped, l.logicalUnits-l.mapped
	r.Spare = (l.superblocks-l.wornCount-gcFloor)*l.perSuperblock - l.mapped
	r.WornOut, r.Crowded = l.wornOut(), a.crowded()
}

// Footprint says what the load writes to: the first so many bytes or, with 0,
// whatever it turns out to. On a capacity-variant drive that holds no host's data,
// that counts as the data in use, as after Drive.BeginLoad.
func (a *Ager) Footprint(bytes int64) {
	if l := a.layer; l.claimed == 0 || l.assuming {
		a.drive.BeginLoad(bytes)
	}
}

func (a *Ager) crowded() bool {
	l := a.layer
	if l.claimed == 0 || l.assuming {
		return false
	}
	if a.doomedAt != l.counters.Erases {
		a.doomed, a.doomedAt = l.doomed(l.lifeCycles), l.counters.Erases
	}
	return l.rated(a.doomed) < l.claimed
}

// Sizes gives the bytes of a mapping unit, and the units of a superblock.
func (a *Ager) Sizes() (unit, superblock int64) { return a.layer.unit, a.layer.perSuperblock }

// A Place is what an Ager sees of one place.
type Place struct {
	// Collections counts those since the Ager began, and Garbage is the units
	// that have died towards the next. Reclaimed is the garbage that levelling
	// has freed in that time.
	Collections, Garbage, Reclaimed int64
	// Erases and Retired are of the superblock that holds the place now.
	Erases  int64
	Retired bool
}

// Places appends each place to list.
func (a *Ager) Places(list []Place) []Place {
	l := a.layer
	for i, id := range a.holder {
		b := &l.blocks[id]
		p := Place{Collections: a.collections[i], Reclaimed: a.reclaimed[i], Erases: b.Erases, Retired: b.Worn}
		if b.State == closed && (id != l.move.Victim || l.move.Cause == byGC) {
			p.Garbage = l.perSuperblock - int64(l.valid[id])
		}
		list = append(list, p)
	}
	return list
}
