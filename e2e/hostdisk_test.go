package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flashemu/internal/emu/control"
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
	dir, _ := loopExt4(t, filepath.Join(tmpfsOf(t, "8m"), "disk"), "-O", "^has_journal")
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

func wantNil(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sendFlush(c *client) error { return c.exchange([]nbdRequest{{command: nbdFlush}}, nil) }

// fillHostDisk takes all the room in a folder's file system, and gives the file that has it.
func fillHostDisk(t *testing.T, dir string) string {
	try(t, "dd", "if=/dev/zero", "of="+filepath.Join(dir, "fill"), "bs=4k")
	return filepath.Join(dir, "fill")
}

func wantENOSPC(t *testing.T, c *client, r nbdRequest) {
	t.Helper()
	if err := c.exchange([]nbdRequest{r}, nil); !errors.Is(err, nbdError(syscall.ENOSPC)) {
		t.Fatalf("command %d at %d gives %v", r.command, r.offset, err)
	}
}

func TestFullHostDiskUnderFlashMemory(t *testing.T) {
	dir := tmpfsOf(t, "16m")
	image := filepath.Join(dir, "drive")
	run(t, "flashemu", "create", image, "--size=64MiB", "--set=memory.cache_size=1MiB")
	s := serve(t, image, "--timing=off")
	c, held, later := connect(t, s), newLedger(0, 4<<20, seeded()), newLedger(4<<20, 1<<20, seeded())
	wantNil(t, writeUntil(c, held, 0))
	token := strings.TrimSpace(run(t, "flashemu", "ctl", s.Control, "checkpoint"))
	wantNil(t, c.exchange([]nbdRequest{later.prepare(nbdRequest{command: nbdWrite, offset: 4 << 20, length: 1 << 20})}, nil))
	wantNil(t, later.verify(c))
	fillHostDisk(t, dir)
	wantENOSPC(t, c, nbdRequest{command: nbdWrite, length: 4096, data: make([]byte, 4096)})
	wantENOSPC(t, c, nbdRequest{command: nbdTrim, length: 4 << 20})
	s.kill(t)

	s = serve(t, image, "--timing=off")
	c = connect(t, s)
	wantNil(t, errors.Join(later.verify(c), sendFlush(c)))
	// What no checkpoint holds can be trimmed, which makes room to trim the rest.
	wantNil(t, c.exchange([]nbdRequest{{command: nbdTrim, offset: 4 << 20, length: 60 << 20}}, nil))
	wantNil(t, c.exchange([]nbdRequest{{command: nbdTrim, length: 4 << 20}}, nil))
	wantNil(t, newLedger(0, 5<<20, nil).verify(c))
	fillHostDisk(t, dir)
	run(t, "flashemu", "ctl", s.Control, "rollback", token)
	wantNil(t, held.verify(c))
}

func TestFullHostDiskUnderAnElasticVolume(t *testing.T) {
	dir := tmpfsOf(t, "16m")
	image := filepath.Join(dir, "drive")
	run(t, "flashemu", append([]string{"create", image}, shortLived("64MiB")...)...)
	s := serve(t, image, "--timing=off")
	c, l := connect(t, s), newLedger(0, 4<<20, seeded())
	wantNil(t, writeUntil(c, l, 0))
	_, err := control.Elastic.Call(t.Context(), s.Control, control.None{})
	wantNil(t, err)
	run(t, "flashemu", "ctl", s.Control, "shrink", "32MiB")
	wantNil(t, os.Remove(filepath.Join(image, "volume.copy"))) // The next open cannot make it again.
	fillHostDisk(t, dir)
	write := func(offset int64) nbdRequest {
		return nbdRequest{command: nbdWrite, offset: offset, length: 1 << 20, data: make([]byte, 1<<20)}
	}
	for range 2 {
		wantENOSPC(t, c, write(8<<20))
		wantENOSPC(t, c, write(60<<20)) // It has no slot, so the segment map must be saved.
		if got := stat(t, s.Control).Variant.InUseBytes; got != 4<<20 {
			t.Errorf("%d bytes are in use", got)
		}
		s.kill(t)
		s = serve(t, image, "--timing=off")
		c = connect(t, s)
	}
	wantNil(t, c.exchange([]nbdRequest{l.prepare(nbdRequest{command: nbdTrim, length: 2 << 20})}, nil))
	wantNil(t, errors.Join(c.exchange([]nbdRequest{write(60 << 20)}, nil), l.verify(c)))
}

// loopExt4 mounts a new ext4 on a file. remount loses its page cache.
func loopExt4(t *testing.T, disk string, mkfs ...string) (dir string, remount func()) {
	run(t, "truncate", "-s", "128M", disk)
	run(t, "mkfs.ext4", append(mkfs, "-q", "-b", "4096", "-N", "64", disk)...)
	dir = t.TempDir()
	mount := func() { run(t, "mount", "-o", "loop,errors=continue", disk, dir) }
	mount()
	t.Cleanup(func() { run(t, "umount", dir) })
	return dir, func() {
		run(t, "umount", dir)
		mount()
	}
}

// The page table reaches the disk without the data, and the host's boot ID stays.
func TestFlashMemoryKeepsFlushedDataWhenTheHostLosesItsCache(t *testing.T) {
	dir, remount := loopExt4(t, filepath.Join(t.TempDir(), "disk"))
	image := filepath.Join(dir, "drive")
	run(t, "flashemu", "create", image, "--size=64MiB", "--set=memory.cache_size=1MiB")
	s := serve(t, image, "--timing=off")
	c, l := connect(t, s), newLedger(0, 8<<20, seeded())
	wantNil(t, writeUntil(c, l, 0))
	run(t, "flashemu", "ctl", s.Control, "checkpoint")
	wantNil(t, sendFlush(c))
	wantNil(t, c.exchange([]nbdRequest{l.prepare(nbdRequest{command: nbdWrite, length: 2 << 20})}, nil))
	run(t, "sync", filepath.Join(image, "pages"), filepath.Join(image, "pages.sums"))
	run(t, "xfs_io", "-x", "-c", "shutdown", dir)
	s.kill(t)
	remount()
	wantNil(t, l.verify(connect(t, serve(t, image))))
}

// Linux tells of failed writeback once, and keeps the pages cached as if they were clean.
func TestARestartDoesNotForgetAFailedFsync(t *testing.T) {
	for name, c := range map[string]struct {
		set  string
		fail func(t *testing.T, c *client, image string) bool
	}{
		"the server was told": {"ftl.capacity=variant", func(_ *testing.T, c *client, _ string) bool { return sendFlush(c) != nil }},
		"another process was": {"memory.cache_size=1MiB", func(t *testing.T, _ *client, image string) bool {
			return try(t, "sync", "--data", filepath.Join(image, "contents")).status != 0
		}},
	} {
		t.Run(name, func(t *testing.T) {
			beneath := tmpfsOf(t, "64m")
			dir, remount := loopExt4(t, filepath.Join(beneath, "disk"), "-O", "^has_journal")
			image := filepath.Join(dir, "drive")
			run(t, "flashemu", "create", image, "--size=64MiB", "--set", c.set)
			s := serve(t, image, "--timing=off")
			client, l := connect(t, s), newLedger(0, 4<<20, seeded())
			run(t, "sync", "--file-system", dir)
			fill := fillHostDisk(t, beneath)
			wantNil(t, writeUntil(client, l, 0))
			if !c.fail(t, client, image) {
				t.Fatal("the sync did not fail")
			}
			s.kill(t)
			if !strings.HasPrefix(c.set, "memory") { // Flash memory does not open on a failing disk.
				s = serve(t, image, "--timing=off")
				if sendFlush(connect(t, s)) == nil {
					t.Error("a flush succeeds while the disk still fails")
				}
				s.kill(t)
			}

			wantNil(t, os.Remove(fill))
			s = serve(t, image, "--timing=off")
			wantNil(t, sendFlush(connect(t, s)))
			if s.kill(t); !strings.Contains(s.log.String(), "failed to take writes") {
				t.Errorf("no warning in\n%s", &s.log)
			}
			remount()
			wantNil(t, l.verify(connect(t, serve(t, image))))
		})
	}
}
