package fusefile

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

const testSize = 8 << 20

// memory is a device that can hold requests back.
type memory struct {
	queue *device.Queue
	data  []byte
	fail  error
	hold  bool
	held  []*device.Request
}

func (m *memory) Size() int64 { return int64(len(m.data)) }

func (m *memory) Submit(r *device.Request) {
	err := r.Check(m.Size())
	switch {
	case m.hold:
		m.held = append(m.held, r)
		return
	case err != nil:
	case m.fail != nil:
		err = m.fail
	case r.Op == device.Read:
		copy(r.Data, m.data[r.Offset:])
	case r.Op == device.Write:
		copy(m.data[r.Offset:], r.Data)
	}
	m.queue.Complete(r, err)
}

func (m *memory) letGo() {
	for _, r := range m.held {
		m.queue.Complete(r, nil)
	}
	m.hold, m.held = false, nil
}

// kernel plays the kernel's part over a socket that, like /dev/fuse, keeps
// messages apart.
type kernel struct {
	testing.TB
	fd     int
	loop   *pacer.Loop
	conn   *conn
	dev    *memory
	unique uint64
	buf    []byte
}

func newKernel(t testing.TB) *kernel {
	k := &kernel{TB: t, dev: &memory{queue: new(device.Queue), data: make([]byte, testSize)}, buf: make([]byte, slotSize)}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	k.must(err)
	k.fd = pair[0]
	k.must(unix.SetNonblock(pair[1], true))
	k.loop, err = pacer.New(k.dev.queue, k.dev, pacer.Options{})
	k.must(err)
	stopped := make(chan struct{})
	go func() { k.loop.Run(); close(stopped) }()
	k.conn, err = newConn(k.loop, pair[1], 512)
	k.must(err)
	t.Cleanup(func() {
		k.must(k.loop.Do(k.conn.close))
		<-k.conn.drained
		k.loop.Stop()
		<-stopped
		k.must(unix.Close(k.fd))
	})
	return k
}

func (k *kernel) must(err error) {
	if err != nil {
		k.Helper()
		k.Fatal(err)
	}
}

func encode(buf []byte, opcode uint32, unique uint64, body []byte) []byte {
	clear(buf[:inHeaderSize])
	order.PutUint32(buf, uint32(inHeaderSize+len(body)))
	order.PutUint32(buf[4:], opcode)
	order.PutUint64(buf[8:], unique)
	order.PutUint64(buf[16:], fileNode)
	return append(buf[:inHeaderSize], body...)
}

func (k *kernel) send(opcode uint32, body []byte) {
	k.unique += 2
	_, err := unix.Write(k.fd, encode(k.buf, opcode, k.unique, body))
	k.must(err)
}

func (k *kernel) receive() (unique uint64, errno unix.Errno, body []byte) {
	n, err := unix.Read(k.fd, k.buf)
	k.must(err)
	if n < outHeaderSize || int(order.Uint32(k.buf)) != n {
		k.Fatalf("a malformed reply: %x", k.buf[:n])
	}
	return order.Uint64(k.buf[8:]), unix.Errno(-order.Uint32(k.buf[4:])), k.buf[outHeaderSize:n]
}

func (k *kernel) call(opcode uint32, body []byte) (unix.Errno, []byte) {
	k.send(opcode, body)
	unique, errno, reply := k.receive()
	if unique != k.unique {
		k.Fatalf("request %d got the reply to %d", k.unique, unique)
	}
	return errno, reply
}

// span is the body of a read, write or fallocate.
func span(offset, length uint64, mode uint32, data ...byte) []byte {
	body := make([]byte, transferSize)
	order.PutUint64(body[8:], offset)
	order.PutUint64(body[16:], length)
	order.PutUint32(body[24:], mode)
	return append(body, data...)
}

func TestRepliesHaveTheKernelsSizes(t *testing.T) {
	for want, body := range map[int]any{64: initOut{}, 88: attr{}, 104: attrOut{}, 128: entryOut{}, 16: openOut{}, 80: statfsOut{}} {
		if got := binary.Size(body); got != want {
			t.Errorf("%T has %d bytes, want %d", body, got, want)
		}
	}
}

