// Package cuckoo is the SSD-resident key-value store of Zhang et al., "Five-Minute
// Rule 40 Years Later", section VII-A: a blocked cuckoo hash [Table] that keeps no
// index in memory. A key lives in one of two buckets, and a bucket is one block
// of the drive. A Put goes to a write-ahead log, and a commit folds the log into
// the buckets, each of which it then writes once.
//
// The drive holds a header block, then the log, then the buckets. A table
// survives the loss of power if a write of one block is atomic.
package cuckoo

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"

	"flashemu/device"
)

// A Drive is a device with a way to wait for it.
type Drive interface {
	device.Device
	// Wait blocks until a request completes. It may return early with none, so call it
	// in a loop.
	Wait() error
}

// KeySize is the part of an item that its key takes.
const KeySize = 8

const (
	magic         = "flashgauge cuckoo"
	formatVersion = 1
	// logReserve is the log's room as a multiple of its commit threshold. The extra
	// room holds the items that a commit displaces.
	logReserve = 8
	// MinItems is the fewest items in a bucket. With fewer, two choices cannot
	// fill a table to MaxLoad.
	MinItems = 4
	// MaxLoad is the greatest load factor that a caller should ask for.
	MaxLoad = 0.95
	// maxBlockSize and minBuckets bound a layout.
	maxBlockSize = 1 << 20
	minBuckets   = 64
	// bulkDepth is how many requests Format and Scan keep in flight, and
	// bulkBytes the size of each.
	bulkDepth = 16
	bulkBytes = 128 << 10
)

var le = binary.LittleEndian

// A Layout is the shape of a table on its drive. Sizes are in bytes.
type Layout struct {
	BlockSize, ItemSize int64
	// LogBlocks is the length of log at which a commit is due.
	LogBlocks int64
	Buckets   int64
}

// Plan gives the layout that fills size bytes.
func Plan(size, blockSize, itemSize, logSize int64) (Layout, error) {
	l := Layout{BlockSize: blockSize, ItemSize: itemSize}
	if blockSize > 0 {
		l.LogBlocks = min(max(logSize/blockSize, 1), size/blockSize)
		l.Buckets = size/blockSize - 1 - logReserve*l.LogBlocks
	}
	return l, l.check(size)
}

func (l Layout) check(size int64) error {
	switch {
	case l.BlockSize < device.SectorSize || l.BlockSize > maxBlockSize || l.BlockSize%device.SectorSize != 0:
		return fmt.Errorf("a bucket of %d bytes is out of range; use whole sectors, up to %d bytes", l.BlockSize, maxBlockSize)
	case l.ItemSize < 2*KeySize || l.ItemSize > l.BlockSize/MinItems:
		return fmt.Errorf("an item of %d bytes is out of range; with buckets of %d bytes use %d to %d",
			l.ItemSize, l.BlockSize, 2*KeySize, l.BlockSize/MinItems)
	case l.LogBlocks < 1 || l.LogBlocks > size/l.BlockSize || l.Buckets < minBuckets || l.Buckets > size/l.BlockSize || l.Size() > size:
		return fmt.Errorf("%d bytes do not hold %d times the log and at least %d buckets; use more room or a smaller log",
			size, logReserve, minBuckets)
	}
	return nil
}

// Items is how many items a bucket holds.
func (l Layout) Items() int64 { return l.BlockSize / l.ItemSize }

// Size is how much of the drive the table takes, from its start.
func (l Layout) Size() int64 { return l.bucketOffset(l.Buckets) }

func (l Layout) bucketOffset(bucket int64) int64 {
	return (1 + logReserve*l.LogBlocks + bucket) * l.BlockSize
}

// candidates gives a key's two buckets, which differ.
func (l Layout) candidates(key uint64) [2]int64 {
	first, _ := bits.Mul64(mix(key), uint64(l.Buckets))
	step, _ := bits.Mul64(mix(mix(key)), uint64(l.Buckets-1))
	return [2]int64{int64(first), int64(first+1+step) % l.Buckets}
}

// find gives the item of a bucket that has key, or nil. Key 0 finds a free one.
func (l Layout) find(bucket []byte, key uint64) []byte {
	for ; int64(len(bucket)) >= l.ItemSize; bucket = bucket[l.ItemSize:] {
		if le.Uint64(bucket) == key {
			return bucket[:l.ItemSize]
		}
	}
	return nil
}

