package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func tmpfsOf(t *testing.T, size string) string {
	t.Helper()
	dir := t.TempDir()
	run(t, "mount", "-t", "tmpfs", "-o", "size="+size, "tmpfs", dir)
	t.Cleanup(func() { run(t, "umount", dir) })
	return dir
}

func connect(t *testing.T, s *server) *client {
	t.Helper()
	c, err := s.dial()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// writeUntil writes one MiB after another, and gives the first error.
func writeUntil(c *client, l *ledger, flags uint16) error {
	for offset := int64(0); offset < int64(len(l.held))*sector; offset += 1 << 20 {
		r := l.prepare(nbdRequest{command: nbdWrite, flags: flags, offset: offset, length: 1 << 20})
		if err := c.exchange([]nbdRequest{r}, nil); err != nil {
			return err
		}
		copy(l.held, l.maybe)
	}
	return nil
}

func TestFullHostDiskGivesENOSPCAndLosesNothing(t *testing.T) {
	image := filepath.Join(tmpfsOf(t, "8m"), "drive")
	run(t, "flashemu", "create", image, "--size", "128MiB")
	s, l := serve(t, image), newLedger(0, 16<<20, seeded())
	c := connect(t, s)
	if err := writeUntil(c, l, 0); !errors.Is(err, nbdError(syscall.ENOSPC)) {
		t.Fatalf("got %v", err)
	}
	if err := l.verify(c); err != nil {
		t.Fatal(err)
	}
	// The state cannot be saved either. The server says so, and the image still opens.
	s.signal(t, syscall.SIGINT)
	if s.wait(t); s.cmd.ProcessState.ExitCode() != 1 || !strings.Contains(s.log.String(), "no space left") {
		t.Errorf("status %d\n%s", s.cmd.ProcessState.ExitCode(), &s.log)
	}
	s = serve(t, image)
	c = connect(t, s)
	if err := l.verify(c); err != nil {
		t.Fatal(err)
	}
	for _, r := range []nbdRequest{{command: nbdTrim, length: 4 << 20}, {command: nbdWrite, offset: 12 << 20, length: 1 << 20}} {
		if err := c.exchange([]nbdRequest{l.prepare(r)}, nil); err != nil {
			t.Fatalf("after a trim: %v", err)
		}
	}
	s.stop(t)
}

// The host's file system believes that it has room, and the disk beneath has none.
// So writes succeed, and their writeback fails.
func TestFailingFsyncFailsEveryLaterFlush(t *testing.T) {
	disk := filepath.Join(tmpfsOf(t, "8m"), "disk")
	run(t, "truncate", "-s", "128M", disk)
	run(t, "mkfs.ext4", "-q", "-O", "^has_journal", "-N", "64", disk)
	dir := t.TempDir()
	run(t, "mount", "-o", "loop,errors=continue", disk, dir)
	t.Cleanup(func() { run(t, "umount", dir) })
	image := filepath.Join(dir, "drive")
	run(t, "flashemu", "create", image, "--size", "128MiB")

	s := serve(t, image)
	c := connect(t, s)
	if err := writeUntil(c, newLedger(0, 16<<20, seeded()), nbdFUA); !errors.As(err, new(nbdError)) {
		t.Fatalf("FUA writes beyond the disk's room: %v", err)
	}
	for range 2 {
		if err := c.exchange([]nbdRequest{{command: nbdFlush}}, nil); !errors.As(err, new(nbdError)) {
			t.Errorf("a flush after the failure: %v", err)
		}
	}
	s.signal(t, syscall.SIGINT)
	if s.wait(t); s.cmd.ProcessState.ExitCode() != 1 || !strings.Contains(s.log.String(), "sync ") {
		t.Errorf("status %d\n%s", s.cmd.ProcessState.ExitCode(), &s.log)
	}
	if _, err := os.Stat(filepath.Join(image, "clean")); err == nil {
		t.Error("the image is marked clean")
	}
}
