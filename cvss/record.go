package cvss

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"

	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
)

// A record is recordMagic and then little-endian 32-bit words: the version, log2 of
// a segment's bytes, the number of segments, the number of runs, the runs, the moves
// that may be under way, and a CRC-32C of all before it. A run or a move is three
// words. Every version keeps the magic, the version and the CRC where they are.
const (
	recordMagic   = "flashemu volume\n"
	recordVersion = 1
	headerWords   = 4

	maxSegments     = 1 << 22
	maxSegmentShift = 40
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var errMapMismatch = errors.New("the segment map does not fit the drive")

func (l *layout) record(runs, moves []run) []byte {
	data := []byte(recordMagic)
	put := func(words ...int) {
		for _, w := range words {
			data = binary.LittleEndian.AppendUint32(data, uint32(w))
		}
	}
	put(recordVersion, bits.TrailingZeros64(uint64(l.segment)), len(l.slotOf), len(runs))
	for _, r := range slices.Concat(runs, moves) {
		put(r.from, r.to, r.count)
	}
	return seal(data)
}

func seal(data []byte) []byte {
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

// unseal gives the words of a record, from its version on.
func unseal(record []byte) ([]int, error) {
	body, ok := bytes.CutPrefix(record, []byte(recordMagic))
	if !ok || len(body) < 8 {
		return nil, errors.New("it is not a segment map")
	}
	end := len(record) - 4
	if binary.LittleEndian.Uint32(record[end:]) != crc32.Checksum(record[:end], castagnoli) {
		return nil, errors.New("the segment map's checksum does not match")
	}
	words := make([]int, len(body)/4-1)
	for i := range words {
		words[i] = int(binary.LittleEndian.Uint32(body[4*i:]))
	}
	if words[0] != recordVersion {
		return nil, fmt.Errorf("the segment map has format version %d, and this build reads version %d; use a later flashemu", words[0], recordVersion)
	}
	if len(body)%4 != 0 || len(words) < headerWords || (len(words)-headerWords)%3 != 0 {
		return nil, errors.New("the segment map is cut short")
	}
	return words, nil
}

func (v *Volume) load(record []byte) error {
	words, err := unseal(record)
	if err != nil {
		return err
	}
	shift, segments, assigned := words[1], words[2], words[3]
	var runs []run
	for w := range slices.Chunk(words[headerWords:], 3) {
		runs = append(runs, run{w[0], w[1], w[2]})
	}
	if shift > maxSegmentShift || segments > maxSegments || assigned > len(runs) {
		return errMapMismatch
	}
	segment := int64(1) << shift
	whole := segment * int64(segments)
	size := min(v.drive.Size(), whole) // A drive whose state was lost has its first size again.
	if segment%mappingUnit(v.drive) != 0 || size%segment != 0 || whole == 0 || whole > v.drive.Config().Size {
		return fmt.Errorf("%w: it has %d segments of %s, and the drive %s", errMapMismatch, segments, units.ExactSize(segment), units.ExactSize(size))
	}
	v.layout = newLayout(segment, segments, int(size/segment))
	for _, r := range runs[:assigned] {
		if !all(v.slotOf, r.from, r.count, true) || !all(v.segmentIn, r.to, r.count, true) {
			return errMapMismatch
		}
		v.assign(r)
	}
	for _, m := range runs[assigned:] {
		if !all(v.segmentIn, m.from, m.count, false) || !all(v.segmentIn, m.to, m.count, true) {
			return errMapMismatch
		}
		if err := v.recoverMove(m); err != nil {
			return err
		}
	}
	return nil
}

// all reports whether count entries from first on exist, and are all none, or all not.
func all(table []int32, first, count int, free bool) bool {
	return first+count <= len(table) && !slices.ContainsFunc(table[first:first+count], func(n int32) bool { return (n == none) != free })
}

// recoverMove finds out whether a move took place before a crash. A remap is atomic and
// leaves zeros behind, and its destination held zeros. So a source that holds data
// has not moved, and for one that reads as zeros the destination is right.
func (v *Volume) recoverMove(m run) error {
	for i := range m.count {
		moved, err := v.readsAsZeros(m.from + i)
		if err != nil {
			return fmt.Errorf("completing a shrink that was cut short: %w", err)
		}
		if moved {
			v.move(m.from+i, m.to+i)
		}
	}
	return nil
}

func (v *Volume) readsAsZeros(slot int) (bool, error) {
	store := private.Of(v.drive).Store()
	var buffer [4 * units.KiB]byte
	for at, end := v.bytes(slot), v.bytes(slot+1); at < end; {
		length, hole := private.Of(v.drive).Stored(at, end-at)
		if hole {
			at += length
			continue
		}
		if store == nil {
			return false, nil
		}
		for stop := at + length; at < stop; {
			part := buffer[:min(stop-at, int64(len(buffer)))]
			if err := store.Read(part, at); err != nil || bytes.Count(part, []byte{0}) < len(part) {
				return false, err
			}
			at += int64(len(part))
		}
	}
	return true, nil
}