// mix is the finaliser of SplitMix64.
func mix(z uint64) uint64 {
	z += 0x9e3779b97f4a7c15
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// Counts says what a table has done.
type Counts struct {
	// Gets includes LogHits, which the log answered from memory. GetReads is
	// the blocks that the others read.
	Gets, LogHits, GetReads int64
	Puts                    int64
	// LogWrites is the blocks written to the log and the header.
	LogWrites int64
	// Inserts is the keys that commits found to be new, and Moves the items
	// that they pushed to their other bucket.
	Commits, Inserts, Moves   int64
	BucketReads, BucketWrites int64
}

// A Table maps keys other than 0 to values of ItemSize-KeySize bytes. It is for
// one goroutine. After an error it must be opened again.
type Table struct {
	Layout
	Counts
	// Depth is how many requests a commit keeps in flight.
	Depth int
	// PreferFirst puts a new key in its first bucket if that has room, which
	// shortens lookups. Otherwise it goes to the emptier one.
	PreferFirst bool

	drive Drive
	// epoch counts commits. It seeds the log's checksums, so raising it
	// empties the log.
	epoch uint64
	log   log
	// inFlight counts the requests of Gets and of the log.
	inFlight    int
	lookups     []*lookup
	randomState uint64
}

// Format makes an empty table at the start of d.
func Format(d Drive, l Layout) (*Table, error) {
	if err := l.check(d.Size()); err != nil {
		return nil, err
	}
	t := newTable(d, l, 1)
	zeros := make([]byte, bulkBytes)
	err := t.runBatch(int((l.Size()+bulkBytes-1)/bulkBytes), bulkDepth, func(i int, r *device.Request) {
		r.Op, r.Offset = device.Write, int64(i)*bulkBytes
		r.Data = zeros[:min(bulkBytes, l.Size()-r.Offset)]
	})
	if err != nil {
		return nil, err
	}
	return t, t.writeHeader()
}

// Open finds the table on d and reads its log back.
func Open(d Drive, blockSize int64) (*Table, error) {
	block := make([]byte, blockSize)
	if err := (&Table{drive: d}).do(device.Read, 0, block); err != nil {
		return nil, err
	}
	l, epoch, err := parseHeader(block, d.Size())
	if err != nil {
		return nil, err
	}
	t := newTable(d, l, epoch)
	return t, t.replay()
}

func newTable(d Drive, l Layout, epoch uint64) *Table {
	t := &Table{Layout: l, Depth: 1, drive: d, epoch: epoch}
	t.log.request.Done = t.logWritten
	t.resetLog()
	return t
}

// writeHeader flushes all earlier writes, and then writes the header, with the
// epoch, durably.
func (t *Table) writeHeader() error {
	header := []byte(magic)
	for _, field := range []int64{formatVersion, t.BlockSize, t.ItemSize, t.LogBlocks, t.Buckets, int64(t.epoch)} {
		header = le.AppendUint64(header, uint64(field))
	}
	block := make([]byte, t.BlockSize)
	copy(block, le.AppendUint32(header, crc32.ChecksumIEEE(header)))
	if err := t.do(device.Flush, 0, nil); err != nil {
		return err
	}
	t.LogWrites++
	return t.do(device.Write, 0, block)
}

func parseHeader(block []byte, size int64) (Layout, uint64, error) {
	const length = len(magic) + 6*8
	if len(block) < length+4 || !bytes.HasPrefix(block, []byte(magic)) {
		return Layout{}, 0, errors.New("the drive holds no cuckoo table")
	}
	field := func(i int) int64 { return int64(le.Uint64(block[len(magic)+8*i:])) }
	if version := uint64(field(0)); version > formatVersion {
		return Layout{}, 0, fmt.Errorf("the cuckoo table has format version %d, newer than this program's %d", version, formatVersion)
	}
	if le.Uint32(block[length:]) != crc32.ChecksumIEEE(block[:length]) {
		return Layout{}, 0, errors.New("the cuckoo table's header is damaged")
	}
	l := Layout{BlockSize: field(1), ItemSize: field(2), LogBlocks: field(3), Buckets: field(4)}
	return l, uint64(field(5)), l.check(size)
}

// A lookup is a Get that is reading a bucket.
type lookup struct {
	device.Request
	key uint64
	// second is the bucket to read next, or -1.
	second int64
	done   func(value []byte, err error)
}

// Get calls done with key's value, or with nil if there is none. It may do so
// before it returns. The value is good only during the call.
func (t *Table) Get(key uint64, done func(value []byte, err error)) {
	t.Gets++
	if item := t.log.latest(key); item != nil {
		t.LogHits++
		done(item[KeySize:], nil)
		return
	}
	if len(t.lookups) == 0 {
		l := &lookup{Request: device.Request{Length: t.BlockSize, Data: make([]byte, t.BlockSize)}}
		l.Done = func(*device.Request) { t.bucketRead(l) }
		t.lookups = append(t.lookups, l)
	}
	l := t.lookups[len(t.lookups)-1]
	t.lookups = t.lookups[:len(t.lookups)-1]
	candidates := t.candidates(key)
	l.key, l.second, l.done = key, candidates[1], done
	t.readBucket(l, candidates[0])
}

func (t *Table) readBucket(l *lookup, bucket int64) {
	t.GetReads++
	t.inFlight++
	l.Offset = t.bucketOffset(bucket)
	t.drive.Submit(&l.Request)
}

func (t *Table) bucketRead(l *lookup) {
	t.inFlight--
	switch item := t.find(l.Data, l.key); {
	case l.Err != nil:
		l.done(nil, fmt.Errorf("reading the bucket at %d: %w", l.Offset, l.Err))
	case item != nil:
		l.done(item[KeySize:], nil)
	case l.second >= 0:
		bucket := l.second
		l.second = -1
		t.readBucket(l, bucket)
		return
	default:
		l.done(nil, nil)
	}
	t.lookups = append(t.lookups, l)
}

// Scan commits the log and calls visit with every item. One that is not
// reachable lies in neither of its key's buckets, so the table is damaged.
func (t *Table) Scan(visit func(key uint64, value []byte, reachable bool)) error {
	if err := t.Commit(); err != nil {
		return err
	}
	step := max(bulkBytes/t.BlockSize, 1)
	window := make([]byte, bulkDepth*step*t.BlockSize)
	for first := int64(0); first < t.Buckets; first += bulkDepth * step {
		count := min(bulkDepth*step, t.Buckets-first)
		err := t.runBatch(int((count+step-1)/step), bulkDepth, func(i int, r *device.Request) {
			from := int64(i) * step
			r.Op, r.Offset = device.Read, t.bucketOffset(first+from)
			r.Data = window[from*t.BlockSize : min(from+step, count)*t.BlockSize]
		})
		if err != nil {
			return err
		}
		for i := range count * t.Items() {
			bucket := i / t.Items()
			item := window[bucket*t.BlockSize+i%t.Items()*t.ItemSize:][:t.ItemSize]
			if key := le.Uint64(item); key != 0 {
				candidates := t.candidates(key)
				visit(key, item[KeySize:], first+bucket == candidates[0] || first+bucket == candidates[1])
			}
		}
	}
	return nil
}

// runBatch runs the n requests that set describes, depth at a time.
func (t *Table) runBatch(n, depth int, set func(i int, r *device.Request)) error {
	var failure error
	next, open := 0, 0
	start := func(r *device.Request) {
		if next < n && failure == nil {
			set(next, r)
			r.Length = int64(len(r.Data))
			next++
			open++
			t.drive.Submit(r)
		}
	}
	done := func(r *device.Request) {
		open--
		if r.Err != nil && failure == nil {
			failure = fmt.Errorf("%v at %d: %w", r.Op, r.Offset, r.Err)
		}
		start(r)
	}
	for range min(n, max(depth, 1)) {
		start(&device.Request{Done: done})
	}
	for open > 0 {
		if err := t.drive.Wait(); err != nil {
			failure = err // So that no late completion starts another request.
			break
		}
	}
	return failure
}

// do runs one request. A write is durable when it returns.
func (t *Table) do(op device.Op, offset int64, data []byte) error {
	return t.runBatch(1, 1, func(_ int, r *device.Request) {
		r.Op, r.Offset, r.Data, r.FUA = op, offset, data, op == device.Write
	})
}
