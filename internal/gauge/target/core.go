package target

import (
	"math/rand/v2"
	"time"
	"unsafe"

	"flashemu/device"
)

const (
	// pageSize aligns buffers for direct I/O on any drive.
	pageSize = 4096
	// randomSpan is how many bytes of random data writes cycle through.
	randomSpan = 4 << 20
)

// core is what the two engines share: the clock, the table of requests in
// flight, and data for writes that bring none.
type core struct {
	bytes    int64
	writable bool

	epoch     time.Time
	now, idle time.Duration

	slots []*device.Request
	free  []int
	// localDone holds requests that were completed without reaching the target, until
	// Poll delivers them. spare is its second buffer.
	localDone, spare []*device.Request

	random []byte
	cursor int64
}

func newCore(size int64, writable bool) core {
	c := core{bytes: size / device.SectorSize * device.SectorSize, writable: writable, epoch: time.Now()}
	if writable {
		c.randomData(randomSpan) // Now, and not within the first request's latency.
	}
	return c
}

func (c *core) Size() int64 { return c.bytes }

func (c *core) Now() time.Duration { return c.now }

func (c *core) Idle() time.Duration { return c.idle }

func (c *core) Clock() time.Duration { return time.Since(c.epoch) }

// admit reports whether r may go to the target, and otherwise fails it.
func (c *core) admit(r *device.Request) bool {
	err := r.Check(c.bytes)
	if err == nil && !c.writable && r.Op != device.Read {
		err = device.ErrReadOnly
	}
	if err != nil {
		c.completeLocally(r, err)
	}
	return err == nil
}

func (c *core) completeLocally(r *device.Request, err error) {
	r.Err = err
	c.localDone = append(c.localDone, r)
}

func (c *core) deliverLocal() bool {
	if len(c.localDone) == 0 {
		return false
	}
	c.now = c.Clock()
	c.localDone, c.spare = c.spare[:0], c.localDone
	for _, r := range c.spare {
		r.Done(r)
	}
	return true
}

// allocSlot gives r a slot, whose number is the NBD cookie or the AIO tag.
func (c *core) allocSlot(r *device.Request) int {
	if len(c.free) == 0 {
		c.slots = append(c.slots, r)
		return len(c.slots) - 1
	}
	slot := c.free[len(c.free)-1]
	c.free, c.slots[slot] = c.free[:len(c.free)-1], r
	return slot
}

func (c *core) finish(slot int, err error) {
	r := c.slots[slot]
	c.free, c.slots[slot], r.Err = append(c.free, slot), nil, err
	r.Done(r)
}

// randomData gives n aligned bytes that no drive can compress, and that a server
// cannot store as a hole. They are never changed, so writes may share them.
func (c *core) randomData(n int64) []byte {
	if int64(len(c.random)) < n+randomSpan {
		c.random = aligned(n + randomSpan)
		_, _ = rand.NewChaCha8([32]byte{}).Read(c.random) // It never fails.
	}
	c.cursor = (c.cursor + pageSize) % randomSpan
	return c.random[c.cursor:][:n]
}

// aligned gives n bytes that start on a page. Go's heap does not move them.
func aligned(n int64) []byte {
	b := make([]byte, n+pageSize)
	return b[-uintptr(unsafe.Pointer(&b[0]))&(pageSize-1):][:n]
}
