package target

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
)

// exchange gives a FUA write to a server with the given flags, which answers a flush
// with flushCode. It gives the flags and command of each request that was sent.
func exchange(t *testing.T, flags uint16, flushCode uint32) (sent [][2]uint16, err error) {
	c := newNBDClient(-1, export{size: testSize, flags: flags, maxBlock: defaultPayload}, true)
	done := false
	r := &device.Request{Op: device.Write, Length: 512, FUA: true, Done: func(*device.Request) { done = true }}
	for c.Submit(r); !done; {
		if c.pack(); len(c.out) < requestSize || len(sent) == 2 {
			t.Fatalf("the write does not complete after %v", sent)
		}
		command, code := be.Uint16(c.out[6:]), uint32(0)
		if command == cmdFlush {
			code = flushCode
		}
		sent = append(sent, [2]uint16{be.Uint16(c.out[4:]), command})
		c.in, c.out = append(be.AppendUint32(be.AppendUint32(c.in, magicReply), code), c.out[8:16]...), c.out[:0]
		if err := c.receive(); err != nil {
			t.Fatal(err)
		}
	}
	return sent, r.Err
}

func TestAFlushStandsInForFUA(t *testing.T) {
	for flags, want := range map[uint16][][2]uint16{
		exportFlush | exportFUA: {{cmdFlagFUA, cmdWrite}},
		exportFlush:             {{0, cmdWrite}, {0, cmdFlush}},
		0:                       {{0, cmdWrite}},
	} {
		if sent, err := exchange(t, flags, 0); err != nil || !slices.Equal(sent, want) {
			t.Errorf("with flags %b it sent %v, want %v; error %v", flags, sent, want, err)
		}
	}
	if _, err := exchange(t, exportFlush, uint32(unix.EIO)); !errors.Is(err, unix.EIO) {
		t.Errorf("a write whose flush failed gives %v", err)
	}
}

func TestDialWaitsForAServer(t *testing.T) {
	dir, err := os.MkdirTemp("", "dial") // t.TempDir can be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path, dialled := filepath.Join(dir, "s"), make(chan error)
	go func() {
		conn, err := dial(context.Background(), "unix", path, time.Minute)
		if err == nil {
			conn.Close()
		}
		dialled <- err
	}()
	time.Sleep(2 * redialEvery)
	l, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if err := <-dialled; err != nil {
		t.Error(err)
	}
}
