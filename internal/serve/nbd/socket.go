package nbd

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// sendBuffer lets a Unix socket take a few large replies whole, so that they
// need not wait for the client part by part. The kernel caps it at
// net.core.wmem_max. TCP sizes its own buffer, which setting one would stop.
const sendBuffer = 1 << 20

// A socket is a connected stream socket that Go's runtime does not watch. Its
// transfers cannot block, and so need not involve the scheduler.
type socket struct {
	fd  int
	tcp bool
}

// detach takes a client's socket from Go's runtime.
func detach(client net.Conn) (fd int, err error) {
	withFD, ok := client.(syscall.Conn)
	if !ok {
		return 0, fmt.Errorf("a %T has no descriptor; listen on TCP or a Unix socket", client)
	}
	raw, err := withFD.SyscallConn()
	if err != nil {
		return 0, err
	}
	var failed error
	err = raw.Control(func(own uintptr) { fd, failed = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, os.NewSyscallError("fcntl", failed))
}

func newSocket(fd int) (socket, error) {
	domain, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	if err != nil {
		return socket{}, os.NewSyscallError("getsockopt", err)
	}
	s := socket{fd: fd, tcp: domain == unix.AF_INET || domain == unix.AF_INET6}
	if s.tcp {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	} else {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer)
	}
	return s, os.NewSyscallError("setsockopt", err)
}

func (s socket) receive(p []byte) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd),
		uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// send is writev without SIGPIPE.
func (s socket) send(vector []unix.Iovec) (int, syscall.Errno) {
	message := unix.Msghdr{Iov: &vector[0]}
	message.SetIovlen(len(vector))
	n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd),
		uintptr(unsafe.Pointer(&message)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	return int(n), errno
}

// close first gives a TCP client some time to acknowledge its replies. Closing
// with requests unread resets the connection, and would lose them.
func (s socket) close(linger time.Duration) {
	for deadline := time.Now().Add(linger); s.tcp && time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if unsent, err := unix.IoctlGetInt(s.fd, unix.SIOCOUTQ); err != nil || unsent == 0 {
			break
		}
	}
	_ = unix.Close(s.fd) // The descriptor is freed whatever it returns.
}
