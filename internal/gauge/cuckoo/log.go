package cuckoo

import (
	"errors"
	"fmt"
	"hash/crc32"

	"flashemu/device"
)

// A block of the log starts with a checksum and a count of items. Each checksum
// continues the one before, so a block left over from a lost write cannot pass
// as the successor of a newer one.
const logHeader = 8

// ErrFull says that a table has no room for a key. The log still holds every
// Put that was acknowledged.
var ErrFull = errors.New("the cuckoo table is full")

// log is the write-ahead log, with the newest value of each of its keys.
type log struct {
	// items holds each key's newest item once, in the order of first arrival.
	items []byte
	index map[uint64][2]int
	// replayed says that items came from a replay. A commit may have been cut
	// short, so a key of theirs may be in both of its buckets.
	replayed bool

	blocks int64
	sum    uint32

	// One write is in flight, for the Puts in writing. The items that arrive
	// meanwhile gather in group and share the next.
	request          device.Request
	group            []byte
	waiting, writing []func(error)
	failure          error
}

func (l *log) latest(key uint64) []byte {
	if at, ok := l.index[key]; ok {
		return l.items[at[0]:at[1]]
	}
	return nil
}

func (l *log) remember(item []byte) {
	key := le.Uint64(item)
	if old := l.latest(key); old != nil {
		copy(old, item)
		return
	}
	l.index[key] = [2]int{len(l.items), len(l.items) + len(item)}
	l.items = append(l.items, item...)
}

func (t *Table) resetLog() {
	l := &t.log
	l.items, l.index, l.replayed = l.items[:0], map[uint64][2]int{}, false
	l.blocks, l.sum = 0, crc32.ChecksumIEEE(le.AppendUint64(nil, t.epoch))
}

func (t *Table) itemsInLogBlock() int64 { return (t.BlockSize - logHeader) / t.ItemSize }

func (t *Table) logBlocksFor(items []byte) int64 {
	return (int64(len(items))/t.ItemSize + t.itemsInLogBlock() - 1) / t.itemsInLogBlock()
}

// CommitDue reports whether the log has reached its threshold. No Put may then
// come before a Commit.
func (t *Table) CommitDue() bool {
	return t.log.blocks+t.logBlocksFor(t.log.group) >= t.LogBlocks
}

// Put sets key's value, which a Get sees at once. It calls done, from a later
// Wait of the drive, when the value is durable.
func (t *Table) Put(key uint64, value []byte, done func(error)) {
	if key == 0 || int64(len(value)) != t.ItemSize-KeySize || t.CommitDue() {
		panic("cuckoo: Put of key 0, of a value of the wrong size, or with a commit due")
	}
	t.Puts++
	l := &t.log
	l.group = append(le.AppendUint64(l.group, key), value...)
	l.remember(l.group[int64(len(l.group))-t.ItemSize:])
	l.waiting = append(l.waiting, done)
	if len(l.writing) == 0 {
		t.writeGroup()
	}
}

func (t *Table) writeGroup() {
	l := &t.log
	r := &l.request
	r.Op, r.FUA = device.Write, true
	// A group that is larger than one request leaves its tail for the next.
	n := min(int64(len(l.waiting)), max(bulkBytes/t.BlockSize, 1)*t.itemsInLogBlock())
	r.Offset, r.Data = t.seal(r.Data[:0], l.group[:n*t.ItemSize])
	r.Length = int64(len(r.Data))
	l.writing = append(l.writing, l.waiting[:n]...)
	l.group, l.waiting = l.group[:copy(l.group, l.group[n*t.ItemSize:])], l.waiting[:copy(l.waiting, l.waiting[n:])]
	t.inFlight++
	t.drive.Submit(r)
}

func (t *Table) logWritten(r *device.Request) {
	t.inFlight--
	l := &t.log
	if r.Err != nil && l.failure == nil { // A replay stops here, so no later write counts either.
		l.failure = fmt.Errorf("writing the log at %d: %w", r.Offset, r.Err)
	}
	for _, done := range l.writing {
		done(l.failure)
	}
	if l.writing = l.writing[:0]; len(l.waiting) > 0 {
		t.writeGroup()
	}
}

// seal appends items to out as the log's next blocks, and says where they go.
func (t *Table) seal(out, items []byte) (offset int64, blocks []byte) {
	l := &t.log
	offset = (1 + l.blocks) * t.BlockSize
	for len(items) > 0 {
		n := min(int64(len(items))/t.ItemSize, t.itemsInLogBlock())
		out = append(out, make([]byte, t.BlockSize)...)
		block := out[int64(len(out))-t.BlockSize:]
		le.PutUint32(block[4:], uint32(n))
		items = items[copy(block[logHeader:], items[:n*t.ItemSize]):]
		l.sum = crc32.Update(l.sum, crc32.IEEETable, block[4:])
		le.PutUint32(block, l.sum)
		l.blocks++
		t.LogWrites++
	}
	return offset, out
}

// replay reads the log up to the first block that does not continue it.
func (t *Table) replay() error {
	l := &t.log
	block := make([]byte, t.BlockSize)
	for ; l.blocks < logReserve*t.LogBlocks; l.blocks++ {
		if err := t.do(device.Read, (1+l.blocks)*t.BlockSize, block); err != nil {
			return err
		}
		sum, n := crc32.Update(l.sum, crc32.IEEETable, block[4:]), int64(le.Uint32(block[4:]))
		if sum != le.Uint32(block) || n < 1 || n > t.itemsInLogBlock() {
			break
		}
		l.sum, l.replayed = sum, true
		for i := range n {
			l.remember(block[logHeader+i*t.ItemSize:][:t.ItemSize])
		}
	}
	return nil
}
