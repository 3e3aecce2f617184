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
	// sliceUnits is how many map entries one event of an alteration changes.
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
	l := d.layer
	m := &remapping{drive: d, from: l.touched(src, length), to: logical(dst >> l.unitShift)}
	d.alter(&alteration{ranges: [2]Range{{dst, length}, {src, length}}, done: done, run: func() {
		if err := d.checkRemap(dst, src, length); err != nil { // A shrink may have come first.
			d.altered(err)
			return
		}
		began := d.queue.Now()
		d.moveContents(dst, src, length, func(err error) {
			if err != nil {
				d.altered(err)
				return
			}
			l.counters.RemappedBytes += length
			m.due = began
			d.queue.At(d.queue.Now(), m)
		})
	}})
}

func (d *Drive) checkRemap(dst, src, length int64) error {
	what := fmt.Sprintf("remap of %d bytes from %d to %d", length, src, dst)
	switch size, unit := d.Size(), d.layer.unit; {
	case dst < 0 || src < 0 || length < 0 || length > size-max(dst, src):
		return fmt.Errorf("%w: %s, size %d", device.ErrRange, what, size)
	case length == 0:
		return fmt.Errorf("%w: %s moves nothing", device.ErrInvalid, what)
	case (dst|src|length)%unit != 0:
		return fmt.Errorf("%w: %s is not aligned to the mapping unit of %s", device.ErrInvalid, what, units.ExactSize(unit))
	case Range{dst, length}.overlaps(Range{src, length}):
		return fmt.Errorf("%w: the ranges of a %s overlap; move it in parts", device.ErrInvalid, what)
	case d.layer.halted():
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

// A remapping moves a remap's map entries, a slice in each event.
type remapping struct {
	drive *Drive
	from  span
	to    logical
	// due is when the entries so far have had their time. It runs while the host
	// moves the contents.
	due device.Time
	// spills counts the log's programs in flight.
	spills int
}

func (m *remapping) Fire() {
	d, l := m.drive, m.drive.layer
	if m.from.empty() {
		d.cache.endMove(l)
		d.altered(nil)
		return
	}
	n := min(m.from.end-m.from.first, sliceUnits)
	for range n {
		if d.cache != nil && l.toPhysical[m.to]|l.toPhysical[m.from.first] != 0 {
			d.patch(m.to)
			d.patch(m.from.first)
		}
		l.remap(m.to, m.from.first)
		m.to, m.from.first = m.to+1, m.from.first+1
	}
	l.mapVersion++
	m.due = m.due.Add(time.Duration(n) * l.config.RemapLog.EntryTime)
	for l.logged*logEntrySize > l.config.RemapLog.Size {
		m.spill()
	}
	if m.spills == 0 {
		m.next()
	}
}

// next lets some time pass in any case, so that a paced drive answers requests
// between slices.
func (m *remapping) next() {
	d := m.drive
	d.queue.At(max(m.due, d.queue.Now().Add(sliceTime(m.from))), m)
}

// sliceTime is more than the host needs to change a slice of the map.
func sliceTime(left span) time.Duration {
	return time.Duration(min(left.end-left.first, sliceUnits)) * 50 * time.Nanosecond
}

// spill programs a group's worth of the log. It goes to the drive's own area,
// which takes no room from data, and whose wear is not modelled.
func (m *remapping) spill() {
	d, l := m.drive, m.drive.layer
	bytes := l.perGroup * l.unit
	left := min(l.logged, bytes/logEntrySize)
	l.logged -= left
	for i := 0; left > 0; i++ {
		n := min(left, l.blocks[i].Logged)
		l.blocks[i].Logged, left = l.blocks[i].Logged-n, left-n
	}
	turn := l.counters.LogSpills
	l.counters.LogSpills++
	l.counters.Written[byMetadata] += l.perGroup
	m.spills++
	d.media.Submit(&flash.Op{
		Kind: flash.Program, Die: int(turn % l.dies), Row: int(turn / l.dies), Bytes: bytes,
		Done: device.EventFunc(func() {
			if m.spills--; m.spills == 0 {
				m.due = max(m.due, d.queue.Now())
				m.next()
			}
		}),
	})
}

// remap gives to the page and the claim of from.
func (l *layer) remap(to, from logical) {
	l.unmap(span{to, to + 1})
	if p, ok := l.lookup(from); ok {
		l.toPhysical[to], l.toPhysical[from] = l.toPhysical[from], 0
		l.toLogical[p] = uint32(to)
		l.blocks[l.superblockOf(p)].Logged++
		l.logged++
	}
	if !l.variant() {
		return
	}
	claimed := l.inUse.has(uint32(from))
	l.release(span{from, from + 1})
	l.release(span{to, to + 1})
	if l.markFiller(to); claimed {
		l.claim(to)
	}
}
