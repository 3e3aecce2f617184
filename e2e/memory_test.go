package e2e

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func memoryImage(t *testing.T, size string, args ...string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "memory.img")
	run(t, "flashemu", append([]string{"create", image, "--size", size, "--set", "memory.cache_size=4MiB"}, args...)...)
	return image
}

func (s *server) checkpoint(t *testing.T) string {
	t.Helper()
	return runJSON[map[string]string](t, "flashemu", "ctl", s.Control, "checkpoint")["token"]
}

func (s *server) refuses(t *testing.T, why string, words ...string) {
	t.Helper()
	if o := try(t, "flashemu", append([]string{"ctl", s.Control}, words...)...); o.status == 0 || !strings.Contains(o.stderr, why) {
		t.Fatalf("ctl %v: status %d, %s", words, o.status, o.stderr)
	}
}

func TestRocksDBRollsBack(t *testing.T) {
	image := memoryImage(t, "128MiB")
	s := attached(t, image)
	run(t, "mkfs.ext4", "-q", s.Device)
	dir := mountOn(t, s.Device)
	fill := func(args ...string) {
		run(t, "db_bench", append(args, "--db="+dir+"/db", "--num=10000", "--value_size=500",
			"--write_buffer_size=1048576", "--compression_type=none")...)
	}
	dump := func() [sha256.Size]byte {
		out := run(t, "ldb", "--db="+dir+"/db", "scan", "--hex")
		if keys := strings.Count(out, "\n"); keys < 5000 {
			t.Fatalf("the database has %d keys", keys)
		}
		return sha256.Sum256([]byte(out))
	}
	fill("--benchmarks=fillrandom", "--seed=1")
	want := dump()
	// Nothing has synced this, and the checkpoint must have it all the same.
	if err := os.WriteFile(dir+"/note", []byte("cached"), 0o600); err != nil {
		t.Fatal(err)
	}
	token := s.checkpoint(t)

	for _, killed := range []bool{false, true} {
		run(t, "rm", dir+"/note")
		if fill("--benchmarks=overwrite", "--seed=2", "--use_existing_db"); dump() == want {
			t.Fatal("the database has not changed")
		}
		run(t, "fstrim", dir)
		s.refuses(t, "is mounted on", "rollback", token)
		run(t, "umount", dir)
		if killed {
			s.kill(t)
			try(t, "flashemu", "detach", s.Device)
			s = attached(t, image)
		}
		holder, err := os.Open(s.Device)
		if err != nil {
			t.Fatal(err)
		}
		if !killed {
			s.refuses(t, "is open in", "rollback", token)
		}
		holder.Close()

		before := stat(t, s.Control).FlashBytesWritten
		run(t, "flashemu", "ctl", s.Control, "rollback", token)
		if after := stat(t, s.Control).FlashBytesWritten; after != before {
			t.Errorf("the rollback wrote %d bytes to flash", after-before)
		}
		dir = mountOn(t, s.Device)
		if note, err := os.ReadFile(dir + "/note"); string(note) != "cached" || dump() != want {
			t.Fatalf("the rollback does not match the checkpoint; the note is %q (%v)", note, err)
		}
	}
	run(t, "umount", dir)
	run(t, "fsck.ext4", "-fn", s.Device)
	s.stop(t)
}

// memoryWriter writes round after round, and prints what has been acknowledged.
const memoryWriter = `
import itertools
for n in itertools.count(%d):
    h.pwrite(n.to_bytes(4, "little") * 1152, n * 37 %% 200 * 4608)
    print(n, flush=True)
`

// memoryReader wants each block to hold the last number up to n that is its own, or
// for the one that was in flight, that.
const memoryReader = `
last = %d
for n in range(last - 199, last + 1):
    got = h.pread(4608, n * 37 %% 200 * 4608)
    assert all(int.from_bytes(got[i:i+4], "little") in (n, n + 200 * (n == last - 199)) for i in range(0, 4608, 512)), n
`

func TestMemorySurvivesKills(t *testing.T) {
	image := memoryImage(t, "32MiB", "--set", "memory.history=0.1")
	s := serve(t, image)
	var tokens []string
	next := 0
	for round := range 3 {
		writer := exec.Command("nbdsh", "-u", s.URI, "-c", fmt.Sprintf(memoryWriter, next))
		out, err := writer.StdoutPipe()
		if err == nil {
			err = writer.Start()
		}
		if err != nil {
			t.Fatal(err)
		}
		lines := 0
		for acknowledged := bufio.NewScanner(out); acknowledged.Scan(); next++ {
			switch lines++; lines {
			case 250, 500:
				tokens = append(tokens, s.checkpoint(t))
			case 600 + 37*round:
				s.kill(t)
			}
		}
		if _ = writer.Wait(); lines < 600 { // It fails, as its server has gone.
			t.Fatalf("the writer ended after %d writes", lines)
		}
		s = serve(t, image)
		run(t, "nbdsh", "-u", s.URI, "-c", fmt.Sprintf(memoryReader, next-1))
	}

	sum := func() string {
		return run(t, "bash", "-o", "pipefail", "-c", `nbdcopy "$0" - | sha256sum`, s.URI)
	}
	token, want := s.checkpoint(t), sum()
	run(t, "nbdsh", "-u", s.URI, "-c", "h.pwrite(b'x' * 2**20, 0); h.zero(2**19, 0)")
	changed := sum()
	if stat(t, s.Control).Memory.Checkpoints[0] == tokens[0] {
		run(t, "nbdsh", "-u", s.URI, "-c", "h.pwrite(b'y' * 2**21, 2**20)")
		changed = sum()
	}
	s.refuses(t, "has expired", "rollback", tokens[0])
	s.refuses(t, "is not a token", "rollback", "yesterday")
	s.refuses(t, "not a checkpoint of this drive", "rollback", serve(t, "--size", "32MiB", "--set", "memory.cache_size=1MiB").checkpoint(t))
	s.refuses(t, "a layer above", "remap", "0", "1MiB", "1MiB")
	s.refuses(t, "a layer above", "shrink", "16MiB")
	serve(t, "--size", "32MiB").refuses(t, "memory.cache_size", "checkpoint")
	if sum() != changed {
		t.Fatal("a refusal changed the contents")
	}
	run(t, "flashemu", "ctl", s.Control, "rollback", token)
	s.kill(t)

	// The copy of the page table is as good as the first, even after a kill.
	run(t, "dd", "if=/dev/urandom", "of="+image+"/pages", "bs=1k", "seek=64", "count=200", "conv=notrunc")
	run(t, "flashemu", "recover", image)
	if s = serve(t, image); sum() != want {
		t.Fatal("the rollback did not last")
	}
	s.stop(t)
}
