package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestWornOutStacksAreReadOnlyToNewClients(t *testing.T) {
	array := filepath.Join(t.TempDir(), "array.toml")
	if err := os.WriteFile(array, []byte("[[member]]\nsize = \"24MiB\"\ncount = 3\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		drive    []string
		readOnly bool
	}{
		"drive":   {[]string{"--size=64MiB"}, true},
		"memory":  {[]string{"--size=64MiB", "--set=memory.cache_size=1MiB"}, true},
		"array":   {[]string{"--array", array}, true},
		"variant": {shortLived("64MiB"), false}, // A trim revives it.
	} {
		t.Run(name, func(t *testing.T) {
			image := filepath.Join(t.TempDir(), "drive")
			run(t, "flashemu", append([]string{"create", image}, c.drive...)...)
			s := serve(t, image, "--record", filepath.Join(t.TempDir(), "log"))
			flagged := func() bool { return try(t, "nbdinfo", "--is", "read-only", s.URI).status == 0 }
			if flagged() {
				t.Error("it is read-only when new")
			}
			if run(t, "flashemu", "age", s.Control, "--until=worn-out"); flagged() != c.readOnly {
				t.Errorf("worn out, its read-only flag is %v", !c.readOnly)
			}
			s.stop(t)
			s = attached(t, image)
			if got := strings.TrimSpace(run(t, "blockdev", "--getro", s.Device)); (got == "1") != c.readOnly || !readsFirstBlock(t, s.Device) {
				t.Errorf("blockdev --getro gives %s, or the device cannot be read", got)
			}
			s.stop(t)
		})
	}
}

func TestWornOutMemoryFlushesAndRollsBack(t *testing.T) {
	s := serve(t, "--size=64MiB", "--set=memory.cache_size=8MiB", "--timing=off")
	c, l := connect(t, s), newLedger(0, 1<<20, seeded())
	token := strings.TrimSpace(run(t, "flashemu", "ctl", s.Control, "checkpoint"))
	wantNil(t, writeUntil(c, l, 0))
	run(t, "flashemu", "age", s.Control, "--until=worn-out")
	wantNil(t, c.exchange([]nbdRequest{{command: nbdFlush}}, nil))
	if err := c.exchange([]nbdRequest{{command: nbdTrim, length: 4096}}, nil); !errors.Is(err, nbdError(syscall.EPERM)) {
		t.Errorf("a trim gives %v", err)
	}
	wantNil(t, l.verify(c))
	run(t, "flashemu", "ctl", s.Control, "rollback", token)
	wantNil(t, newLedger(0, 1<<20, nil).verify(c))
}
