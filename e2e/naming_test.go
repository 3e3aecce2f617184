package e2e

import (
	"path/filepath"
	"strings"
	"testing"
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
