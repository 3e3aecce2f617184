package ftl

import (
	"cmp"
	"fmt"
	"time"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	// logEntrySize is the bytes of one remapped unit's entry in the log.
	logEntrySize = 8
	// sliceUnits is how many map entries one event of a remap or shrink changes.
	sliceUnits = 1024
)

// RemapLog is the drive's NVRAM log. A page's spare area names the address that
// the page was written for, so a remapped page needs an entry here until its
// superblock is erased. Entries that do not fit go to flash, a program at a time.
type RemapLog struct {
	// Size is in bytes. With 0, every entry goes to flash.
	Size int64
	// EntryTime is what a remap takes for each unit of its length.
	EntryTime time.Duration
}

func (r RemapLog) validate() error {
	return cmp.Or(
		usage.InRange("remap.log_size", r.Size, 0, units.TiB),
		usage.InRange("remap.entry_time", r.EntryTime, 0, time.Second),
	)
}

// Remap moves length bytes from src to dst, and programs no page of data. What
// was at dst is gone, and src then reads as zeros. The ranges must be whole
// mapping units, lie within the drive, and not overlap.
//
// Requests submitted before take effect before it, and those submitted after take
// effect after it. It calls done from a later event; after an error nothing has
// changed.
func (d *Drive) Remap(dst, src, length int64, done func(error)) {
	if err := d.checkRemap(dst, src, length); err != nil {
		d.refuse(err, done)
		return
	}
	m := d.mapper
	job := &remapJob{drive: d, from: m.touched(src, length), to: logical(dst >> m.unitShift)}
	d.submitAdmin(&adminOp{ranges: [2]Range{{dst, length}, {src, length}}, done: done, run: func() {
		if err := d.checkRemap(dst, src, length); err != nil { // A shrink may have come first.
			d.finishAdmin(err)
			return
		}
		began := d.queue.Now()
		d.moveContents(dst, src, length, func(err error) {
			if err != nil {
				d.finishAdmin(err)
				return
			}
			m.counters.RemappedBytes += length
			job.due = began
			d.queue.At(d.queue.Now(), job)
		})
	}})
}

func (d *Drive) checkRemap(dst, src, length int64) error {
	what := fmt.Sprintf("remap of %d bytes from %d to %d", length, src, dst)
	switch size, unit := d.Size(), d.mapper.unit; {
	case dst < 0 || src < 0 || length < 0 || length > size-max(dst, src):
		return fmt.Errorf("%w: %s, size %d", device.ErrRange, what, size)
	case length == 0:
		return fmt.Errorf("%w: %s moves nothing", device.ErrInvalid, what)
	case (dst|src|length)%unit != 0:
		return fmt.Errorf("%w: %s is not aligned to the mapping unit of %s", device.ErrInvalid, what, units.ExactSize(unit))
	case Range{dst, length}.overlaps(Range{src, length}):
		return fmt.Errorf("%w: the ranges of a %s overlap; move it in parts", device.ErrInvalid, what)
	case d.mapper.readOnly():
		return errWornOut
	}
	return nil
}

func (d *Drive) moveContents(dst, src, length int64, done func(error)) {
	switch store := d.store.(type) {
	case nil:
		done(nil)
	case private.Mover:
		store.Move(dst, src, length, done)
	default:
		done(copyAndZero(store, dst, src, length))
	}
}

func copyAndZero(store device.Store, dst, src, length int64) (err error) {
	buffer := make([]byte, min(length, units.MiB))
	for at := int64(0); at < length && err == nil; {
		n, hole := store.Extent(src+at, min(length-at, int64(len(buffer))))
		if hole {
			err = store.Zero(dst+at, n)
		} else if err = store.Read(buffer[:n], src+at); err == nil {
			err = store.Write(buffer[:n], dst+at)
		}
		at += n
	}
	if err != nil {
		return err
	}
	return store.Zero(src, length)
}

// A remapJob moves a remap's map entries, a slice in each event.
type remapJob struct {
	drive *Drive
	from  span
	to    logical
	// due is when the entries moved so far will have taken their EntryTime. That time
	// overlaps the store's copying of the contents.
	due device.Time
	// spills counts the log's programs in flight.
	spills int
}

func (job *remapJob) Fire() {
	d, m := job.drive, job.drive.mapper
	if job.from.empty() {
		d.cache.endRelocation(m)
		d.finishAdmin(nil)
		return
	}
	n := min(job.from.end-job.from.first, sliceUnits)
	for range n {
		if d.cache != nil && m.l2p[job.to]|m.l2p[job.from.first] != 0 {
			d.patch(job.to)
			d.patch(job.from.first)
		}
		m.remap(job.to, job.from.first)
		job.to, job.from.first = job.to+1, job.from.first+1
	}
	m.mapVersion++
	job.due = job.due.Add(time.Duration(n) * m.config.RemapLog.EntryTime)
	for m.logged*logEntrySize > m.config.RemapLog.Size {
		job.spill()
	}
	if job.spills == 0 {
		job.next()
	}
}

// next lets some time pass in any case, so that a paced drive answers requests
// between slices.
func (job *remapJob) next() {
	d := job.drive
	d.queue.At(max(job.due, d.queue.Now().Add(sliceTime(job.from))), job)
}

// sliceTime is more than the host needs to change a slice of the map.
func sliceTime(left span) time.Duration {
	return time.Duration(min(left.end-left.first, sliceUnits)) * 50 * time.Nanosecond
}

// spill programs a group's worth of the log. It goes to the drive's own area,
// which takes no room from data, and whose wear is not modelled.
func (job *remapJob) spill() {
	d, m := job.drive, job.drive.mapper
	bytes := m.perGroup * m.unit
	left := min(m.logged, bytes/logEntrySize)
	m.logged -= left
	for i := 0; left > 0; i++ {
		n := min(left, m.blocks[i].Logged)
		m.blocks[i].Logged, left = m.blocks[i].Logged-n, left-n
	}
	turn := m.counters.LogSpills
	m.counters.LogSpills++
	m.counters.Written[byMetadata] += m.perGroup
	job.spills++
	d.media.Submit(&flash.Op{
		Kind: flash.Program, Die: int(turn % m.dies), Row: int(turn / m.dies), Bytes: bytes,
		Done: device.EventFunc(func() {
			if job.spills--; job.spills == 0 {
				job.due = max(job.due, d.queue.Now())
				job.next()
			}
		}),
	})
}

// remap moves a unit's mapping, and its allocation, to another logical unit.
func (m *mapper) remap(to, from logical) {
	m.unmap(span{to, to + 1})
	if p, ok := m.lookup(from); ok {
		m.l2p[to], m.l2p[from] = m.l2p[from], 0
		m.p2l[p] = uint32(to)
		m.blocks[m.superblockOf(p)].Logged++
		m.logged++
	}
	if !m.variant() {
		return
	}
	allocated := m.hostAllocated.has(uint32(from))
	m.deallocate(span{from, from + 1})
	m.deallocate(span{to, to + 1})
	if m.markSynthetic(to); allocated {
		m.markAllocated(to)
	}
}
