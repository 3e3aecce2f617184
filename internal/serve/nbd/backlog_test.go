package nbd

import (
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/serve/pacer"
)

func TestTheBacklogIsWhatTheClientHasNotRead(t *testing.T) {
	for _, at := range [][2]string{{"unix", filepath.Join(t.TempDir(), "s")}, {"tcp", "127.0.0.1:0"}} {
		l, err := net.Listen(at[0], at[1])
		must(t, err)
		defer l.Close()
		client, err := net.Dial(at[0], l.Addr().String())
		must(t, err)
		defer client.Close()
		server, err := l.Accept()
		must(t, err)
		defer server.Close()
		fd, err := detach(server)
		must(t, err)
		c, err := newConn(nil, fd, "", features{})
		must(t, err)
		var backlog pacer.Backlog = unixBacklog{fd}
		if c.socket.tcp {
			backlog = c.peer
		}
		for _, n := range []int{16, 540, 2076, 4124, 4 * 4124, 32<<10 + 28} {
			_, err := server.Write(make([]byte, n))
			must(t, err)
			// TCP may deliver a moment later.
			for i := 0; i < 1000 && backlog.Unread() == 0; i++ {
				time.Sleep(time.Millisecond)
			}
			if got, want := backlog.Unread(), c.weight(n); got < want*2/3 || got > want*3/2 {
				t.Errorf("%s: %d bytes weigh %d, and were taken to weigh %d", at[0], n, got, want)
			}
			_, err = io.ReadFull(client, make([]byte, n))
			if must(t, err); backlog.Unread() != 0 {
				t.Errorf("%s: %d unread after %d bytes were read", at[0], backlog.Unread(), n)
			}
		}
		c.peer.close()
		_, _ = unix.Close(fd), unix.Munmap(c.mapped)
	}
}
