package nvmm

import (
	"hash/crc32"

	"flashemu/device"
)

// A version is unsynced until a commit covers its record. The record may reach the
// host's disk before the data, and after a crash nothing says whether the host kept its
// page cache. So each block of an unsynced version has two checksums, of before and
// after its last change, and a version whose data matches neither is discarded. That
// loses no write after a kill, and no flushed write after a loss of power.
//
// The checksums are never needed durable, as a missing one discards only what was not
// flushed.
const (
	// maxSumBlock is a page of the host's, whose write a kill cannot tear.
	maxSumBlock = 4 << 10
	sumsSize    = 8
)

func (c Config) sumBlock() int64 { return min(c.SegmentSize, maxSumBlock) }

// sumsAt is where the checksums for an address of the drive lie in their store.
func (c Config) sumsAt(address int64) int64 { return address / c.sumBlock() * sumsSize }

// blockSum ties a block to one record of one session, so that the stale checksum of
// a slot's stale data proves nothing.
func blockSum(block []byte, session, sequence uint64, s segment) uint32 {
	return crc32.Update(uint32(mix(mix(session+sequence)+uint64(s))), castagnoli, block)
}

func (v *Volume) keepsSums() bool { return v.opts.Sums != nil && v.opts.Contents != nil }

func (v *Volume) unsynced(s segment) bool { return v.table.newest[s] > v.durableHead }

// sumChange comes before put, for the unsynced versions among those that it changes.
func (a *access) sumChange(address, length int64) error {
	v := a.volume
	if !v.keepsSums() || v.table.head <= v.durableHead {
		return nil
	}
	for from, end := a.stored, a.stored+length; from < end; {
		unsynced, to := v.unsynced(segment(from>>v.shift)), from
		for to < end && v.unsynced(segment(to>>v.shift)) == unsynced {
			to = min(end, (to>>v.shift+1)<<v.shift)
		}
		if unsynced {
			if err := a.writeSums(from, to, address+from-a.stored, false); err != nil {
				return err
			}
		}
		from = to
	}
	return nil
}

// writeSums writes the checksums for the request's bytes in a range of the volume, which
// lies at an address of the drive. The versions there are about to change or, if isNew,
// have their data and are about to get their records.
func (a *access) writeSums(from, to, address int64, isNew bool) error {
	v, t, r := a.volume, &a.volume.table, a.request
	block, grain := v.config.sumBlock(), v.config.sumBlock()
	if isNew {
		grain = v.config.SegmentSize
	}
	first, end := from&^(grain-1), (to+grain-1)&^(grain-1)
	changes := r.Op != device.Write || r.Data != nil
	for at := first; at < end; at += int64(len(v.summed)) {
		data, sums := v.summed[:min(end-at, int64(len(v.summed)))], v.records[:0]
		if !isNew || !changes || end-first != to-from {
			if err := v.opts.Contents.Read(data, address+at-from); err != nil {
				return err
			}
		}
		for offset := at; len(data) > 0; offset, data = offset+block, data[block:] {
			s := segment(offset >> v.shift)
			sequence, before := t.now.Sequence+1+uint64((offset-first)>>v.shift), uint32(0)
			if !isNew {
				sequence = t.now.Sequence - uint64(t.head-t.newest[s])
				before = blockSum(data[:block], v.session, sequence, s)
			}
			if low, high := max(from, offset), min(to, offset+block); low < high && r.Op != device.Write {
				clear(data[low-offset : high-offset])
			} else if low < high && changes {
				copy(data[low-offset:high-offset], r.Data[low-r.Offset:])
			}
			after := blockSum(data[:block], v.session, sequence, s)
			if isNew {
				before = after
			}
			sums = le.AppendUint32(le.AppendUint32(sums, before), after)
		}
		if err := v.opts.Sums.Write(sums, v.config.sumsAt(address+at-from)); err != nil {
			return err
		}
	}
	return nil
}

// intact reports whether the data of an unsynced record outlived a crash.
func (v *Volume) intact(r record) (bool, error) {
	if v.header.Session == v.boot {
		return true, nil // An earlier release wrote it, with no checksums, since the host booted.
	}
	if !v.keepsSums() {
		return false, nil
	}
	block, data, sums := v.config.sumBlock(), v.buffer, v.records[:v.config.sumsAt(v.config.SegmentSize)]
	if err := v.opts.Contents.Read(data, v.address(r.slot)); err != nil {
		return false, err
	}
	if err := v.opts.Sums.Read(sums, v.config.sumsAt(v.address(r.slot))); err != nil {
		return false, err
	}
	for ; len(data) > 0; data, sums = data[block:], sums[sumsSize:] {
		if sum := blockSum(data[:block], v.header.Session, r.sequence, r.segment); sum != le.Uint32(sums) && sum != le.Uint32(sums[4:]) {
			return false, nil
		}
	}
	return true, nil
}
