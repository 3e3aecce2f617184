package target

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/virtio"
)

const (
	vhostScheme = "vhost-user:"
	// vhostQueueSize is QEMU's limit, which back ends share. Deeper loads wait here.
	vhostQueueSize = 1024
	// vhostMaxRequest is for a back end that names no limit.
	vhostMaxRequest = 32 << 20

	// A slot's record is its indirect table, header, range and status, in two cache lines.
	recordHeader, recordRange, recordStatus, recordSize = 48, 64, 80, 128
	// The ring and the records come first in the shared memory, and the data after.
	availAt, usedAt, recordsAt, dataAt = 16 << 10, 20 << 10, 32 << 10, 256 << 10
	// vhostMemory is only reserved, until a request uses it.
	vhostMemory = dataAt + maxBuffers
	// pollsPerClock is how often the used ring is read between two looks at the clock.
	pollsPerClock = 16
)

var vhostTypes = [...]struct {
	kind  uint32
	needs uint64
}{
	device.Read: {virtio.TypeRead, 0}, device.Write: {virtio.TypeWrite, 0}, device.Flush: {virtio.TypeFlush, virtio.FeatureFlush},
	device.Trim: {virtio.TypeDiscard, virtio.FeatureDiscard}, device.WriteZeroes: {virtio.TypeWriteZeroes, virtio.FeatureWriteZeroes},
}

// vhostClient is a virtio-blk driver that polls one queue. Guest addresses are offsets
// in its memory.
type vhostClient struct {
	core
	conn     *net.UnixConn
	features uint64
	config   virtio.Config
	kick     int

	memory []byte
	ring   virtio.Ring
	// offered and reaped count requests put in the ring and taken from it.
	offered, published, reaped uint16
	// arena has the data of the requests in the ring. Its start is random, which all
	// writes that bring no data share.
	arena    bigmem.Arena
	payloads [vhostQueueSize]payload
	// waiting has the requests for which the ring or the arena has no room.
	waiting []*device.Request
	// checked is when the back end was last known to be there.
	checked time.Duration
}

type payload struct {
	at, length int
	// flushNext says that a flush is to follow, as virtio-blk has no FUA.
	flushNext bool
}

func (c *vhostClient) maxRequest() int64 {
	if c.features&virtio.FeatureSizeMax != 0 && c.config.SizeMax > 0 {
		return min(int64(c.config.SizeMax), vhostMaxRequest)
	}
	return vhostMaxRequest
}

func (c *vhostClient) Submit(r *device.Request) {
	if !c.admit(r) {
		return
	}
	switch needs := vhostTypes[r.Op].needs; {
	case r.Op == device.Flush && c.features&needs == 0, r.Op != device.Flush && r.Length == 0: // Such a back end has no cache.
		c.completeLocally(r, nil)
	case c.features&needs != needs:
		c.completeLocally(r, fmt.Errorf("%w: the back end does not offer %v", device.ErrInvalid, r.Op))
	case r.Op <= device.Write && r.Length > c.maxRequest(), r.Length/device.SectorSize > math.MaxUint32:
		c.completeLocally(r, fmt.Errorf("%w: a %v of %d bytes is more than the back end takes", device.ErrInvalid, r.Op, r.Length))
	case len(c.waiting) > 0 || !c.offer(r):
		c.waiting = append(c.waiting, r)
	}
}

// offer puts r in the ring, and reports whether there was room.
func (c *vhostClient) offer(r *device.Request) bool {
	if len(c.slots)-len(c.free) == vhostQueueSize {
		return false
	}
	p := payload{flushNext: r.FUA && r.Op != device.Read && r.Op != device.Flush && c.features&virtio.FeatureFlush != 0}
	data := virtio.Descriptor{Length: uint32(r.Length)}
	switch {
	case r.Op == device.Write && r.Data == nil:
		c.cursor = (c.cursor + pageSize) % randomSpan
		data.Address = uint64(dataAt + c.cursor)
	case r.Op <= device.Write:
		at, ok := c.arena.Take(int(r.Length))
		if !ok {
			return false
		}
		if p.at, p.length, data.Address = at, int(r.Length), uint64(dataAt+at); r.Op == device.Write {
			copy(c.memory[data.Address:], r.Data)
		} else {
			data.Flags = virtio.DescWrite
		}
	}
	slot := c.allocSlot(r)
	c.payloads[slot] = p
	if r.Op > device.Flush {
		data = c.describeRange(slot, r)
	}
	c.put(slot, vhostTypes[r.Op].kind, r.Offset, data)
	return true
}

