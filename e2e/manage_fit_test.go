package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
	"flashemu/internal/serve/manage"
)

// wornVariant attaches a drive that has lost a fifth of its capacity, and loses no more.
func wornVariant(t *testing.T, size, unit int64) *server {
	t.Helper()
	image := filepath.Join(t.TempDir(), "drive.img")
	run(t, "flashemu", "create", image, "--size", fmt.Sprint(size), "--set", "ftl.capacity=variant", "--set", "wear.endurance=3",
		"--set", "geometry.channels=1", "--set", "geometry.dies_per_channel=1", "--set", "geometry.planes_per_die=1",
		"--set", fmt.Sprint("geometry.page_size=", max(unit, 4096)), "--set", fmt.Sprint("ftl.mapping_unit=", unit))
	run(t, "flashemu", "age", image, "--until", "drive-writes=1.6", "--footprint", "5%", "--bs", fmt.Sprint(max(unit, 4096)))
	run(t, "flashemu", "copy", image, image+"2", "--set", "wear.endurance=1000")
	s := attached(t, image+"2", "--timing", "off")
	if next := stat(t, s.Control).Variant.NextCapacityBytes; next < size*76/100 || next > size*83/100 {
		t.Fatalf("aging has left a capacity of %d of %d bytes", next, size)
	}
	run(t, "blkdiscard", "--force", s.Device)
	return s
}

func partition(t *testing.T, s *server, number int, start, size int64) string {
	t.Helper()
	run(t, "addpart", s.Device, fmt.Sprint(number), fmt.Sprint(start/512), fmt.Sprint(size/512))
	return fmt.Sprint(s.Device, "p", number)
}

func manageOnce(t *testing.T, s *server, args ...string) manage.Step {
	t.Helper()
	return runJSON[manage.Step](t, "flashemu", append([]string{"manage", s.Control, "--once"}, args...)...)
}

func manageFails(t *testing.T, s *server, text string, args ...string) {
	t.Helper()
	if o := try(t, "flashemu", append([]string{"manage", s.Control, "--once"}, args...)...); o.status == 0 || !strings.Contains(o.stderr, text) {
		t.Fatalf("manage %v gave %+v; want %q", args, o, text)
	}
}

// checkFits fills the file system of a successful step. The drive must take it all.
func checkFits(t *testing.T, s *server, step manage.Step) {
	t.Helper()
	noErrors := watchForErrors(t, step.Mount)
	fillUp(t, step.Mount)
	noErrors()
	if inUse, most := stat(t, s.Control).Variant.InUseBytes, step.LimitBytes+step.OtherBytes; inUse > most || most > step.CapacityBytes {
		t.Errorf("%d bytes are in use after %+v", inUse, step)
	}
}

// A comb is a file over nearly all of a file system, with a hole after each tooth. It
// is not written until later, so that the drive has room meanwhile.
type comb struct {
	*os.File
	tooth, length int64
}

