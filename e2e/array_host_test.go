package e2e

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/result"
)

const arrayChunk = 64 << 10

// smallArrayIn makes a RAID 5 of three drives in a folder.
func smallArrayIn(t *testing.T, dir string) string {
	t.Helper()
	file, image := filepath.Join(t.TempDir(), "array.toml"), filepath.Join(dir, "image")
	putFile(t, file, []byte("[[member]]\nsize = \"24MiB\"\ncount = 3\n"))
	run(t, "flashemu", "create", image, "--array", file)
	return image
}

func (c *client) must(t *testing.T, requests ...nbdRequest) {
	t.Helper()
	if err := c.exchange(requests, nil); err != nil {
		t.Fatal(err)
	}
}

// pullPlug stops the file system in dir as a power loss does: nothing more reaches its
// disk, not even its journal.
func pullPlug(t *testing.T, dir string) {
	t.Helper()
	const shutdown, noLogFlush = 0x8004587d, 2 // FS_IOC_SHUTDOWN
	f, err := os.Open(dir)
	if err == nil {
		err = errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), shutdown, noLogFlush), f.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestArrayKeepsFlushedWritesWhenTheHostLosesPower(t *testing.T) {
	disk, dir := filepath.Join(t.TempDir(), "disk"), t.TempDir()
	run(t, "truncate", "-s", "256M", disk)
	run(t, "mkfs.ext4", "-q", "-b", "4096", disk)
	run(t, "mount", "-o", "loop", disk, dir)
	t.Cleanup(func() { run(t, "umount", dir) })
	image := smallArrayIn(t, dir)
	s := serve(t, image, "--timing=off")

	random, want := rand.NewChaCha8([32]byte{}), make([]byte, 4<<20)
	for _, round := range []struct{ before, synced string }{
		{"", "member0/contents"}, {"fail 1", "member2/contents"}, {"", "array.wal"}, {"replace 1 --no-wait", "array.records"},
	} {
		c := connect(t, s)
		_, _ = random.Read(want)
		c.must(t, nbdRequest{command: nbdWrite, length: int64(len(want)), data: want})
		c.must(t, nbdRequest{command: nbdFlush})
		if round.before != "" {
			s.ctl(t, round.before)
		}
		// The first page of every other chunk gets a pattern. The rest must never change.
		pattern := bytes.Repeat([]byte{0x5a}, 4096)
		for at := int64(0); at < int64(len(want)); at += 2 * arrayChunk {
			c.must(t, nbdRequest{command: nbdWrite, offset: at, length: int64(len(pattern)), data: pattern})
		}
		run(t, "sync", filepath.Join(image, round.synced))
		pullPlug(t, dir)
		s.kill(t)
		run(t, "umount", dir)
		run(t, "mount", "-o", "loop", disk, dir)

		s = serve(t, image, "--timing=off")
		got := make([]byte, len(want))
		connect(t, s).must(t, nbdRequest{command: nbdRead, length: int64(len(got)), data: got})
		for at := 0; at < len(want); at += len(pattern) {
			if page := got[at:][:len(pattern)]; !bytes.Equal(page, want[at:][:len(pattern)]) && (at%(2*arrayChunk) != 0 || !bytes.Equal(page, pattern)) {
				t.Fatalf("%+v: the page at %d is neither old nor new", round, at)
			}
		}
		if stat(t, s.Control).State == result.Healthy {
			s.expectCleanScrub(t)
		}
	}
	s.stop(t)
}

func TestArrayOnAFullHostDisk(t *testing.T) {
	dir := tmpfsOf(t, "24m")
	image := smallArrayIn(t, dir)
	s, l := serve(t, image, "--timing=off"), newLedger(0, 24<<20, seeded())
	c := connect(t, s)
	if err := writeUntil(c, l, 0); !errors.Is(err, nbdError(syscall.ENOSPC)) {
		t.Fatalf("got %v", err)
	}
	try(t, "cp", "/dev/zero", filepath.Join(dir, "rest"))
	s.kill(t)

	s = serve(t, image, "--timing=off")
	c = connect(t, s)
	for _, r := range []nbdRequest{
		{command: nbdTrim, offset: 20<<20 + sector, length: 1 << 20},
		{command: nbdTrim, offset: sector, length: 4 << 20},
		{command: nbdWrite, offset: 20 << 20, length: 2 << 20},
		{command: nbdFlush},
	} {
		if err := l.verify(c); err != nil {
			t.Fatal(err)
		}
		c.must(t, l.prepare(r))
	}
	s.expectCleanScrub(t)
	s.ctl(t, "fail 0")
	if err := l.verify(c); err != nil {
		t.Fatal(err)
	}
	s.stop(t)
}

func TestKilledArrayNeedsItsLog(t *testing.T) {
	image := smallArrayIn(t, shortDir(t))
	s := serve(t, image, "--timing=off")
	mustIO(t, s.URI, "write -P 7 0 4k")
	s.kill(t)
	before := run(t, "flashemu", "export", image, "-")
	log := filepath.Join(image, "array.wal")
	run(t, "mv", log, log+".away")
	if o := try(t, "flashemu", "stat", image); o.status != 1 || !strings.Contains(o.stderr, "array.wal is missing") {
		t.Errorf("without the log, stat gave %+v", o)
	}
	if out := run(t, "flashemu", "recover", image); !strings.Contains(out, "are lost") {
		t.Errorf("recover said %q", out)
	}
	stat(t, image)
	run(t, "mv", log+".away", log)
	serve(t, image).stop(t)
	run(t, "rm", log) // A closed image needs none.
	if after := run(t, "flashemu", "export", image, "-"); before[4095] != 7 || after != before {
		t.Error("the write that only the log held is lost")
	}
}

func TestRecoverRefusesAFailedArray(t *testing.T) {
	image := smallArrayIn(t, shortDir(t))
	s := serve(t, image)
	s.ctl(t, "fail 0")
	s.ctl(t, "fail 1")
	s.stop(t)
	if o := try(t, "flashemu", "recover", image); o.status != 1 || strings.Contains(o.stdout, "sound") || !strings.Contains(o.stderr, "has failed") {
		t.Errorf("recover gave %+v", o)
	}
}
