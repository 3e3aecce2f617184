package e2e

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func wantRefusal(t *testing.T, want string, args ...string) {
	t.Helper()
	if o := try(t, "flashemu", args...); o.status == 0 || !strings.Contains(o.stderr, want) {
		t.Errorf("%q: want %q, got %+v", args, want, o)
	}
}

func TestACopySharesBlocksAndNotWrites(t *testing.T) {
	disk := t.TempDir() + "/xfs"
	run(t, "truncate", "-s", "300M", disk)
	run(t, "mkfs.xfs", "-q", "-m", "reflink=1", disk)
	dir := mountOn(t, disk, "-o", "loop")
	image, copied := dir+"/image", dir+"/copy"
	run(t, "flashemu", "create", image, "--size", "1GiB")
	s := serve(t, image, "--timing", "off")
	mustIO(t, s.URI, "write -P 1 512M 16M")
	wantRefusal(t, "in use by a running server", "copy", image, copied)
	wantRefusal(t, "in use by a running server", "export", image, dir+"/raw")
	s.kill(t) // The copy must recover as the image would.

	got := runJSON[map[string]any](t, "flashemu", "copy", image, copied)
	if got["copied_bytes"] != 0.0 || got["shared_bytes"].(float64) < 16<<20 {
		t.Errorf("copy says %v", got)
	}
	s = serve(t, copied, "--timing", "off")
	mustIO(t, s.URI, "read -P 1 512M 16M", "write -P 2 512M 1M")
	s.stop(t)
	run(t, "flashemu", "export", image, dir+"/raw")
	mustIO(t, dir+"/raw", "read -P 1 512M 16M")
}

func TestAFullDiskLeavesNoPartOfACopy(t *testing.T) {
	dir, small := t.TempDir(), mountOn(t, "tmpfs", "-t", "tmpfs", "-o", "size=2M")
	run(t, "truncate", "-s", "128M", dir+"/raw")
	mustIO(t, dir+"/raw", "write -P 1 0 4M")
	run(t, "flashemu", "import", dir+"/raw", dir+"/image")
	wantRefusal(t, "no space left", "copy", dir+"/image", small+"/new")
	wantRefusal(t, "no space left", "export", dir+"/image", small+"/new")
	wantRefusal(t, "no space left", "import", dir+"/raw", small+"/new")
	if left, _ := os.ReadDir(small); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestImportOfABlockDevice(t *testing.T) {
	dir := t.TempDir()
	run(t, "mkfs.ext4", "-q", dir+"/ext4", "64M")
	dev := strings.TrimSpace(run(t, "losetup", "--find", "--show", dir+"/ext4"))
	t.Cleanup(func() { try(t, "losetup", "--detach", dev) })
	mount := mountOn(t, dev)
	wantRefusal(t, "unmount it first", "import", dev, dir+"/image")
	run(t, "umount", mount)
	run(t, "flashemu", "import", dev, dir+"/image", "--profile", "sata")
	run(t, "flashemu", "export", dir+"/image", dir+"/raw")
	run(t, "cmp", dev, dir+"/raw")
}

// Export leaves the image alone, though the array rebuilds as it is read.
func TestExportOfAnArrayInMidRebuild(t *testing.T) {
	image, raw := arrayImage(t, 5), t.TempDir()+"/raw"
	s := serve(t, image, "--timing", "off")
	want := fillArray(t, s)
	s.stop(t)
	s = serve(t, image, "--slowdown", "10000")
	run(t, "flashemu", "ctl", s.Control, "fail", "1")
	run(t, "flashemu", "ctl", s.Control, "replace", "1", "--no-wait")
	s.kill(t)

	digest := func() string { return run(t, "sh", "-c", `find "$0" -type f | sort | xargs cksum`, image) }
	before := digest()
	if o := try(t, "flashemu", "export", image, raw); o.status != 0 || !strings.Contains(o.stderr, "member 1") {
		t.Fatalf("want a warning of the rebuild, got %+v", o)
	}
	if got, err := os.ReadFile(raw); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the export differs from what was written: %v", err)
	}
	if digest() != before {
		t.Error("export changed the image")
	}
}

func TestExportPutsAnElasticVolumeInOrder(t *testing.T) {
	dir := t.TempDir()
	image := variantImage(t, dir)
	s := attached(t, image, "--timing", "off")
	run(t, "mkfs.ext4", "-q", s.Device)
	mount := mountOn(t, s.Device)
	run(t, "dd", "if=/dev/urandom", "of="+mount+"/file", "bs=1M", "count=30", "conv=fsync")
	run(t, "flashemu", "manage", s.Control, "--way", "remap", "--size", "80MiB")
	run(t, "umount", mount)
	run(t, "nbdcopy", s.URI, dir+"/served")
	s.stop(t)
	run(t, "flashemu", "copy", image, dir+"/copy", "--set", "timing.erase=1ms")
	run(t, "flashemu", "export", dir+"/copy", dir+"/raw")
	run(t, "cmp", dir+"/served", dir+"/raw")
}
