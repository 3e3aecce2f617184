package target

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// Values of the NBD protocol's transmission phase.
const (
	magicRequest = 0x25609513
	magicReply   = 0x67446698
	requestSize  = 28
	replySize    = 16

	cmdRead       = 0
	cmdWrite      = 1
	cmdDisconnect = 2
	cmdFlush      = 3
	cmdTrim       = 4
	cmdZeroes     = 6
	cmdFlagFUA    = 1
)

const (
	// handshakeTimeout bounds connecting and the handshake together.
	handshakeTimeout = 20 * time.Second
	// batchBytes is the most that one system call moves. New requests go out
	// between calls, so the server has work while its replies are read.
	batchBytes = 128 << 10
	// socketBuffer is asked for; the kernel grants what its limit allows.
	socketBuffer = 4 << 20
	// spinLimit is the longest wait spent polling. Replies that come this
	// close together would otherwise cost the server a wake-up each.
	spinLimit = 25 * time.Microsecond
)

// nbdCommands gives each operation's command, and the flag by which an export
// offers it.
var nbdCommands = [...]struct{ command, needs uint16 }{
	device.Read: {cmdRead, 0}, device.Write: {cmdWrite, 0}, device.Flush: {cmdFlush, exportFlush},
	device.Trim: {cmdTrim, exportTrim}, device.WriteZeroes: {cmdZeroes, exportZeroes},
}

// nbdClient keeps many requests in flight on one non-blocking socket, and moves
// as many as it can with each system call.
type nbdClient struct {
	core
	export
	fd   int
	spin bool

	// queued[next:] are the slots still to be put in out, and payload is the
	// rest of a write that did not fit there.
	queued  []int
	next    int
	payload []byte
	out     []byte
	// flushing marks the slots whose write is done, and waits for the flush that
	// stands in for FUA on a server without it.
	flushing map[int]bool

	in []byte
	// reading is the slot whose data is arriving, of which left bytes are due.
	reading int
	left    int64
}

func openNBD(ctx context.Context, t *Target, opts Options) error {
	at, err := parseURI(t.Name)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, opts.Wait+handshakeTimeout)
	defer cancel()
	conn, err := dial(ctx, at.network, at.place, opts.Wait)
	if err != nil {
		return usage.Errorf("no NBD server answers at %s: %w", t.Name, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	e, err := handshake(conn, at.export)
	if err != nil {
		return usage.Errorf("%s: %w", t.Name, err)
	}
	fd, err := dupSocket(conn.(syscall.Conn))
	if err != nil {
		return fmt.Errorf("%s: %w", t.Name, err)
	}
	if at.network == "unix" { // TCP sizes its own buffers, unless told.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer)
	}
	t.engine = newNBDClient(fd, e, opts.Write)
	t.Kind, t.Align, t.MaxRequest = NBD, max(e.minBlock, device.SectorSize), e.maxBlock
	t.Emulator = described(e.description, at)
	if opts.Write && e.flags&exportReadOnly != 0 {
		return usage.Errorf("%s is read-only; use a load that only reads", t.Name)
	}
	return nil
}

// dupSocket gives a descriptor for conn that Go's own poller does not watch.
func dupSocket(conn syscall.Conn) (fd int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	if failed := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) }); failed != nil {
		return 0, failed
	}
	return fd, err
}

func newNBDClient(fd int, e export, writable bool) *nbdClient {
	return &nbdClient{
		core: newCore(e.size, writable), export: e, fd: fd,
		in: make([]byte, 0, batchBytes), out: make([]byte, 0, batchBytes), flushing: map[int]bool{},
	}
}

func (c *nbdClient) Submit(r *device.Request) {
	if !c.admit(r) {
		return
	}
	switch needs := nbdCommands[r.Op].needs; {
	case r.Op == device.Flush && c.flags&needs == 0: // Such a server has no cache to flush.
		c.completeLocally(r, nil)
	case c.flags&needs != needs:
		c.completeLocally(r, fmt.Errorf("%w: the server does not offer %v", device.ErrInvalid, r.Op))
	case r.Op <= device.Write && r.Length > c.maxBlock, r.Op != device.Flush && r.Length >= 1<<32:
		c.completeLocally(r, fmt.Errorf("%w: a %v of %d bytes is more than the server takes", device.ErrInvalid, r.Op, r.Length))
	default:
		c.queued = append(c.queued, c.allocSlot(r))
	}
}

