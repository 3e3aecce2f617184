package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// loopOn stacks a loop device on a file or device until the test ends.
func loopOn(t *testing.T, path string) string {
	t.Helper()
	dev := strings.TrimSpace(run(t, "losetup", "--find", "--show", path))
	t.Cleanup(func() { try(t, "losetup", "--detach", dev) })
	return dev
}

func cover(t *testing.T, dir string) {
	t.Helper()
	run(t, "mount", "-t", "tmpfs", "cover", dir)
	t.Cleanup(func() { run(t, "umount", dir) }) // It fails if the checkpoint took the cover off.
}

// inNamespace runs a script in a mount namespace that lasts until the test ends.
func inNamespace(t *testing.T, script string, args ...string) {
	t.Helper()
	cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", script + "; echo; exec cat"}, args...)...)
	stdin, _ := cmd.StdinPipe() // These fail only after Start.
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { stdin.Close(); _ = cmd.Wait() })
	if _, err := stdout.Read(make([]byte, 1)); err != nil {
		t.Fatalf("%s failed", script)
	}
}

func TestCheckpointSyncsHiddenAndStackedFileSystems(t *testing.T) {
	s := attached(t, "--size", "64MiB", "--set", "memory.cache_size=4MiB", "--timing", "off")
	format := func(t *testing.T, dev string) string { run(t, "mkfs.ext4", "-qF", dev); return dev }
	note := func(t *testing.T, dir string) { run(t, "sh", "-c", `echo cached >"$0/note"`, dir) }
	nested := func(t *testing.T, dir string) string {
		run(t, "truncate", "--size=16M", dir+"/inner")
		return format(t, loopOn(t, dir+"/inner"))
	}
	// Each case leaves a note that nothing has synced.
	for name, setUp := range map[string]func(t *testing.T){
		"covered": func(t *testing.T) {
			dir := mountOn(t, s.Device)
			note(t, dir)
			cover(t, dir)
			cover(t, filepath.Dir(dir))
		},
		"covered in another namespace": func(t *testing.T) {
			inNamespace(t, `mount "$0" "$1"; echo cached >"$1/note"; mount -t tmpfs cover "$1"`, s.Device, shortDir(t))
		},
		"lazily unmounted": func(t *testing.T) {
			dir := mountOn(t, s.Device)
			note(t, dir)
			holder, err := os.Open(dir)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { holder.Close() })
			run(t, "umount", "--lazy", dir)
		},
		"on two loop devices": func(t *testing.T) { note(t, mountOn(t, loopOn(t, loopOn(t, s.Device)))) },
		"in a covered file": func(t *testing.T) {
			dir := mountOn(t, s.Device)
			note(t, mountOn(t, nested(t, dir)))
			cover(t, dir)
		},
	} {
		format(t, s.Device)
		var token string
		if !t.Run(name, func(t *testing.T) { setUp(t); token = s.checkpoint(t) }) {
			return
		}
		t.Run(name+", rolled back", func(t *testing.T) {
			eventually(t, "the rollback", func() bool { return try(t, "flashemu", "ctl", s.Control, "rollback", token).status == 0 })
			dir := mountOn(t, s.Device)
			if _, err := os.Stat(dir + "/inner"); err == nil {
				dir = mountOn(t, loopOn(t, dir+"/inner"))
			}
			if got, err := os.ReadFile(dir + "/note"); string(got) != "cached\n" {
				t.Errorf("the note is %q (%v)", got, err)
			}
		})
	}

	t.Run("no token if a covered one cannot be synced", func(t *testing.T) {
		dir := mountOn(t, format(t, s.Device))
		note(t, dir)
		f, err := os.Open(dir)
		if err != nil {
			t.Fatal(err)
		}
		const shutdown, noLogFlush = 0x8004587d, 2 // From linux/ext4.h.
		err = unix.IoctlSetPointerInt(int(f.Fd()), shutdown, noLogFlush)
		if f.Close(); err != nil {
			t.Fatal(err)
		}
		cover(t, dir)
		s.refuses(t, "writing back the cache", "checkpoint")
	})
}
