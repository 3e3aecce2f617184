package attach

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/nbd"
	"flashemu/internal/serve/pacer"
)

// The driver's generic netlink family, from include/uapi/linux/nbd-netlink.h.
const (
	nbdFamily = "nbd"

	nbdConnect     = 1
	nbdDisconnect  = 2
	nbdReconfigure = 3

	attrIndex       = 1
	attrSize        = 2
	attrBlockSize   = 3
	attrTimeout     = 4
	attrServerFlags = 5
	attrSockets     = 7
	attrBackend     = 10
	attrSocketItem  = 1
	attrSocketFD    = 1
)

const (
	// requestTimeout, times the slowdown, is how long the driver waits for a
	// reply before it gives up the device. No flash takes so long, but a host's
	// fsync or a server stopped with Ctrl-Z may come near.
	requestTimeout = 5 * time.Minute
	// maxTimeout fits the kernel's 32 bits of jiffies.
	maxTimeout = 7 * 24 * time.Hour
	// socketBuffer lets a deep queue of large requests pass without a wait.
	socketBuffer = 4 << 20
)

// nbdTransport is the NBD driver on one end of a socket pair.
type nbdTransport struct {
	index  int
	owner  owner
	socket int // the driver's end
	guard  *guard
	paced  *pacer.Port
}

func attachNBD(req attachRequest) (transport, blockdev.Device, error) {
	if err := loadNBD(); err != nil {
		return nil, blockdev.Device{}, err
	}
	// Raw descriptors keep their modes: the driver's end is blocking, and the server's
	// is not.
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, blockdev.Device{}, os.NewSyscallError("socketpair", err)
	}
	for _, fd := range pair {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer) // The default works too.
	}
	t := &nbdTransport{owner: req.owner, socket: pair[0]}
	d, err := t.connect(req, pair[1])
	if err != nil {
		return nil, d, errors.Join(withPrivilegeHint(err), t.abort(context.Background()))
	}
	return t, d, nil
}

// loadNBD makes sure that the kernel has the driver.
func loadNBD() error {
	reach := func() error { return withNBD(func(*genetlink.Conn, genetlink.Family) error { return nil }) }
	err := reach()
	if errors.Is(err, fs.ErrNotExist) {
		cause := modprobe("nbd")
		if err = reach(); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("the kernel offers no NBD driver here (%s); install its nbd module, or use --attach=loop", cause)
		}
	}
	return err
}

func (t *nbdTransport) connect(req attachRequest, serverEnd int) (d blockdev.Device, err error) {
	if t.paced, err = req.server.Adopt(serverEnd); err != nil {
		return d, err
	}
	if req.GuardArgs != nil {
		if t.guard, err = startGuard(req.GuardArgs, req.owner); err != nil {
			req.Log.Warn().Msgf("if this server is killed, I/O will hang until you run flashemu detach, as its guard did not start: %v", err)
		}
	}
	// A device that udev has open counts as taken.
	waitUntil(func() bool {
		t.index, err = callNBD(nbdConnect, func(e *netlink.AttributeEncoder) { t.describe(e, req) })
		return !errors.Is(err, unix.EBUSY)
	})
	if errors.Is(err, unix.EBUSY) {
		return d, fmt.Errorf("%s is taken; see lsblk, and choose another device", req.Device)
	} else if err != nil {
		return d, fmt.Errorf("connecting the driver: %w", err)
	}
	if d, err = blockdev.Disk(fmt.Sprint(NBD, t.index)); err == nil && !req.owner.owns(d) {
		err = errors.New("the driver keeps no backend identifier; attaching needs Linux 5.14 or later")
	}
	if err != nil {
		return d, errors.Join(err, disconnectNBD(t.index))
	}
	// The driver looks for partitions at the first open. awaitNode reports a failure.
	_ = d.With(unix.O_RDONLY, func(int) error { return nil })
	return d, nil
}

// describe gives the attributes of a connect. Without an index the driver takes
// a free device, or adds one.
func (t *nbdTransport) describe(e *netlink.AttributeEncoder, req attachRequest) {
	if _, index, named := parseNode(req.Device); named {
		e.Uint32(attrIndex, uint32(index))
	}
	e.Uint64(attrSize, uint64(req.size))
	e.Uint64(attrBlockSize, uint64(req.BlockSize))
	e.Uint64(attrTimeout, uint64(min(requestTimeout.Seconds()*req.slowdown, maxTimeout.Seconds())))
	e.Uint64(attrServerFlags, uint64(nbd.TransmissionFlags|nbd.StateFlags(req.readOnly)))
	e.String(attrBackend, t.owner.String())
	e.Nested(attrSockets, func(e *netlink.AttributeEncoder) error {
		e.Nested(attrSocketItem, func(e *netlink.AttributeEncoder) error {
			e.Uint32(attrSocketFD, uint32(t.socket))
			return nil
		})
		return nil
	})
}

func (t *nbdTransport) port() *pacer.Port { return t.paced }

func (t *nbdTransport) resize(size int64) error {
	_, err := callNBD(nbdReconfigure, func(e *netlink.AttributeEncoder) {
		e.Uint32(attrIndex, uint32(t.index))
		e.Uint64(attrSize, uint64(size))
		e.String(attrBackend, t.owner.String())
	})
	return err
}

// abort closes the connection. The NBD server drains the requests that it has
// received.
func (t *nbdTransport) abort(context.Context) error {
	_ = unix.Shutdown(t.socket, unix.SHUT_RDWR) // The driver may have done so.
	t.guard.stop()
	return unix.Close(t.socket)
}

// disconnectNBD fails the requests in flight, and has the driver free the device
// once it is closed.
func disconnectNBD(index int) error {
	_, err := callNBD(nbdDisconnect, func(e *netlink.AttributeEncoder) { e.Uint32(attrIndex, uint32(index)) })
	return err
}

func withNBD(f func(*genetlink.Conn, genetlink.Family) error) error {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	family, err := conn.GetFamily(nbdFamily)
	if err != nil {
		return err
	}
	return f(conn, family)
}

// callNBD sends the driver a command. A connect gives the device's index.
func callNBD(command uint8, attributes func(*netlink.AttributeEncoder)) (index int, err error) {
	e := netlink.NewAttributeEncoder()
	attributes(e)
	data, err := e.Encode()
	if err != nil {
		return 0, err
	}
	err = withNBD(func(conn *genetlink.Conn, family genetlink.Family) error {
		request := genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}
		if command != nbdConnect {
			_, err := conn.Execute(request, family.ID, netlink.Request|netlink.Acknowledge)
			return err
		}
		replies, err := conn.Execute(request, family.ID, netlink.Request)
		if err == nil {
			index, err = indexIn(replies)
		}
		return err
	})
	return index, err
}

func indexIn(replies []genetlink.Message) (int, error) {
	for _, reply := range replies {
		d, err := netlink.NewAttributeDecoder(reply.Data)
		if err != nil {
			return 0, err
		}
		for d.Next() {
			if d.Type() == attrIndex {
				return int(d.Uint32()), d.Err()
			}
		}
	}
	return 0, errors.New("the driver did not say which device it took")
}