func (c *nbdClient) Poll(timeout time.Duration) error {
	if c.deliverLocal() {
		timeout = 0
	}
	if err := c.send(); err != nil {
		return err
	}
	began := c.Clock()
	for {
		n, err := unix.Read(c.fd, c.in[len(c.in):cap(c.in)])
		asked := c.now
		c.now = c.Clock()
		switch {
		case n > 0:
			c.spin = c.now-began < spinLimit && manyCores
			if asked > began {
				c.idle += asked - began
			}
			c.in = c.in[:len(c.in)+n]
			return c.receive()
		case err == nil:
			return errors.New("the server closed the connection")
		case !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR):
			return fmt.Errorf("reading from the server: %w", err)
		case c.now-began >= timeout:
			c.idle += c.now - began
			return nil
		case c.spin && c.now-began < spinLimit && len(c.out) == 0:
		case c.sleep(timeout - (c.now - began)):
			c.idle += c.now - began
			return nil
		}
	}
}

var manyCores = runtime.NumCPU() > 1

// sleep waits for the socket, and reports whether there is only room to send.
func (c *nbdClient) sleep(timeout time.Duration) bool {
	fds := [1]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}}
	if len(c.out) > 0 {
		fds[0].Events |= unix.POLLOUT
	}
	timespec := unix.NsecToTimespec(int64(timeout))
	_, _ = unix.Ppoll(fds[:], &timespec, nil) // The next read or write meets any error.
	c.now = c.Clock()
	return fds[0].Revents == unix.POLLOUT
}

// send writes requests until none is left or the socket is full.
func (c *nbdClient) send() error {
	for c.pack(); len(c.out) > 0; c.pack() {
		n, err := unix.Write(c.fd, c.out)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("writing to the server: %w", err)
		}
		c.out = c.out[:copy(c.out, c.out[n:])]
	}
	return nil
}

// pack fills out from the queue.
func (c *nbdClient) pack() {
	for {
		n := min(len(c.payload), cap(c.out)-len(c.out))
		c.out, c.payload = append(c.out, c.payload[:n]...), c.payload[n:]
		if c.next == len(c.queued) || cap(c.out)-len(c.out) < requestSize {
			c.queued, c.next = c.queued[:copy(c.queued, c.queued[c.next:])], 0
			return
		}
		slot := c.queued[c.next]
		c.next++
		r := c.slots[slot]
		if r.Op == device.Flush || c.flushing[slot] {
			c.header(0, cmdFlush, slot, 0, 0)
			continue
		}
		var flags uint16
		if wantsFUA(r) && c.flags&exportFUA != 0 {
			flags = cmdFlagFUA
		}
		c.header(flags, nbdCommands[r.Op].command, slot, r.Offset, r.Length)
		if r.Op == device.Write {
			if c.payload = r.Data; r.Data == nil {
				c.payload = c.randomData(r.Length)
			}
		}
	}
}

func wantsFUA(r *device.Request) bool { return r.FUA && r.Op != device.Read && r.Op != device.Flush }

func (c *nbdClient) header(flags, command uint16, slot int, offset, length int64) {
	out := be.AppendUint16(be.AppendUint16(be.AppendUint32(c.out, magicRequest), flags), command)
	c.out = be.AppendUint32(be.AppendUint64(be.AppendUint64(out, uint64(slot)), uint64(offset)), uint32(length))
}

// receive completes the requests whose replies are in c.in.
func (c *nbdClient) receive() error {
	in := c.in
	for {
		if c.left > 0 {
			r := c.slots[c.reading]
			n := min(c.left, int64(len(in)))
			if r.Data != nil {
				copy(r.Data[r.Length-c.left:], in[:n])
			}
			if in, c.left = in[n:], c.left-n; c.left > 0 {
				break
			}
			c.finish(c.reading, nil)
		}
		if len(in) < replySize {
			break
		}
		magic, code, slot := be.Uint32(in), be.Uint32(in[4:]), be.Uint64(in[8:])
		in = in[replySize:]
		if magic != magicReply || slot >= uint64(len(c.slots)) || c.slots[slot] == nil {
			return errors.New("the server sent a reply that matches no request")
		}
		flushed := c.flushing[int(slot)]
		delete(c.flushing, int(slot))
		switch r := c.slots[slot]; {
		case code != 0: // The protocol's codes are Linux's.
			c.finish(int(slot), unix.Errno(code))
		case r.Op == device.Read && r.Length > 0:
			c.reading, c.left = int(slot), r.Length
		case wantsFUA(r) && !flushed && c.flags&(exportFUA|exportFlush) == exportFlush:
			// Only now, as a flush covers the writes that have been answered.
			c.flushing[int(slot)], c.queued = true, append(c.queued, int(slot))
		default:
			c.finish(int(slot), nil)
		}
	}
	c.in = c.in[:copy(c.in, in)]
	return nil
}

func (c *nbdClient) Close() error {
	if len(c.free) == len(c.slots) && len(c.out) == 0 {
		c.header(0, cmdDisconnect, 0, 0, 0)
		_ = c.send() // Only spares the server a logged error.
	}
	return unix.Close(c.fd)
}
