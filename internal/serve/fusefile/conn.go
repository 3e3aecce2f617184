package fusefile

import (
	"encoding/binary"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

const (
	// maxTransfer is the most that FUSE moves in one request, unless the
	// administrator raises it: 256 pages of 4 KiB. It splits anything longer.
	maxTransfer = 1 << 20
	// maxBackground covers a loop device's 128 requests, each split in two.
	maxBackground = 256
	// slotCount leaves room for flushes and discards, which are not background.
	slotCount = maxBackground + 64
	// slotSize holds a message whose data starts on a page of its own.
	slotSize = headroom + maxTransfer
	headroom = 4096
	// readBatch is how many requests are read before the loop sends replies.
	readBatch = 8
)

// A slot is one request and its buffer. The kernel cannot say how long the next
// message is, so every slot has room for the longest.
type slot struct {
	pacer.Call
	unique uint64
	buf    []byte
}

// A conn is the server's end of a FUSE connection. It belongs to the loop's
// goroutine.
type conn struct {
	loop *pacer.Loop
	port *pacer.Port
	fd   int // -1 once closed

	size      int64
	blockSize uint32

	// memory is mapped, not allocated, so that only pages once used take RAM.
	memory []byte
	// free is a stack, which keeps few slots in use and those in the cache.
	free, replies []*slot
	// drained is closed when the connection is, and the device has no call left.
	drained chan struct{}
}

// newConn serves fd, which must not block, and owns it unless it fails.
func newConn(loop *pacer.Loop, fd, blockSize int) (*conn, error) {
	memory, err := unix.Mmap(-1, 0, slotCount*slotSize, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // Fails only where there are no huge pages.
	c := &conn{
		loop: loop, fd: fd, blockSize: uint32(blockSize), memory: memory,
		replies: make([]*slot, 0, slotCount), drained: make(chan struct{}),
	}
	for i := range slotCount {
		s := &slot{buf: memory[i*slotSize+headroom-dataStart : (i+1)*slotSize]}
		s.Tag = s
		c.free = append(c.free, s)
	}
	if stopped := loop.Do(func() {
		c.size = loop.Device().Size()
		c.port, err = loop.Open(fd, unix.EPOLLIN, c)
	}); stopped != nil {
		err = stopped
	}
	if err != nil {
		_ = unix.Munmap(memory)
		return nil, err
	}
	return c, nil
}

// transfer is read or write. Neither blocks, so Go's scheduler need not know.
func (c *conn) transfer(call uintptr, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(c.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	return int(n), errno
}

// Ready reads requests.
func (c *conn) Ready(events uint32) {
	if events&(unix.EPOLLERR|unix.EPOLLHUP) != 0 {
		c.close()
		return
	}
	for range readBatch {
		if len(c.free) == 0 {
			c.watch(0)
			return
		}
		s := c.free[len(c.free)-1]
		n, errno := c.transfer(unix.SYS_READ, s.buf)
		if errno == unix.EAGAIN || errno == unix.EINTR {
			return
		}
		m, ok := parseMessage(s.buf[:max(n, 0)])
		if !ok {
			c.close()
			return
		}
		c.serve(s, m)
		if len(c.replies) > 0 {
			return // Their time has come, and the rest can wait.
		}
	}
}

func (c *conn) watch(events uint32) {
	if c.port.Watch(events) != nil {
		c.close() // Errors are better than requests that no one reads.
	}
}

func (c *conn) serve(s *slot, m message) {
	s.unique = m.unique
	switch m.opcode {
	case opRead, opWrite, opFsync, opFallocate:
		var errno unix.Errno
		if s.Request, errno = m.request(s.buf[dataStart:]); errno != 0 {
			c.send(s, errno, 0)
			return
		}
		c.free = c.free[:len(c.free)-1]
		s.Arrived = c.loop.Arrival()
		c.loop.Advance()
		c.port.Submit(&s.Call)
	case opForget, opBatchForget, opInterrupt:
		// These take no reply. An interrupted request is answered in its time.
	default:
		body, errno := c.metadataReply(m)
		n := 0
		if body != nil {
			n, _ = binary.Encode(s.buf[dataStart:], order, body) // Each body has a fixed size, and fits.
		}
		c.send(s, errno, n)
	}
}

// metadataReply answers a request that does not concern the device. Only its owner
// can reach the file system, so every name in it is the file's.
func (c *conn) metadataReply(m message) (any, unix.Errno) {
	switch m.opcode {
	case opInit:
		return initOut{
			Major: protocolMajor, Minor: protocolMinor, Flags: initBigWrites | initAsyncDIO | initMaxPages,
			MaxBackground: maxBackground, CongestionThreshold: maxBackground,
			MaxWrite: maxTransfer, MaxPages: uint16(maxTransfer / os.Getpagesize()),
		}, 0
	case opLookup:
		return entryOut{Node: fileNode, ValidSeconds: math.MaxInt32, Attr: c.attr(fileNode)}, 0
	case opSetattr:
		if len(m.body) >= 24 && order.Uint32(m.body)&setattrSize != 0 {
			c.size = int64(order.Uint64(m.body[16:]))
		}
		return attrOut{Attr: c.attr(m.node)}, 0
	case opGetattr:
		return attrOut{Attr: c.attr(m.node)}, 0
	case opOpen:
		return openOut{Flags: openDirectIO | openNoFlush | openParallelWrites}, 0
	case opStatfs:
		// The loop driver takes its discard granularity from this.
		return statfsOut{BlockSize: c.blockSize, FragmentSize: c.blockSize, NameLength: unix.NAME_MAX}, 0
	case opRelease:
		return nil, 0
	}
	return nil, unix.ENOSYS
}

func (c *conn) attr(node uint64) attr {
	if node == rootNode {
		return attr{Node: node, Mode: unix.S_IFDIR | 0o700, Links: 2}
	}
	return attr{Node: node, Mode: unix.S_IFREG | 0o600, Links: 1, Size: uint64(c.size)}
}

// send answers s with the n bytes at its dataStart.
func (c *conn) send(s *slot, errno unix.Errno, n int) {
	if c.fd < 0 {
		return
	}
	out := s.buf[dataStart-outHeaderSize : dataStart+n]
	order.PutUint32(out, uint32(len(out)))
	order.PutUint32(out[4:], -uint32(errno))
	order.PutUint64(out[8:], s.unique)
	// It fails when the request or the connection is gone. Ready learns of the latter.
	_, _ = c.transfer(unix.SYS_WRITE, out)
}

// Reply queues the answer to a call.
func (c *conn) Reply(call *pacer.Call) { c.replies = append(c.replies, call.Tag.(*slot)) }

// Flush sends the queued answers.
func (c *conn) Flush() {
	for _, s := range c.replies {
		n := 0
		switch {
		case s.Err != nil:
		case s.Op == device.Read:
			n = int(s.Length)
		case s.Op == device.Write:
			// fuse_write_out is the length and padding.
			order.PutUint32(s.buf[dataStart:], uint32(s.Length))
			order.PutUint32(s.buf[dataStart+4:], 0)
			n = 8
		}
		c.loop.RecordSent(&s.Call, c.loop.Clock())
		c.send(s, errnoOf(s.Err), n)
	}
	c.loop.Yield() // The loop driver completes requests in ksoftirqd, on this core.
	c.free = append(c.free, c.replies...)
	c.replies = c.replies[:0]
	if c.fd >= 0 {
		c.watch(unix.EPOLLIN)
	} else {
		c.finish()
	}
}

// close ends the connection. The kernel then fails every request, now and later.
func (c *conn) close() {
	if c.fd >= 0 {
		c.port.Close()
		_ = unix.Close(c.fd) // It has no data to lose.
		c.fd = -1
		c.finish()
	}
}

// finish frees the buffers of a closed connection once the device is done with them.
func (c *conn) finish() {
	if len(c.free) == slotCount {
		c.free = nil
		_ = unix.Munmap(c.memory) // Fails only for a range that was never mapped.
		close(c.drained)
	}
}
