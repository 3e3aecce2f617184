package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"flashemu/internal/emu/control"
)

var soakFor = flag.Duration("soak", 4*time.Second, "how long TestSoak runs")

// Of the soak's 64 connections, 40 stay, 16 reconnect and 8 stall.
const soakStaying, soakReconnecting, soakStalling = 40, 16, 8

func (s *server) descriptors(t *testing.T) int {
	t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.cmd.Process.Pid))
	if err != nil {
		t.Fatal(err)
	}
	return len(open)
}

func (s *server) residentMiB(t *testing.T) float64 {
	t.Helper()
	var size, pages float64
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", s.cmd.Process.Pid))
	if err == nil {
		_, err = fmt.Sscan(string(text), &size, &pages)
	}
	if err != nil {
		t.Fatal(err)
	}
	return pages * float64(os.Getpagesize()) / (1 << 20)
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// dialWarm connects, and makes so many bytes of the server's payload buffers resident.
// They stay so, and a random load is slow to reach the last of them, which
// would look like a leak.
func dialWarm(s *server, length int64) (*client, error) {
	c, err := s.dial()
	if err == nil {
		err = c.exchange([]nbdRequest{{command: nbdRead, length: length, data: make([]byte, length)}}, func(int) {})
	}
	return c, err
}

// work checks its own range until ctx ends, and reconnects after so many batches.
func work(ctx context.Context, s *server, l *ledger, batches int) error {
	for ctx.Err() == nil {
		c, err := dialWarm(s, 1<<20) // The connection's own.
		for i := 0; err == nil && i < batches && ctx.Err() == nil; i++ {
			err = l.batch(c, 4)
			pause(ctx, time.Duration(l.random.IntN(400))*time.Millisecond)
		}
		if err != nil {
			return err
		}
		// It leaves without a word, and with a read unanswered.
		_, _ = c.Write(nbdRequest{command: nbdRead, length: 1 << 20}.encode(nil, 0))
		c.Close()
	}
	return nil
}

// stall stops in the handshake, in a write, or with replies unread. It sometimes
// stays so for longer than the server waits.
func stall(ctx context.Context, s *server, random *rand.Rand) error {
	for ctx.Err() == nil {
		var conn net.Conn
		var wire []byte
		var err error
		switch random.IntN(3) {
		case 0:
			conn, err = net.Dial("unix", s.socket())
		case 1:
			wire = nbdRequest{command: nbdWrite, length: 1 << 20, data: make([]byte, 5000)}.encode(nil, 0)
			conn, err = s.dial()
		default:
			for i := range 16 {
				wire = nbdRequest{command: nbdRead, length: 512 << 10}.encode(wire, i)
			}
			conn, err = s.dial()
		}
		if err != nil {
			return err
		}
		_, _ = io.Copy(conn, strings.NewReader(string(wire))) // The server may drop it.
		pause(ctx, time.Duration(random.Int64N(int64(min(90*time.Second, *soakFor/2)))))
		conn.Close()
	}
	return nil
}

func TestSoak(t *testing.T) {
	image := filepath.Join(t.TempDir(), "drive")
	run(t, "flashemu", "create", image, "--size", "128MiB", "--precondition", "steady", "--set", "wear.endurance=1M", "--set", "errors.alpha=0")
	s := serve(t, image)
	idle := s.descriptors(t)
	c, err := dialWarm(s, 64<<20) // Shared ones, of which the stalling clients can hold 56 MiB.
	if err != nil {
		t.Fatal(err)
	}
	c.Close()

	ctx, cancel := context.WithTimeout(t.Context(), *soakFor)
	defer cancel()
	var clients sync.WaitGroup
	errs := make([]error, soakStaying+soakReconnecting+soakStalling)
	for i := range errs {
		random := rand.New(rand.NewPCG(1, uint64(i)))
		clients.Go(func() {
			switch l := newLedger(int64(1+i)<<20, 1<<20, random); {
			case i < soakStaying:
				errs[i] = work(ctx, s, l, 1<<30)
			case i < soakStaying+soakReconnecting:
				errs[i] = work(ctx, s, l, 3)
			default:
				errs[i] = stall(ctx, s, random)
			}
		})
	}
	var resident []float64
	for ctx.Err() == nil {
		if _, err := control.Stat.Call(t.Context(), s.Control, control.StatArgs{}); err != nil {
			t.Error(err)
		}
		resident = append(resident, s.residentMiB(t))
		pause(ctx, *soakFor/120)
	}
	clients.Wait()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("%v\n%s", err, &s.log)
	}

	eventually(t, "every descriptor to be closed", func() bool { return s.descriptors(t) <= idle })
	var peaks [4]float64
	for i := range peaks {
		peaks[i] = slices.Max(resident[i*len(resident)/4 : (i+1)*len(resident)/4+1-i/3])
	}
	serving := stat(t, s.Control).Serving
	t.Logf("%v: %d replies; peak MiB resident in each quarter %.0f; %d descriptors before and %d after",
		*soakFor, serving.Replies, peaks, idle, s.descriptors(t))
	allowed := peaks[0] * 1.1
	if *soakFor < 10*time.Minute {
		allowed = 400 // every buffer of 64 connections, and the drive
	}
	if peaks[3] > allowed {
		t.Errorf("memory grew to %.0f MiB", peaks[3])
	}
	s.stop(t)
}