func TestWriteThenRead(t *testing.T) {
	k := newKernel(t)
	data := bytes.Repeat([]byte("flash..."), 1024)
	if errno, reply := k.call(opWrite, span(512, 8192, 0, data...)); errno != 0 || len(reply) != 8 || order.Uint32(reply) != 8192 {
		t.Fatalf("write: %v, %x", errno, reply)
	}
	if errno, reply := k.call(opRead, span(0, 8704, 0)); errno != 0 || !bytes.Equal(reply, append(make([]byte, 512), data...)) {
		t.Fatalf("read: %v, %d bytes", errno, len(reply))
	}
}

func TestErrors(t *testing.T) {
	k := newKernel(t)
	for name, c := range map[string]struct {
		opcode uint32
		body   []byte
		fail   error
		want   unix.Errno
	}{
		"past the end":   {opRead, span(testSize, 512, 0), nil, unix.EIO},
		"too long":       {opRead, span(0, maxTransfer+512, 0), nil, unix.EINVAL},
		"short write":    {opWrite, span(0, 512, 0, 1, 2), nil, unix.EINVAL},
		"cut off":        {opRead, []byte{1}, nil, unix.EINVAL},
		"preallocation":  {opFallocate, span(0, 512, 0), nil, unix.EOPNOTSUPP},
		"unknown":        {999, nil, nil, unix.ENOSYS},
		"full":           {opWrite, span(0, 512, 0, make([]byte, 512)...), device.ErrNoSpace, unix.ENOSPC},
		"worn-out flush": {opFsync, nil, device.ErrReadOnly, unix.EIO},
	} {
		k.must(k.loop.Do(func() { k.dev.fail = c.fail }))
		if errno, reply := k.call(c.opcode, c.body); errno != c.want || len(reply) != 0 {
			t.Errorf("%s: %v and %d bytes, want %v and none", name, errno, len(reply), c.want)
		}
	}
}

func (k *kernel) awaitHeld(n int) {
	for held := 0; held < n; runtime.Gosched() {
		k.must(k.loop.Do(func() { held = len(k.dev.held) }))
	}
}

func TestRequestsBeyondTheSlotsWait(t *testing.T) {
	k := newKernel(t)
	k.must(k.loop.Do(func() { k.dev.hold = true }))
	for range slotCount + 1 {
		k.send(opFsync, nil)
	}
	k.awaitHeld(slotCount)
	answered := map[uint64]bool{}
	// A socket, unlike /dev/fuse, has room for only so many replies.
	for len(answered) <= slotCount {
		k.must(k.loop.Do(func() {
			k.dev.queue.Complete(k.dev.held[0], nil)
			k.dev.held = k.dev.held[1:]
		}))
		unique, _, _ := k.receive()
		if answered[unique] {
			t.Fatalf("request %d was answered twice", unique)
		}
		answered[unique] = true
		k.awaitHeld(slotCount + 1 - len(answered))
	}
}

func TestCloseKeepsBuffersThatTheDeviceHas(t *testing.T) {
	k := newKernel(t)
	k.must(k.loop.Do(func() { k.dev.hold = true }))
	k.send(opRead, span(0, 4096, 0))
	k.awaitHeld(1)
	k.must(k.loop.Do(k.conn.close))
	select {
	case <-k.conn.drained:
		t.Fatal("drained with a call in flight")
	default:
	}
	k.must(k.loop.Do(func() { k.dev.held[0].Data[0] = 1; k.dev.letGo() }))
	<-k.conn.drained
}

func TestARequestAllocatesNothing(t *testing.T) {
	k := newKernel(t)
	read, write := span(0, 4096, 0), span(0, 4096, 0, make([]byte, 4096)...)
	if n := testing.AllocsPerRun(20, func() { k.call(opRead, read); k.call(opWrite, write) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzMessage(f *testing.F) {
	for _, opcode := range []uint32{opRead, opWrite, opFallocate, opSetattr} {
		f.Add(encode(make([]byte, inHeaderSize), opcode, 2, span(512, 2, unix.FALLOC_FL_PUNCH_HOLE, 1, 2)))
	}
	room := make([]byte, 4096)
	f.Fuzz(func(t *testing.T, b []byte) {
		m, ok := parseMessage(b)
		if !ok {
			return
		}
		_, _ = new(conn).metadataReply(m)
		if r, errno := m.request(room); errno == 0 && r.Op <= device.Write && int64(len(r.Data)) != r.Length {
			t.Errorf("%v of %d bytes has a buffer of %d", r.Op, r.Length, len(r.Data))
		}
	})
}