func newComb(t *testing.T, dir string, tooth int64) *comb {
	t.Helper()
	f, err := os.Create(filepath.Join(dir, "comb"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	c := &comb{f, tooth, (availableIn(t, dir) - 2*units.MiB) / units.MiB * units.MiB}
	err = unix.Fallocate(int(f.Fd()), 0, 0, c.length)
	for at := tooth; at < c.length && err == nil; at += 2 * tooth {
		err = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, tooth)
	}
	if err = errors.Join(err, unix.Syncfs(int(f.Fd()))); err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *comb) halve(t *testing.T) {
	t.Helper()
	c.length /= 2
	if err := errors.Join(c.Truncate(c.length), unix.Syncfs(int(c.Fd()))); err != nil {
		t.Fatal(err)
	}
}

func (c *comb) write(t *testing.T) {
	t.Helper()
	var err error
	tooth := bytes.Repeat([]byte{2}, int(c.tooth))
	for at := int64(0); at < c.length && err == nil; at += 2 * c.tooth {
		_, err = c.WriteAt(tooth, at)
	}
	if err = errors.Join(err, c.Sync(), c.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestManageCountsOnlyWholeMappingUnits(t *testing.T) {
	for _, c := range []struct {
		mkfs, way         string
		size, unit, tooth int64
		// start is that of a partition, or 0 for none.
		start int64
	}{
		{"ext4 -b 1024", manage.Reserve, 32 * units.MiB, 4096, 2048, 0},
		{"ext4 -b 1024", manage.Reserve, 32 * units.MiB, 512, 4096, 0},
		{"ext4 -b 2048", manage.Remap, 64 * units.MiB, 16384, 8192, 0},
		{"ext4 -b 4096", manage.Reserve, 64 * units.MiB, 16384, 8192, 0},
		{"ext4 -b 4096", manage.Reserve, 32 * units.MiB, 4096, 4096, 63 * 512}, // No block is a whole unit.
		{"xfs -b size=4096", manage.Remap, 304 * units.MiB, 65536, 32768, units.MiB},
	} {
		t.Run(fmt.Sprintf("%s, %s, unit %d, start %d", c.mkfs, c.way, c.unit, c.start), func(t *testing.T) {
			s := wornVariant(t, c.size, c.unit)
			dev, words := s.Device, strings.Fields(c.mkfs)
			if c.start > 0 {
				dev = partition(t, s, 1, c.start, c.size-units.MiB)
			}
			run(t, "mkfs."+words[0], append(words[1:], "-q", dev)...)
			dir := mountOn(t, dev)
			comb := newComb(t, dir, c.tooth)
			if fragmented := c.tooth < 2*c.unit; fragmented {
				available := availableIn(t, dir)
				manageFails(t, s, "whole mapping units", "--way", c.way, "--size", fmt.Sprint(c.size*3/4))
				run(t, "sync", "--file-system", dir)
				if _, err := os.Lstat(filepath.Join(dir, manage.BalloonName)); err == nil || stat(t, s.Control).Volume != nil {
					t.Error("a refusal left a balloon or a volume")
				}
				eventually(t, "the free space to return", func() bool { return availableIn(t, dir) >= available })
				manageFails(t, s, "free no flash", "--way", c.way)
				comb.halve(t)
			}
			step := manageOnce(t, s, "--way", c.way)
			if step.FragmentBytes >= units.MiB || step.LimitBytes < step.NextCapacityBytes*9/10 {
				t.Errorf("the balloon is too large: %+v", step)
			}
			comb.write(t)
			checkFits(t, s, step)
			run(t, "umount", dir)
			if words[0] == "xfs" {
				run(t, "xfs_repair", "-n", dev)
			} else {
				run(t, "fsck.ext4", "-fn", dev)
			}
		})
	}
}

// putData writes so many MiB to a device, and gives a function that checks them.
func putData(t *testing.T, dev string, at, length int64) (check func()) {
	t.Helper()
	run(t, "sh", "-c", fmt.Sprintf(`yes | dd of="$0" bs=1M iflag=fullblock oflag=direct seek=%d count=%d`, at, length), dev)
	return func() {
		t.Helper()
		if got := run(t, "dd", "if="+dev, "bs=1M", "iflag=direct", fmt.Sprint("skip=", at), fmt.Sprint("count=", length)); got != strings.Repeat("y\n", int(length<<19)) {
			t.Errorf("the data at %d MiB of %s has changed", at, dev)
		}
	}
}

func TestManageFitsAFileSystemSmallerThanItsDrive(t *testing.T) {
	s := wornVariant(t, 64*units.MiB, 4096)
	run(t, "mkfs.ext4", "-q", s.Device, "36M")
	dir := mountOn(t, s.Device)
	if step := manageOnce(t, s); step.LimitBytes != 36*units.MiB || step.BalloonBytes != 0 || step.OtherBytes != 0 {
		t.Errorf("a file system that fits: %+v", step)
	}
	run(t, "umount", dir)
	kept := putData(t, s.Device, 40, 24)
	dir = mountOn(t, s.Device)
	manageFails(t, s, "more than the flash can hold", "--size", "35MiB")
	step := manageOnce(t, s, "--way", "remap")
	if step.OtherBytes != 24*units.MiB || step.BalloonBytes == 0 {
		t.Errorf("with data past its end: %+v", step)
	}
	// The drive beneath needs no slots for the segments that lie outside and are empty.
	run(t, "flashemu", "ctl", s.Control, "shrink", fmt.Sprint(step.DriveBytes-4*units.MiB))
	if again := manageOnce(t, s); again.ShrunkBytes != 0 || again.OtherBytes != step.OtherBytes {
		t.Errorf("on a smaller drive: %+v", again)
	}
	checkFits(t, s, step)
	run(t, "umount", dir)
	kept()
}

func TestManageLeavesRoomForOtherPartitions(t *testing.T) {
	s := wornVariant(t, 64*units.MiB, 16384)
	first, second := partition(t, s, 1, units.MiB, 16*units.MiB), partition(t, s, 2, 17*units.MiB, 47*units.MiB)
	run(t, "mkfs.ext4", "-q", first)
	run(t, "mkfs.ext4", "-q", second)
	neighbour, dir := mountOn(t, first), mountOn(t, second)
	manageFails(t, s, "name the mount point")
	fillUp(t, neighbour)
	sum := run(t, "cksum", neighbour+"/filler")
	step := manageOnce(t, s, dir)
	if step.OtherBytes != 16*units.MiB || step.ShrunkBytes == 0 {
		t.Errorf("%+v", step)
	}
	checkFits(t, s, step)
	run(t, "umount", neighbour)
	run(t, "mount", first, neighbour)
	if run(t, "cksum", neighbour+"/filler") != sum {
		t.Error("the other partition has changed")
	}
}

func TestBtrfsShrinksWithoutCuttingOffOtherData(t *testing.T) {
	for _, partitioned := range []bool{false, true} {
		t.Run(fmt.Sprint("partitioned ", partitioned), func(t *testing.T) {
			s := wornVariant(t, 384*units.MiB, 65536)
			dev := s.Device
			if partitioned {
				dev = partition(t, s, 1, units.MiB, 360*units.MiB)
			}
			run(t, "mkfs.btrfs", "-q", "--byte-count", "352M", dev)
			kept := putData(t, s.Device, 380, 4)
			dir := mountOn(t, dev)
			step := manageOnce(t, s)
			if step.OtherBytes != 4*units.MiB || step.ShrunkBytes != 352*units.MiB-step.LimitBytes || step.DriveBytes != 384*units.MiB {
				t.Errorf("%+v", step)
			}
			if kept(); partitioned {
				checkFits(t, s, step)
				return
			}

			// A manager was killed between its resize and its trim.
			run(t, "umount", dir)
			run(t, "blkdiscard", "--force", "--offset", "380M", dev)
			putData(t, dev, 340, 12)
			dir = mountOn(t, dev)
			if err := unix.Setxattr(dir, "trusted.flashemu.resizing", fmt.Append(nil, 352*units.MiB), 0); err != nil {
				t.Fatal(err)
			}
			if again := manageOnce(t, s); again.OtherBytes != 0 || again.DriveBytes != again.LimitBytes {
				t.Errorf("after a pass that was cut short: %+v", again)
			}
		})
	}
}
