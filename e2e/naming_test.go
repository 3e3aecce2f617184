package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// An image's folder lies on the host's disk, whose counters are not the drive's.
func TestAnImageStandsForItsServer(t *testing.T) {
	img := filepath.Join(t.TempDir(), "d.img")
	run(t, "flashemu", "create", img, "--size=64M")
	refused := func() {
		t.Helper()
		gaugeEnds(t, 2, "not being served", "watch", img, "--count=1")
		if o := try(t, "flashemu", "ctl", img, "fault"); o.status != 2 || !strings.Contains(o.stderr, "not being served") {
			t.Errorf("%+v", o)
		}
	}
	refused()

	s := serve(t, img)
	if out := run(t, "flashgauge", "watch", img, "--interval=10ms", "--runtime=0.01"); !strings.Contains(out, "the emulator at "+s.Control) {
		t.Errorf("watch printed %s", out)
	}
	run(t, "flashemu", "ctl", img, "fault", "slow", "3x")
	run(t, "flashemu", "ctl", img, "fault", "retention", "30d")
	if out := run(t, "flashemu", "ctl", s.Control, "fault"); !strings.Contains(out, "slow 3\n") {
		t.Errorf("the faults are %s", out)
	}

	s.kill(t) // That leaves the link and the socket behind.
	refused()
}

func TestAKilledServersLinkLeadsToNoOtherDrive(t *testing.T) {
	img := filepath.Join(t.TempDir(), "a.img")
	run(t, "flashemu", "create", img, "--size=64M")
	killed := serve(t, img)
	killed.kill(t)
	other := serve(t, "--size=64M", "--control", killed.Control)
	// Something that is no server has the image, as age or sim would.
	folder, err := os.Open(img)
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	for _, how := range []int{unix.LOCK_SH, unix.LOCK_EX} {
		if err := unix.Flock(int(folder.Fd()), how); err != nil {
			t.Fatal(err)
		}
		for _, command := range [][]string{
			{"flashemu", "ctl", img, "shrink", "32MiB"}, {"flashemu", "ctl", img + "/control", "shrink", "32MiB"},
			{"flashemu", "stat", img + "/control"}, {"flashemu", "stat", img, "--watch"}, {"flashemu", "manage", img},
			{"flashemu", "age", img, "--until=cycles=1"}, {"flashemu", "age", img + "/control", "--until=cycles=1"},
			{"flashgauge", "watch", img, "--count=1"},
		} {
			o := try(t, command[0], command[1:]...)
			if !strings.Contains(o.stderr, "not being served") && !strings.Contains(o.stderr, "in use by another flashemu") || o.status == 0 {
				t.Errorf("%v: %+v", command, o)
			}
		}
	}
	if got := stat(t, other.Control); got.SizeBytes != 64<<20 || got.HostWrites != 0 {
		t.Errorf("the other drive has changed: %+v", got)
	}
}

func TestAnExportLeadsToNoOtherDrive(t *testing.T) {
	s := serve(t, "--size=64M")
	run(t, "rm", s.Control)
	twin := serve(t, "--size=64M", "--control", s.Control)
	gaugeEnds(t, 2, "offers no counters", "watch", s.URI, "--count=1")
	gaugeEnds(t, 2, "belongs to another drive", "measure", s.URI, "--control", twin.Control)
}

func TestADeviceLeadsToNoOtherDrive(t *testing.T) {
	former := attached(t, shortLived("64MiB")...)
	run(t, "losetup", "--detach", former.Device)
	s := attached(t, append(shortLived("64MiB"), "--device", former.Device)...)
	run(t, "mkfs.ext4", "-q", s.Device)
	mountOn(t, s.Device)
	manageFails(t, former, "no longer attached", "--size", "48MiB")
	gaugeEnds(t, 2, "belongs to another drive", "measure", s.Device, "--control", former.Control)
}

func TestAnImageStaysItsUsersAfterRootServesIt(t *testing.T) {
	const nobody = 65534
	dir := t.TempDir()
	img := filepath.Join(dir, "a.img")
	putFile(t, dir+"/a.toml", []byte("[[member]]\nsize = \"24MiB\"\ncount = 3\n"))
	run(t, "flashemu", "create", img, "--array", dir+"/a.toml")
	run(t, "chown", "-R", fmt.Sprint(nobody, ":", nobody), img)
	s := serve(t, img, "--timing=off")
	run(t, "flashemu", "ctl", img, "fail", "1")
	run(t, "flashemu", "ctl", img, "replace", "1")
	s.stop(t)
	if roots := run(t, "find", img, "!", "-uid", fmt.Sprint(nobody)); roots != "" {
		t.Errorf("these belong to root:\n%s", roots)
	}
}
