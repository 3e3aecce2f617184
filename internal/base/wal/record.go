package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"

	"flashemu/device"
)

// The file is a page for the head, and two segments. Records fill one segment while
// a checkpoint empties the other. Numbers take 8 bytes, and checksums 4.
//
// The head is in each of the first two sectors: the magic word, the version, a
// position and a CRC-32C.
//
// A record is its length, its sequence number, the session that wrote it, its
// changes and a CRC-32C. That goes on from the record before, so that none counts
// unless all before it are whole. A change is its target, offset and length and then
// its data, or has a negative length and stands for zeros.
const (
	pageSize = 4096
	// appendRoom is the end of a segment, which Commit leaves to Append.
	appendRoom = 16 << 20
	// A segment holds any batch or any record that has at most maxBatch bytes of data.
	segmentSize = maxBatch + 2*appendRoom
	// FileSize is the size of a log's file. Little of it is in use at a time.
	FileSize = pageSize + 2*segmentSize

	magic   = "FEWALHED"
	version = 1

	fieldsSize   = 3 * 8
	checksumSize = 4
	headSize     = len(magic) + 8 + fieldsSize
)

var (
	castagnoli     = crc32.MakeTable(crc32.Castagnoli)
	le             = binary.LittleEndian
	errSegmentFull = fmt.Errorf("%w in the write-ahead log", device.ErrNoSpace)
)

// A position is where a record lies, and what it must follow from.
type position struct {
	offset, sequence int64
	checksum         uint32
}

func segmentStart(segment int) int64 { return pageSize + int64(segment)*segmentSize }

func (p position) segment() int { return int((p.offset - pageSize) / segmentSize) }

func (p position) first() bool { return p.offset == segmentStart(p.segment()) }

// switched gives the same position at the start of the other segment.
func (p position) switched() position {
	p.offset = segmentStart(1 - p.segment())
	return p
}

func (p position) fits(size int64) bool { return size < segmentStart(p.segment()+1)-p.offset }

func appendFields(p []byte, a, b, c int64) []byte {
	return le.AppendUint64(le.AppendUint64(le.AppendUint64(p, uint64(a)), uint64(b)), uint64(c))
}

func fields(p []byte) (a, b, c int64) {
	return int64(le.Uint64(p)), int64(le.Uint64(p[8:])), int64(le.Uint64(p[16:]))
}

func writeHead(file File, at position) error {
	head := appendFields(le.AppendUint64([]byte(magic), version), at.offset, at.sequence, int64(at.checksum))
	sector := make([]byte, device.SectorSize)
	copy(sector, le.AppendUint32(head, crc32.Checksum(head, castagnoli)))
	return file.Write(slices.Repeat(sector, 2), 0)
}

func readHead(file File) (at position, found bool, err error) {
	sectors := make([]byte, 2*device.SectorSize)
	if err := file.Read(sectors, 0); err != nil {
		return at, false, err
	}
	for head := range slices.Chunk(sectors, device.SectorSize) {
		if string(head[:len(magic)]) != magic || le.Uint32(head[headSize:]) != crc32.Checksum(head[:headSize], castagnoli) {
			continue
		}
		if v := le.Uint64(head[len(magic):]); v != version {
			return at, false, fmt.Errorf("it has format version %d, and this build reads version %d; use a later flashemu", v, version)
		}
		if offset, sequence, checksum := fields(head[headSize-fieldsSize:]); offset >= pageSize && offset < FileSize {
			return position{offset, sequence, uint32(checksum)}, true, nil
		}
	}
	return at, false, nil
}

// recordSize gives the bytes of the record of some changes, and of the data in it.
func recordSize(changes []Change) (size, data int64) {
	for _, c := range changes {
		data += int64(len(c.Data))
	}
	return int64(1+len(changes))*fieldsSize + data + checksumSize, data
}

// Append is Commit for the owner's own small records. It never gives ErrBusy, and
// starts no checkpoint.
func (l *Log) Append(changes ...Change) error {
	size, _ := recordSize(changes)
	if !l.next.fits(size) {
		return errSegmentFull
	}
	if l.blank {
		if err := writeHead(l.file, l.head); err != nil {
			return err
		}
		l.blank = false
	}
	p := appendFields(l.record[:0], size, l.next.sequence, int64(l.session))
	for _, c := range changes {
		if c.Data == nil {
			c.Length = -c.Length
		}
		p = append(appendFields(p, c.Target, c.Offset, c.Length), c.Data...)
	}
	// The checksum comes last, so that a write that fails part way leaves no record.
	l.record = le.AppendUint32(p, crc32.Update(l.next.checksum, castagnoli, p))
	if err := l.file.Write(l.record, l.next.offset); err != nil {
		return err
	}
	return l.take(l.next, l.record)
}

var errBadRecord = errors.New("it holds a record that flashemu could not have written; restore the image from a copy")

// take adds a whole record to the index, and moves past it.
func (l *Log) take(at position, record []byte) error {
	end := int64(len(record) - checksumSize)
	for i := int64(fieldsSize); i < end; {
		if end-i < fieldsSize {
			return errBadRecord
		}
		target, offset, length := fields(record[i:])
		switch i += fieldsSize; {
		case offset < 0 || offset > 1<<60 || length > end-i || length < -segmentSize:
			return errBadRecord
		case length < 0:
			l.active.add(target, offset, -length, zeros)
		default:
			l.active.add(target, offset, length, at.offset+i)
			i += length
		}
	}
	l.next = position{at.offset + int64(len(record)), at.sequence + 1, le.Uint32(record[end:])}
	return nil
}

// load takes the records from the head on, up to the first that is not whole.
func (l *Log) load() error {
	head, found, err := readHead(l.file)
	if !found {
		// Whatever records are left in the file must not follow from this.
		head = position{offset: segmentStart(0), sequence: rand.Int64N(1 << 62)}
	}
	l.head, l.next, l.blank = head, head, !found
	for found && err == nil {
		found, err = l.loadRecord(l.next)
		if !found && err == nil && l.next.segment() == head.segment() {
			found, err = l.loadRecord(l.next.switched())
		}
	}
	return err
}

func (l *Log) loadRecord(at position) (found bool, err error) {
	if !at.fits(fieldsSize) {
		return false, nil
	}
	var start [fieldsSize]byte
	if err := l.file.Read(start[:], at.offset); err != nil {
		return false, err
	}
	size, sequence, _ := fields(start[:])
	if sequence != at.sequence || size < fieldsSize+checksumSize || !at.fits(size) {
		return false, nil
	}
	l.record = slices.Grow(l.record[:0], int(size))[:size]
	if err := l.file.Read(l.record, at.offset); err != nil {
		return false, err
	}
	if end := size - checksumSize; le.Uint32(l.record[end:]) != crc32.Update(at.checksum, castagnoli, l.record[:end]) {
		return false, nil
	}
	return true, l.take(at, l.record)
}
