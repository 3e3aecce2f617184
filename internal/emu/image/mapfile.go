package image

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/maphash"

	"flashemu/internal/base/store"
)

// A map file is a row of blocks. Each is little-endian entries, then its own
// number and a CRC-32C; or it is all zeros, and so can be a hole. A block is one
// page of the host's, so killing the process cannot tear it, and a checkpoint can
// rewrite in place just those that changed.
const (
	blockSize    = 4096
	blockEntries = blockSize/4 - 2
	// batchBlocks are copied from a running drive at a time, in a few µs.
	batchBlocks = 16
)

var emptyBlock [blockSize]byte

var errBadBlock = errors.New("the checksum does not match")

type mapFile struct {
	file *store.File
	// hashes tell a changed block from the one on disk, with fewer collisions
	// than its CRC would. An empty block's is 0.
	hashes []uint64
	seed   maphash.Seed
	// digest is the exclusive or of all blocks' CRCs.
	digest uint32
}

func mapFileSize(entries int) int64 {
	return int64((entries+blockEntries-1)/blockEntries) * blockSize
}

func newMapFile(file *store.File, entries int) *mapFile {
	return &mapFile{file: file, hashes: make([]uint64, mapFileSize(entries)/blockSize), seed: maphash.MakeSeed()}
}

// part is the entries of up to n blocks, from the one numbered first.
func part(entries []uint32, first, n int) []uint32 {
	return entries[first*blockEntries : min((first+n)*blockEntries, len(entries))]
}

func (m *mapFile) hash(block []byte) uint64 {
	if bytes.Equal(block, emptyBlock[:]) {
		return 0
	}
	return maphash.Bytes(m.seed, block) | 1
}

func storedCRC(block []byte) uint32 { return binary.LittleEndian.Uint32(block[blockSize-4:]) }

// load fills entries, which are all 0. It leaves out damaged blocks, and reports
// the first.
func (m *mapFile) load(entries []uint32) (damage error) {
	buffer := make([]byte, min(256, len(m.hashes))*blockSize)
	for n := 0; n < len(m.hashes); {
		batch := buffer[:min(len(buffer), (len(m.hashes)-n)*blockSize)]
		if err := m.file.Read(batch, int64(n)*blockSize); err != nil {
			return err
		}
		for ; len(batch) > 0; batch, n = batch[blockSize:], n+1 {
			block := batch[:blockSize]
			m.digest ^= storedCRC(block)
			switch m.hashes[n] = m.hash(block); {
			case m.hashes[n] == 0:
			case storedCRC(block) == crc32.Checksum(block[:blockSize-4], castagnoli) &&
				binary.LittleEndian.Uint32(block[blockSize-8:]) == uint32(n):
				into := part(entries, n, 1)
				for i := range into {
					into[i] = binary.LittleEndian.Uint32(block[4*i:])
				}
			case damage == nil:
				damage = fmt.Errorf("%w in block %d", errBadBlock, n)
			}
		}
	}
	return damage
}

func encodeBlock(block []byte, number int, entries []uint32) {
	clear(block)
	var all uint32
	for i, entry := range entries {
		binary.LittleEndian.PutUint32(block[4*i:], entry)
		all |= entry
	}
	if all != 0 {
		binary.LittleEndian.PutUint32(block[blockSize-8:], uint32(number))
		binary.LittleEndian.PutUint32(block[blockSize-4:], crc32.Checksum(block[:blockSize-4], castagnoli))
	}
}

// save writes the blocks of entries that differ from the file's. It reads
// entries only within run, so a running drive's map is saved batch by batch, each
// from a different moment.
func (m *mapFile) save(entries []uint32, run Runner) error {
	copied := make([]uint32, batchBlocks*blockEntries)
	buffer := make([]byte, batchBlocks*blockSize)
	var hashes [batchBlocks]uint64
	var source []uint32
	copyBatch := func() { copy(copied, source) }
	m.digest = 0
	for first := 0; first < len(m.hashes); first += batchBlocks {
		source = part(entries, first, batchBlocks)
		if err := run(copyBatch); err != nil {
			return err
		}
		from, to := batchBlocks, 0 // the blocks that changed
		for i := range min(batchBlocks, len(m.hashes)-first) {
			block := buffer[i*blockSize:][:blockSize]
			encodeBlock(block, first+i, part(copied[:len(source)], i, 1))
			m.digest ^= storedCRC(block)
			if hashes[i] = m.hash(block); hashes[i] != m.hashes[first+i] {
				from, to = min(from, i), i+1
			}
		}
		if from >= to {
			continue
		}
		known := m.hashes[first+from : first+to]
		for i := range known {
			known[i] = unknownHash
		}
		if err := m.file.Write(buffer[from*blockSize:to*blockSize], int64(first+from)*blockSize); err != nil {
			return err
		}
		copy(known, hashes[from:to])
	}
	return m.file.Sync()
}

// unknownHash is no block's hash. It stands for a block whose write failed.
const unknownHash = 2
