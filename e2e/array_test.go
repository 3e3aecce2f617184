package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"flashemu/internal/result"
)

// arrayImage makes an adaptive array of unequal drives, one more than its width.
func arrayImage(t *testing.T, level int) string {
	t.Helper()
	dir := shortDir(t)
	text := fmt.Sprintf("level = %d\nwidth = %d\n", level, level-2)
	for i := range level - 1 {
		text += fmt.Sprintf("[[member]]\nprofile = %q\nsize = \"%dMiB\"\n", []string{"nvme", "sata"}[i/(level-2)], 40-2*i)
	}
	file, image := filepath.Join(dir, "array.toml"), filepath.Join(dir, "image")
	if err := os.WriteFile(file, []byte(text), 0o666); err != nil {
		t.Fatal(err)
	}
	run(t, "flashemu", "create", image, "--array", file)
	return image
}

// inBackground starts a command, and gives a function that waits for it.
func inBackground(t *testing.T, name string, args ...string) (wait func() error) {
	t.Helper()
	var out bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	return func() error {
		if err := cmd.Wait(); err != nil {
			return fmt.Errorf("%s: %w\n%s", name, err, &out)
		}
		return nil
	}
}

func (s *server) ctl(t *testing.T, words ...any) {
	t.Helper()
	run(t, "flashemu", append([]string{"ctl", s.Control}, strings.Fields(fmt.Sprintln(words...))...)...)
}

func (s *server) awaitWrites(t *testing.T, n int64) {
	t.Helper()
	n += stat(t, s.Control).HostWrites
	eventually(t, "fio's writes", func() bool { return stat(t, s.Control).HostWrites >= n })
}

func (s *server) expectCleanScrub(t *testing.T) {
	t.Helper()
	if r := runJSON[result.Scrub](t, "flashemu", "ctl", s.Control, "scrub", "--check"); r.Checked != r.Stripes || r.Checked == 0 {
		t.Fatalf("scrub: %+v", r)
	}
}

func TestArrayFioVerifiesThroughFailureAndRebuild(t *testing.T) {
	for level := 5; level <= 6; level++ {
		t.Run(strconv.Itoa(level), func(t *testing.T) {
			image := arrayImage(t, level)
			s := serve(t, image)
			job := func(more ...string) []string {
				return append([]string{"--name=verify", "--ioengine=nbd", "--uri=" + s.URI, "--verify=crc32c", "--verify_state_save=0",
					"--verify_fatal=1", "--rw=randwrite", "--iodepth=16"}, more...)
			}
			resting := []string{"--offset=32m", "--size=48m", "--bsrange=512-256k"}
			run(t, "fio", job(resting...)...)

			// The second job ends only when it is told to, or finds a wrong block.
			stop := filepath.Join(shortDir(t), "stop")
			wait := inBackground(t, "sh", append([]string{"-c", `while [ ! -e "$0" ]; do fio "$@" || exit; done`, stop},
				job("--size=32m", "--bsrange=4k-128k", "--verify_backlog=64")...)...)
			for member := range level - 4 {
				s.awaitWrites(t, 100)
				s.ctl(t, "fail", member)
			}
			s.awaitWrites(t, 100)
			if got := stat(t, s.Control); got.State != result.Degraded || got.Members[0].State != result.Failed {
				t.Errorf("the array is %s and its member %s", got.State, got.Members[0].State)
			}
			for member := range level - 4 {
				s.ctl(t, "replace", member)
			}
			s.expectCleanScrub(t)
			if err := os.WriteFile(stop, nil, 0o666); err != nil {
				t.Fatal(err)
			}
			if err := wait(); err != nil {
				t.Fatal(err)
			}
			s.stop(t)

			// Now the data must come from the rebuilt members.
			s = serve(t, image, "--timing", "off")
			if got := stat(t, s.Control); got.State != result.Healthy || got.Array.DegradedReads == 0 {
				t.Errorf("after a restart the array is %s, with %+v", got.State, got.Array)
			}
			for member := range level - 4 {
				s.ctl(t, "fail", level-4+member)
			}
			run(t, "fio", job(append(resting, "--verify_only")...)...)
			s.ctl(t, "fail", 0)
			if o := try(t, "nbdcopy", s.URI, "null:"); o.status == 0 || !strings.Contains(o.stderr, "Input/output error") {
				t.Errorf("with too many members out, a copy gave %+v", o)
			}
		})
	}
}

