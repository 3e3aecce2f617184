// Package listen opens the sockets that a drive is served on, safely by
// default: a Unix socket for its owner alone, and TCP on loopback. A URI tells
// an NBD client how to reach one.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// MaxPath is the longest path of a Unix socket, in bytes.
const MaxPath = len(unix.RawSockaddrUnix{}.Path) - 1

// Unix listens on a socket that only its owner can connect to, and that Close
// removes. It replaces the socket of a server that has died, but never a live
// one or any other file. The listener's address is absolute if that fits.
func Unix(path string) (net.Listener, error) {
	if path == "" {
		return nil, usage.Errorf("the socket's path is empty")
	}
	if abs, err := filepath.Abs(path); err == nil && len(abs) <= MaxPath {
		path = abs
	} else if path[0] == '@' {
		path = "./" + path // An abstract socket would be open to everyone.
	}
	if len(path) > MaxPath {
		return nil, usage.Errorf("socket %s: the path has %d bytes and Linux allows %d; choose a shorter one", path, len(path), MaxPath)
	}
	defer lockDir(filepath.Dir(path))()
	l, err := bind(path)
	if errors.Is(err, unix.EADDRINUSE) {
		if err := removeStale(path); err != nil {
			return nil, err
		}
		l, err = bind(path)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, usage.Errorf("socket %s: its folder does not exist", path)
	case err != nil:
		return nil, fmt.Errorf("socket %s: %w", path, cause(err))
	}
	return l, nil
}

// bind sets the mode first. Linux gives the file the mode of the socket, so it
// is never open to others, and the process's umask need not change.
func bind(path string) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var failed error
		err := raw.Control(func(fd uintptr) { failed = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, failed)
	}}
	return config.Listen(context.Background(), "unix", path)
}

// lockDir keeps two servers that start together from each taking the other's
// new socket for a stale one. Anyone may hold a lock on a shared folder, so it
// goes on without after a second.
func lockDir(path string) (unlock func()) {
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return func() {}
	}
	for range 200 {
		if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	return func() { _ = dir.Close() }
}

func removeStale(path string) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return usage.Errorf("socket %s: a file that is not a socket has that name; choose another path", path)
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case err == nil:
		_ = conn.Close()
		return fmt.Errorf("socket %s: a running server has it; stop that one or choose another path", path)
	case errors.Is(err, unix.ECONNREFUSED):
		err = os.Remove(path)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("socket %s exists and cannot be replaced: %w; choose another path", path, cause(err))
	}
	return nil
}

// TCP listens on HOST:PORT. With no host, as in ":10809" or "10809", it listens
// on loopback. Port 0 takes a free one.
func TCP(address string) (net.Listener, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = "", address
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return nil, usage.Errorf("cannot listen on %q: give PORT or HOST:PORT, with a port up to 65535, such as 127.0.0.1:10809", address)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	network := "tcp"
	if net.ParseIP(host).To4() != nil {
		network = "tcp4" // Or 0.0.0.0 would open IPv6 too.
	}
	address = net.JoinHostPort(host, port)
	l, err := net.Listen(network, address)
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %s: %w; choose another port, or 0 for a free one", address, cause(err))
	case err != nil:
		return nil, fmt.Errorf("cannot listen on %s: %w", address, cause(err))
	}
	return l, nil
}

// cause strips what an error repeats of the address.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// URI gives the NBD URI of a listener from Unix or TCP. For one on all
// addresses it names loopback.
func URI(l net.Listener) string {
	tcp, ok := l.Addr().(*net.TCPAddr)
	if !ok {
		// Clients do not read + as a space, and slashes need no escape.
		plain := strings.NewReplacer("+", "%20", "%2F", "/")
		return "nbd+unix:///?socket=" + plain.Replace(url.QueryEscape(l.Addr().String()))
	}
	reachable := *tcp
	if tcp.IP.IsUnspecified() {
		reachable.IP = net.IPv4(127, 0, 0, 1)
	}
	return (&url.URL{Scheme: "nbd", Host: reachable.String()}).String()
}
