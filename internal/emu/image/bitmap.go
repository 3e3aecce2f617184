package image

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/bits"
	"sync"

	"flashemu/device"
)

// A bitmap's file is a row of sectors, which a loss of power cannot tear. Each is
// little-endian words, then its own number and a CRC-32C; or it is all zeros.
const (
	sectorWords = device.SectorSize/8 - 1
	sectorBits  = 64 * sectorWords
)

// A bitmap is a set of numbers that is written through to a file. Any goroutine may
// use it. Its ranges run from first up to, not including, end.
type bitmap struct {
	mu    sync.Mutex
	file  device.Store
	words []uint64
	count int64
	// hasRoom marks the sectors that have their room on the host's disk.
	hasRoom []bool
	// unwritten holds the sectors whose write failed.
	unwritten map[int64]bool
	buffer    [device.SectorSize]byte
}

func bitmapFileSize(length int64) int64 {
	return (length + sectorBits - 1) / sectorBits * device.SectorSize
}

func newBitmap(file device.Store, length int64) *bitmap {
	sectors := bitmapFileSize(length) / device.SectorSize
	return &bitmap{file: file, words: make([]uint64, sectors*sectorWords), hasRoom: make([]bool, sectors), unwritten: map[int64]bool{}}
}

// load fills an empty bitmap from its file. It leaves out damaged sectors, and reports
// the first.
func (b *bitmap) load() (damage error) {
	const size, batchSectors = device.SectorSize, 128
	batch := make([]byte, batchSectors*size)
	for n := range b.hasRoom {
		if n%batchSectors == 0 {
			if err := b.file.Read(batch[:min(batchSectors, len(b.hasRoom)-n)*size], int64(n)*size); err != nil {
				return err
			}
		}
		switch sector := batch[n%batchSectors*size:][:size]; {
		case bytes.Equal(sector, emptyBlock[:size]):
		case binary.LittleEndian.Uint32(sector[size-4:]) == crc32.Checksum(sector[:size-4], castagnoli) &&
			binary.LittleEndian.Uint32(sector[size-8:]) == uint32(n):
			for i := range sectorWords {
				word := binary.LittleEndian.Uint64(sector[8*i:])
				b.words[n*sectorWords+i], b.count = word, b.count+int64(bits.OnesCount64(word))
			}
			b.hasRoom[n] = true
		default:
			if b.unwritten[int64(n)] = true; damage == nil {
				damage = fmt.Errorf("the checksum of sector %d does not match", n)
			}
		}
	}
	return damage
}

func (b *bitmap) write(n int64) error {
	sector := b.buffer[:0]
	for _, word := range b.words[n*sectorWords:][:sectorWords] {
		sector = binary.LittleEndian.AppendUint64(sector, word)
	}
	sector = binary.LittleEndian.AppendUint32(sector, uint32(n))
	sector = binary.LittleEndian.AppendUint32(sector, crc32.Checksum(sector, castagnoli))
	if err := b.file.Write(sector, n*device.SectorSize); err != nil {
		b.unwritten[n] = true
		return err
	}
	b.hasRoom[n] = true
	delete(b.unwritten, n)
	return nil
}

// reserve takes the room on the host's disk that a change to the range needs.
func (b *bitmap) reserve(first, end int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for n := first / sectorBits; n*sectorBits < end; n++ {
		if b.hasRoom[n] {
			continue
		}
		owed := b.unwritten[n]
		if err := b.write(n); err != nil {
			if !owed {
				delete(b.unwritten, n)
			}
			return err
		}
	}
	return nil
}

// fill adds a range to the set, or takes it away. What the file does not take is left
// for retry.
func (b *bitmap) fill(first, end int64, in bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for first < end {
		n, before := first/sectorBits, b.count
		for stop := min(end, (n+1)*sectorBits); first < stop; {
			width := min(stop-first, 64-first%64)
			word, mask := &b.words[first/64], ^uint64(0)>>(64-width)<<(first%64)
			if changed := mask &^ *word; in && changed != 0 {
				*word, b.count = *word|changed, b.count+int64(bits.OnesCount64(changed))
			} else if changed := mask & *word; !in && changed != 0 {
				*word, b.count = *word&^changed, b.count-int64(bits.OnesCount64(changed))
			}
			first += width
		}
		if b.count != before {
			_ = b.write(n)
		}
	}
}

// retry writes the sectors that the file has not taken.
func (b *bitmap) retry() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for n := range b.unwritten {
		if err := b.write(n); err != nil {
			return err
		}
	}
	return nil
}

// run says whether first is in the set, and where, up to end, that changes.
func (b *bitmap) run(first, end int64) (next int64, in bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var invert uint64
	if in = b.words[first/64]>>(first%64)&1 != 0; in {
		invert = ^invert
	}
	for next = first; next < end; next += 64 - next%64 {
		if others := (b.words[next/64] ^ invert) >> (next % 64); others != 0 {
			return min(end, next+int64(bits.TrailingZeros64(others))), in
		}
	}
	return end, in
}

func (b *bitmap) size() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.count
}