// fillArray writes random bytes to the whole volume, and gives them.
func fillArray(t *testing.T, s *server) []byte {
	t.Helper()
	data := make([]byte, stat(t, s.Control).SizeBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	path := filepath.Join(shortDir(t), "data")
	if err := os.WriteFile(path, data, 0o666); err != nil {
		t.Fatal(err)
	}
	run(t, "nbdcopy", path, s.URI)
	return data
}

func TestArrayHasNoWriteHole(t *testing.T) {
	image := arrayImage(t, 5)
	s := serve(t, image, "--timing", "off")
	want := fillArray(t, s)
	s.stop(t)
	// fio writes its pattern to every other chunk. The rest must never change.
	const chunk = 64 << 10
	pattern := bytes.Repeat([]byte{0x5a}, 4096)
	for round := range 4 {
		s = serve(t, image)
		if round == 1 {
			s.ctl(t, "fail", 1)
		}
		wait := inBackground(t, "fio", "--name=w", "--ioengine=nbd", "--uri="+s.URI, "--rw=write:64k", "--bs=64k",
			"--buffer_pattern=0x5a", "--iodepth=32", "--time_based", "--runtime=300", "--thread")
		s.awaitWrites(t, 100)
		s.kill(t)
		_ = wait() // fio has lost its server.
	}
	s = serve(t, image, "--timing", "off")
	got := []byte(run(t, "nbdcopy", s.URI, "-"))
	for at := 0; at < len(want); at += len(pattern) {
		page := got[at:][:len(pattern)]
		if !bytes.Equal(page, want[at:][:len(pattern)]) && (at/chunk%2 == 1 || !bytes.Equal(page, pattern)) {
			t.Fatalf("the page at %d is neither old nor new", at)
		}
	}
	s.ctl(t, "replace", 1)
	s.expectCleanScrub(t)
}

func TestArrayDetectsAStaleMemberAndReadsAroundFaults(t *testing.T) {
	image := arrayImage(t, 6)
	contents := filepath.Join(image, "member2", "contents")
	run(t, "cp", contents, image+".old")
	s := serve(t, image, "--timing", "off")
	want := fillArray(t, s)
	s.kill(t)
	run(t, "cp", image+".old", contents)

	s = serve(t, image, "--timing", "off")
	s.ctl(t, "fault unreadable 0 1MiB --member 0")
	if run(t, "nbdcopy", s.URI, "-") != string(want) {
		t.Error("the contents differ")
	}
	got := stat(t, s.Control)
	if !strings.HasPrefix(got.Members[2].Member.Failure, "is stale") || got.Array.ReadErrors == 0 || !strings.Contains(s.log.String(), "member 2 is stale") {
		t.Errorf("the member is %+v, the array %+v, and the log\n%s", got.Members[2].Member, got.Array, &s.log)
	}
	if o := try(t, "flashemu", "ctl", s.Control, "replace", "2", "--profile", "sata", "--size", "20MiB"); o.status != 2 || !strings.Contains(o.stderr, "need") {
		t.Errorf("a drive that is too small gave %+v", o)
	}
	s.ctl(t, "replace 2 --profile sata")
	s.ctl(t, "fault clear --member 0")
	s.expectCleanScrub(t)
	s.stop(t)
	if got := stat(t, image); got.State != result.Healthy || got.Members[2].Profile != "sata" {
		t.Errorf("the array is %s, and its new member %s", got.State, got.Members[2].Profile)
	}
}
