package nbd

import (
	"bytes"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A client speaks the protocol from the specification's numbers.
type client struct {
	net.Conn
	t          testing.TB
	structured bool
	// sent has the requests that await a reply, by cookie.
	sent   map[uint64]header
	cookie uint64
}

func newClient(t testing.TB, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(hang)))
	return &client{Conn: conn, t: t, sent: map[uint64]header{}}
}

func dialOnly(t testing.TB, addr net.Addr) *client {
	conn, err := net.Dial(addr.Network(), addr.String())
	must(t, err)
	return newClient(t, conn)
}

// dial connects, and stops before the first option.
func dial(t testing.TB, addr net.Addr, flags uint32) *client {
	t.Helper()
	c := dialOnly(t, addr)
	if greeting := c.take(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		t.Fatalf("greeted with %q", greeting)
	}
	c.put(wire.AppendUint32(nil, flags))
	return c
}

// connect goes on to the transmission phase.
func (f *fixture) connect(structured bool) *client {
	f.t.Helper()
	c := dial(f.t, f.addr, 3)
	if c.structured = structured; structured {
		c.option(optStructuredReply, nil, repAck)
		c.option(optSetMetaContext, queries(allocationContext), repMetaContext, repAck)
	}
	c.option(optGo, make([]byte, 6), repInfo, repInfo, repAck)
	return c
}

// adopt gives the server one end of a socket pair, as for the kernel.
func (f *fixture) adopt() *client {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(f.t, err)
	_, err = f.Adopt(pair[0])
	must(f.t, err)
	file := os.NewFile(uintptr(pair[1]), "client")
	defer file.Close()
	conn, err := net.FileConn(file)
	must(f.t, err)
	return newClient(f.t, conn)
}

func (c *client) put(b []byte) {
	c.t.Helper()
	_, err := c.Write(b)
	must(c.t, err)
}

func (c *client) take(n int) []byte {
	c.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(c, b)
	must(c.t, err)
	return b
}

// wantClosed checks that the server sends nothing more.
func (c *client) wantClosed() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); n > 0 || os.IsTimeout(err) {
		c.t.Fatalf("the connection is still open: read %d bytes, %v", n, err)
	}
}

func optionBytes(option uint32, data []byte) []byte {
	return append(wire.AppendUint32(wire.AppendUint32([]byte("IHAVEOPT"), option), uint32(len(data))), data...)
}

func queries(names ...string) []byte {
	b := wire.AppendUint32(make([]byte, 4), uint32(len(names)))
	for _, name := range names {
		b = append(wire.AppendUint32(b, uint32(len(name))), name...)
	}
	return b
}

// option sends one, checks the kinds of its replies, and gives their data.
func (c *client) option(option uint32, data []byte, kinds ...uint32) (replies []string) {
	c.t.Helper()
	c.put(optionBytes(option, data))
	for _, kind := range kinds {
		head := c.take(20)
		body := c.take(int(wire.Uint32(head[16:])))
		if wire.Uint64(head) != 0x3e889045565a9 || wire.Uint32(head[8:]) != option || wire.Uint32(head[12:]) != kind {
			c.t.Fatalf("option %d: got %x %q, want a reply of kind %#x", option, head, body, kind)
		}
		replies = append(replies, string(body))
	}
	return replies
}

func (h header) bytes() []byte {
	b := wire.AppendUint16(wire.AppendUint16(wire.AppendUint32(nil, 0x25609513), h.flags), h.command)
	return wire.AppendUint32(wire.AppendUint64(wire.AppendUint64(b, h.cookie), h.offset), h.length)
}

// encode gives the bytes of a request, and expects a reply to it.
func (c *client) encode(h header, payload []byte) []byte {
	c.cookie++
	h.cookie = c.cookie
	c.sent[h.cookie] = h
	return append(h.bytes(), payload...)
}

func (c *client) send(h header, payload []byte) (cookie uint64) {
	c.t.Helper()
	c.put(c.encode(h, payload))
	return c.cookie
}

type reply struct {
	cookie uint64
	errno  uint32
	// data is what was read, the extents, or an error's message.
	data []byte
}

func (c *client) reply() reply {
	c.t.Helper()
	head := c.take(16)
	r := reply{cookie: wire.Uint64(head[8:])}
	h, known := c.sent[r.cookie]
	delete(c.sent, r.cookie)
	switch magic := wire.Uint32(head); {
	case known && magic == 0x67446698 && (!c.structured || h.command != cmdRead):
		if r.errno = wire.Uint32(head[4:]); r.errno == 0 && h.command == cmdRead {
			r.data = c.take(int(h.length))
		}
		return r
	case !known || magic != 0x668e33ef || !c.structured || wire.Uint16(head[4:]) != 1:
		c.t.Fatalf("unexpected reply %x", head)
	}
	switch kind, body := wire.Uint16(head[6:]), c.take(int(wire.Uint32(c.take(4)))); {
	case kind == 0 && len(body) == 0:
	case kind == 1 && wire.Uint64(body) == h.offset && len(body) == 8+int(h.length) && h.length > 0:
		r.data = body[8:]
	case kind == 5 && wire.Uint32(body) == allocationID && len(body) >= 12:
		r.data = body[4:]
	case kind == 32769 && wire.Uint32(body) != 0 && int(wire.Uint16(body[4:])) == len(body)-6:
		r.errno, r.data = wire.Uint32(body), body[6:]
	default:
		c.t.Fatalf("unexpected chunk %x of %d bytes for %+v", head, len(body), h)
	}
	return r
}

// ask makes one request, which must end with the given error number.
func (c *client) ask(h header, payload []byte, errno uint32) []byte {
	c.t.Helper()
	c.send(h, payload)
	r := c.reply()
	if r.errno != errno {
		c.t.Fatalf("%+v: error %d %.100q, want %d", h, r.errno, r.data, errno)
	}
	return r.data
}

func read(offset uint64, length uint32) header { return header{offset: offset, length: length} }

func write(offset uint64, length uint32) header {
	return header{command: cmdWrite, offset: offset, length: length}
}

func filled(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }
