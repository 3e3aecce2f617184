package nvmm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
)

// The table's store has two copies of a header and then a record for each slot,
// which says whose version is in it. Of a segment's records, the one with the
// highest sequence is current. A record of zeros is a new volume's.
const (
	magic         = "flashemu nvmm\x00\x00\x00"
	formatVersion = 1
	headerRoom    = 32 << 10
	recordsAt     = 2 * headerRoom
	// A record is a sequence (8 bytes), a segment (4) and a CRC-32C (4).
	recordSize = 16
	// noSegment is the segment of a slot that is free and trimmed.
	noSegment segment = math.MaxUint32
	// maxRun is the most records in one write.
	maxRun = 512
)

var (
	// ErrDamaged is matched by the error for a page table that cannot be trusted.
	ErrDamaged = errors.New("the page table is damaged")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// A header is stored after the magic, the version, a CRC-32C and a length, and is
// followed by its checkpoints.
type header struct {
	Generation              uint64
	Size, SegmentSize, Ring int64
	// Session differs each time that the volume is opened. Earlier releases put a hash
	// of the host's boot ID here.
	Session uint64
	// Durable is the last state known to be on the host's disk with its data.
	Durable tableState
	// The records above UndoneFrom and up to UndoneTo have been rolled back.
	UndoneFrom, UndoneTo uint64
	// Taken counts the checkpoints ever made.
	Taken uint64
	ID    uint32
}

type savedCheckpoint struct {
	State  tableState
	Number uint64
	Tag    uint32
}

const (
	versionAt = len(magic)
	sumAt     = versionAt + 4
	lengthAt  = sumAt + 4
	bodyAt    = lengthAt + 4
)

func headerSum(b []byte) uint32 {
	return crc32.Update(le.Uint32(b[versionAt:]), castagnoli, b[lengthAt:])
}

// encodeHeader reuses b. It runs for many flushes, so it does without reflection.
func encodeHeader(b []byte, h *header, checkpoints []checkpoint) []byte {
	b = le.AppendUint64(le.AppendUint32(append(b[:0], magic...), formatVersion), 0)
	for _, n := range [...]uint64{h.Generation, uint64(h.Size), uint64(h.SegmentSize), uint64(h.Ring), h.Session,
		h.Durable.Sequence, h.Durable.Digest, h.UndoneFrom, h.UndoneTo, h.Taken} {
		b = le.AppendUint64(b, n)
	}
	b = le.AppendUint32(b, h.ID)
	for _, m := range checkpoints {
		b = le.AppendUint64(le.AppendUint64(b, m.State.Sequence), m.State.Digest)
		b = le.AppendUint32(le.AppendUint64(b, m.Number), m.Tag)
	}
	le.PutUint32(b[lengthAt:], uint32(len(b)))
	le.PutUint32(b[sumAt:], headerSum(b))
	return b
}

// decodeHeader reads one copy, of headerRoom bytes.
func decodeHeader(b []byte) (h header, checkpoints []savedCheckpoint, err error) {
	length := int(le.Uint32(b[lengthAt:]))
	if !bytes.HasPrefix(b, []byte(magic)) || length < bodyAt || length > len(b) || le.Uint32(b[sumAt:]) != headerSum(b[:length]) {
		return h, nil, fmt.Errorf("%w: its header's checksum does not match", ErrDamaged)
	}
	if version := le.Uint32(b[versionAt:]); version != formatVersion {
		return h, nil, fmt.Errorf("the page table has format version %d, and this build reads version %d; use a later flashemu", version, formatVersion)
	}
	n, err := binary.Decode(b[bodyAt:length], le, &h)
	if err == nil {
		checkpoints = make([]savedCheckpoint, (length-bodyAt-n)/binary.Size(savedCheckpoint{}))
		_, err = binary.Decode(b[bodyAt+n:length], le, checkpoints)
	}
	if err != nil || len(checkpoints) > MaxCheckpoints {
		return h, nil, fmt.Errorf("%w: its header has the wrong length", ErrDamaged)
	}
	return h, checkpoints, nil
}

type record struct {
	sequence uint64
	segment  segment
	slot     slot
}

// recordSum covers the slot too, so that a record in the wrong place is damage.
func recordSum(b []byte, at slot) uint32 { return crc32.Update(uint32(at), castagnoli, b[:12]) }

// writeRecords gives n slots in a row to as many segments from s, or to noSegment.
func (v *Volume) writeRecords(first slot, n int64, s segment) error {
	if v.opts.Table == nil {
		return nil
	}
	b := v.records[:n*recordSize]
	for i := range n {
		r := b[i*recordSize:]
		if s == noSegment {
			le.PutUint64(r, 0)
			le.PutUint32(r[8:], uint32(noSegment))
		} else {
			le.PutUint64(r, v.table.now.Sequence+1+uint64(i))
			le.PutUint32(r[8:], uint32(s)+uint32(i))
		}
		le.PutUint32(r[12:], recordSum(r, first+slot(i)))
	}
	return v.opts.Table.Write(b, recordsAt+int64(first)*recordSize)
}
