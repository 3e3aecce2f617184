package nbd

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// packetOverhead is about what the kernel charges a Unix socket for each send, beyond
// its bytes: an sk_buff and its head.
const packetOverhead = 768

// A unixBacklog is the replies that wait in a Unix socket. SIOCOUTQ gives the memory
// that they take, which falls as the client reads each packet to its end.
type unixBacklog struct {
	fd int
}

func (b unixBacklog) Unread() int {
	var n int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(b.fd), unix.SIOCOUTQ, uintptr(unsafe.Pointer(&n))) // A failure leaves 0.
	// The kernel holds 1 while it frees the last packet.
	return int(n) &^ 1
}

// unixWeight is about how much a send of n bytes adds to SIOCOUTQ. What is less than
// a page lies in the packet's head, whose size is a power of two.
func unixWeight(n int) int {
	const skb, sharedInfo, packet = 256, 320, 36 << 10
	if n+sharedInfo <= 4096 {
		return skb + max(packetOverhead-skb, 1<<bits.Len(uint(n+sharedInfo-1)))
	}
	return n + (n+packet-1)/packet*packetOverhead
}

// A tcpBacklog is the bytes that wait in the socket of a TCP client on this machine.
// Our own socket knows only what the client's kernel has acknowledged, so this asks
// sock_diag(7) about the client's.
type tcpBacklog struct {
	fd, diag int
	request  [unix.SizeofNlMsghdr + diagRequestSize]byte
	reply    [256]byte
}

// Sizes and offsets in inet_diag_req_v2 and inet_diag_msg, of linux/inet_diag.h.
const (
	diagRequestSize  = 56
	diagReceiveQueue = 56
)

// newTCPBacklog gives nil if the client's socket is on another machine.
func newTCPBacklog(fd int) *tcpBacklog {
	client, _ := unix.Getpeername(fd) // After an error it has no address, and is not found.
	server, _ := unix.Getsockname(fd)
	from, to := addrPort(client), addrPort(server)
	diag, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil
	}
	b := &tcpBacklog{fd: fd, diag: diag}
	host, r := binary.NativeEndian, b.request[unix.SizeofNlMsghdr:]
	host.PutUint32(b.request[:], uint32(len(b.request)))
	host.PutUint16(b.request[4:], unix.SOCK_DIAG_BY_FAMILY)
	host.PutUint16(b.request[6:], unix.NLM_F_REQUEST)
	if r[0], r[1] = unix.AF_INET6, unix.IPPROTO_TCP; from.Addr().Is4() {
		r[0] = unix.AF_INET
	}
	host.PutUint32(r[4:], math.MaxUint32) // in any state
	wire.PutUint16(r[8:], from.Port())
	wire.PutUint16(r[10:], to.Port())
	copy(r[12:], from.Addr().AsSlice())
	copy(r[28:], to.Addr().AsSlice())
	host.PutUint64(r[48:], math.MaxUint64) // with any cookie
	if _, found := b.receiveQueue(); !found {
		b.close()
		return nil
	}
	return b
}

func addrPort(a unix.Sockaddr) netip.AddrPort {
	switch a := a.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// receiveQueue needs no wait, as the kernel answers within the write.
func (b *tcpBacklog) receiveQueue() (bytes int, found bool) {
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(b.diag), uintptr(unsafe.Pointer(&b.request)), uintptr(len(b.request))) // The read fails too.
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(b.diag), uintptr(unsafe.Pointer(&b.reply)), uintptr(len(b.reply)))
	host, message := binary.NativeEndian, b.reply[unix.SizeofNlMsghdr:]
	if errno != 0 || n < unix.SizeofNlMsghdr+diagReceiveQueue+4 || host.Uint16(b.reply[4:]) != unix.SOCK_DIAG_BY_FAMILY || message[1] == unix.BPF_TCP_LISTEN {
		return 0, false
	}
	return int(host.Uint32(message[diagReceiveQueue:])), true
}

func (b *tcpBacklog) Unread() int {
	var unsent int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(b.fd), unix.SIOCOUTQNSD, uintptr(unsafe.Pointer(&unsent))) // A failure leaves 0.
	queued, _ := b.receiveQueue()
	return int(unsent) + queued
}

func (b *tcpBacklog) close() {
	if b != nil {
		_ = unix.Close(b.diag) // It has no data to lose.
	}
}

// timeTransport tells the pacer how to learn what the transport adds. An adopted
// connection's owner measures that itself.
func (c *conn) timeTransport() {
	switch {
	case c.adopted:
	case !c.socket.tcp:
		c.port.WatchBacklog(unixBacklog{c.socket.fd})
	case c.peer != nil:
		c.port.WatchBacklog(c.peer)
	default:
		// Of a client across a network, only the shortest round trip is known.
		if info, err := unix.GetsockoptTCPInfo(c.socket.fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			trip := time.Duration(min(info.Min_rtt, info.Rtt)) * time.Microsecond
			c.port.SetTransport(trip, trip)
		}
	}
}

// weight is how much a send of n bytes adds to the connection's backlog.
func (c *conn) weight(n int) int {
	if c.socket.tcp {
		return n
	}
	return unixWeight(n)
}
