package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"flashemu/internal/result"
)

// qemuIO runs commands, which fail if a read does not find its pattern.
func qemuIO(t *testing.T, target string, commands ...string) outcome {
	t.Helper()
	args := []string{"-f", "raw", "-d", "unmap", target}
	for _, c := range commands {
		args = append(args, "-c", c)
	}
	return try(t, "qemu-io", args...)
}

func mustIO(t *testing.T, target string, commands ...string) {
	t.Helper()
	if o := qemuIO(t, target, commands...); o.status != 0 {
		t.Fatalf("%q: %s%s", commands, o.stdout, o.stderr)
	}
}

func ctlRefuses(t *testing.T, s *server, status int, want string, words ...string) {
	t.Helper()
	ends(t, status, want, "flashemu", append([]string{"ctl", s.Control}, words...)...)
}

func variantImage(t *testing.T, dir string, set ...string) string {
	t.Helper()
	image := filepath.Join(dir, "drive")
	run(t, "flashemu", append([]string{"create", image, "--size", "128MiB", "--set", "ftl.capacity=variant"}, set...)...)
	return image
}

func TestRemapAndShrinkOnAnAttachedDrive(t *testing.T) {
	image := variantImage(t, t.TempDir(), "--precondition", "fill")
	s := attached(t, image)
	mustIO(t, s.URI, "write -P 1 0 8M", "write -P 2 120M 4M")
	before := stat(t, s.Control)
	ctlRefuses(t, s, 2, "mapped data lies at byte 125829120", "shrink", "96MiB")
	ctlRefuses(t, s, 2, "cannot grow", "shrink", "1GiB")
	ctlRefuses(t, s, 2, "overlap", "remap", "0", "4k", "8k")
	ctlRefuses(t, s, 2, "not aligned", "remap", "512", "120MiB", "4k")
	ctlRefuses(t, s, 2, "outside", "remap", "0", "127MiB", "2MiB")
	mustIO(t, s.URI, "read -P 1 0 8M", "read -P 2 120M 4M")

	cached, err := os.Open(s.Device) // While it is open, the kernel keeps its page cache.
	if err != nil {
		t.Fatal(err)
	}
	defer cached.Close()
	firstByte := func() byte {
		var b [1]byte
		if _, err := cached.ReadAt(b[:], 0); err != nil {
			t.Fatal(err)
		}
		return b[0]
	}
	old := firstByte()
	s.ctl(t, "remap", 0, "120MiB", "8MiB")
	if now := firstByte(); old != 1 || now != 2 {
		t.Errorf("the block device reads %d before the remap and %d after", old, now)
	}
	cached.Close()
	mustIO(t, s.URI, "read -P 2 0 4M", "read -P 0 4M 124M")
	s.ctl(t, "shrink", "96MiB")
	if after := stat(t, s.Control); after.FlashBytesWritten != before.FlashBytesWritten || after.RemappedBytes != 8<<20 || after.SizeBytes != 96<<20 {
		t.Errorf("%+v", after)
	}
	if kernel, nbd := run(t, "blockdev", "--getsize64", s.Device), run(t, "nbdinfo", "--size", s.URI); kernel != "100663296\n" || nbd != kernel {
		t.Errorf("the kernel sees %q, and a new client %q", kernel, nbd)
	}

	s.ctl(t, "retire", "rber", "4%")
	s.ctl(t, "retire", "retries", 3)
	s.ctl(t, "report", "failed")
	s.kill(t)
	after := stat(t, image)
	if v := after.Variant; after.SizeBytes != 96<<20 || after.State != result.Degraded || v.Retirement() != "above 4% RBER or 3 read retries" || v.InUseBytes != 4<<20 {
		t.Errorf("after kill -9: %+v, %+v", after, v)
	}
	s = serve(t, image)
	if s.ctl(t, "report", "ok"); stat(t, s.Control).State != result.Healthy {
		t.Error("a report of success left the drive degraded")
	}
}

// killInRemap kills the server once a record of the remap appears or, if it misses
// that, just after the remap. Either way the remap must have happened whole.
func killInRemap(t *testing.T, s *server, record string, args ...string) {
	t.Helper()
	ended := make(chan struct{})
	wait := inBackground(t, "flashemu", append([]string{"ctl", s.Control, "remap"}, args...)...)
	go func() {
		_ = wait() // It fails if the kill comes first.
		close(ended)
	}()
	for caught := false; !caught; {
		select {
		case <-ended:
			caught = true
		case <-time.After(100 * time.Microsecond):
			caught = syscall.Access(record, 0) == nil
		}
	}
	s.kill(t)
}

func TestKillInTheMiddleOfARemap(t *testing.T) {
	image := variantImage(t, t.TempDir())
	s := serve(t, image, "--timing", "off")
	mustIO(t, s.URI, "write -P 1 0 32M", "write -P 2 64M 16M")
	for i, record := range []string{"remap", "remap.copied"} {
		dst, src := 64*i, 64-64*i
		killInRemap(t, s, filepath.Join(image, record), fmt.Sprint(dst, "M"), fmt.Sprint(src, "M"), "32M")
		if got := stat(t, image).Variant.InUseBytes; got != 16<<20 {
			t.Errorf("a reader finds %d bytes in use", got)
		}
		s = serve(t, image, "--timing", "off")
		mustIO(t, s.URI, fmt.Sprintf("read -P 2 %dM 16M", dst), fmt.Sprintf("read -P 0 %dM 48M", dst+16), fmt.Sprintf("read -P 0 %dM 64M", src))
	}
}

func TestRemapOnAFullHostDisk(t *testing.T) {
	dir := tmpfsOf(t, "24m")
	image := variantImage(t, dir)
	s := serve(t, image, "--timing", "off")
	mustIO(t, s.URI, "write -P 1 0 1M", "write -P 2 64M 8M", "write -P 2 73M 8M")
	ctlRefuses(t, s, 1, "nothing was remapped: no space", "remap", "0", "64MiB", "32MiB")
	mustIO(t, s.URI, "read -P 1 0 1M", "read -P 0 1M 63M", "read -P 2 64M 8M", "read -P 2 73M 8M")

	// One that has begun needs no more room, even after a crash.
	killInRemap(t, s, filepath.Join(image, "remap"), "0", "64M", "4M")
	if err := os.WriteFile(filepath.Join(dir, "ballast"), make([]byte, 24<<20), 0o666); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	s = serve(t, image, "--timing", "off")
	mustIO(t, s.URI, "read -P 2 0 4M", "read -P 0 64M 4M")
}

func TestAWornVariantDriveAnswersENOSPC(t *testing.T) {
	s := serve(t, variantImage(t, t.TempDir(), "--set", "wear.endurance=20"), "--timing", "off")
	mustIO(t, s.URI, "write -P 1 64M 64M")
	aged := runJSON[result.Stat](t, "flashemu", "age", s.Control, "--until", "worn-out")
	if aged.CapacityBytes < 64<<20 || aged.CapacityBytes > 80<<20 || aged.State != result.Healthy {
		t.Fatalf("%+v", aged)
	}
	if o := qemuIO(t, s.URI, "write -P 2 0 32M"); !strings.Contains(o.stdout+o.stderr, "No space left") {
		t.Errorf("a write that cannot fit: %+v", o)
	}
	mustIO(t, s.URI, "read -P 1 64M 64M", "discard 0 120M", "write -P 3 0 4M", "read -P 3 0 4M", "read -P 1 120M 8M")
}