func (c *vhostClient) record(slot int) (address uint64, bytes []byte) {
	return uint64(recordsAt + slot*recordSize), c.memory[recordsAt+slot*recordSize:][:recordSize]
}

func (c *vhostClient) describeRange(slot int, r *device.Request) virtio.Descriptor {
	address, record := c.record(slot)
	var flags uint64
	if r.Op == device.WriteZeroes && !r.NoHole {
		flags = virtio.FlagUnmap
	}
	virtio.Order.PutUint64(record[recordRange:], uint64(r.Offset/device.SectorSize))
	virtio.Order.PutUint64(record[recordRange+8:], uint64(r.Length/device.SectorSize)|flags<<32)
	return virtio.Descriptor{Address: address + recordRange, Length: virtio.RangeSize}
}

// put offers a slot's chain: its header, data unless it is a flush, and its status.
func (c *vhostClient) put(slot int, kind uint32, offset int64, data virtio.Descriptor) {
	address, record := c.record(slot)
	header := virtio.Descriptor{Address: address + recordHeader, Length: virtio.HeaderSize, Flags: virtio.DescNext, Next: 1}
	if kind == virtio.TypeFlush {
		header.Next, offset = 2, 0
	}
	data.Flags, data.Next = data.Flags|virtio.DescNext, 2
	header.Put(record, 0)
	data.Put(record, 1)
	virtio.Descriptor{Address: address + recordStatus, Length: 1, Flags: virtio.DescWrite}.Put(record, 2)
	virtio.Order.PutUint64(record[recordHeader:], uint64(kind))
	virtio.Order.PutUint64(record[recordHeader+8:], uint64(offset/device.SectorSize))
	c.ring.PutAvail(c.offered, uint16(slot))
	c.offered++
}

func (c *vhostClient) publish() {
	for len(c.waiting) > 0 && c.offer(c.waiting[0]) {
		c.waiting = c.waiting[1:]
	}
	if c.published != c.offered {
		c.published = c.offered
		if c.ring.PublishAvail(virtio.Suppress, c.offered); c.ring.UsedFlags()&virtio.Suppress == 0 {
			virtio.Signal(c.kick)
		}
	}
}

func (c *vhostClient) Poll(patience time.Duration) error {
	if c.deliverLocal() {
		patience = 0
	}
	c.publish()
	used := c.ring.UsedIndex()
	began := c.Clock()
	for c.now = began; used == c.reaped && c.now-began < patience; c.now = c.Clock() {
		for i := 0; i < pollsPerClock && used == c.reaped; i++ {
			used = c.ring.UsedIndex()
		}
		if !manyCores {
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // The back end needs this core.
		}
	}
	if c.idle += c.now - began; used == c.reaped {
		return c.checkAlive()
	}
	for ; c.reaped != used; c.reaped++ {
		if err := c.complete(int(c.ring.UsedHead(c.reaped))); err != nil {
			return err
		}
	}
	return nil
}

func (c *vhostClient) complete(slot int) (err error) {
	if slot >= len(c.slots) || c.slots[slot] == nil {
		return errors.New("the back end sent a reply that matches no request")
	}
	r, p := c.slots[slot], &c.payloads[slot]
	switch _, record := c.record(slot); {
	case record[recordStatus] == virtio.StatusUnsupported:
		err = unix.EOPNOTSUPP
	case record[recordStatus] != virtio.StatusOK:
		err = unix.EIO
	case p.flushNext:
		p.flushNext = false
		c.put(slot, virtio.TypeFlush, 0, virtio.Descriptor{})
		return nil
	case r.Op == device.Read:
		copy(r.Data, c.memory[dataAt+p.at:])
	}
	if p.length > 0 {
		c.arena.Give(p.at, p.length)
	}
	c.finish(slot, err)
	return nil
}

// checkAlive looks at the socket now and then, as a dead back end leaves the ring as it is.
func (c *vhostClient) checkAlive() error {
	const period = 10 * time.Millisecond
	if c.now-c.checked < period {
		return nil
	}
	c.checked = c.now
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return err
	}
	return cmp.Or(raw.Control(func(fd uintptr) {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0); n > 0 {
			err = errors.New("the back end closed the connection")
		}
	}), err)
}

func (c *vhostClient) Close() error {
	_ = unix.Close(c.kick) // It may be -1.
	_ = unix.Munmap(c.memory)
	return c.conn.Close()
}
