package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/result"
)

// awaitHeld waits until a server that has been idle has a request in flight.
func (s *server) awaitHeld(t *testing.T) {
	t.Helper()
	eventually(t, "a held request", func() bool { return stat(t, s.Control).Serving.BusySeconds > 0 })
}

func TestClientsMeetFaultsWithTimingOff(t *testing.T) {
	s := serve(t, "--size=64MiB", "--timing=off")
	s.ctl(t, "fault write-error 7MiB 4k")
	s.ctl(t, "fault corrupt 32MiB 512")
	// So long a write would reach the drive in pieces.
	if o := qemuIO(t, s.URI, "write -P 1 0 8M"); !strings.Contains(o.stdout, "Input/output error") {
		t.Errorf("the write gives %+v", o)
	}
	path := filepath.Join(t.TempDir(), "copy")
	run(t, "nbdcopy", s.URI, path)
	copied, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if bytes.Count(copied, []byte{0}) != 64<<20-512 || bytes.Contains(copied[32<<20:][:512], []byte{0}) {
		t.Error("the copy has other bytes wrong than the corrupt ones")
	}
	if o := try(t, "flashemu", "ctl", s.Control, "fault", "delay", "1%", "1s"); o.status != 0 || !strings.Contains(o.stderr, "--timing off") {
		t.Errorf("a delay that will not show gives %+v", o)
	}

	// The model's clock would run through this at once.
	file := filepath.Join(t.TempDir(), "dying.faults")
	if err := os.WriteFile(file, []byte("10ms dead\n1h clear\n"), 0o666); err != nil {
		t.Fatal(err)
	}
	s.ctl(t, "fault scenario", file)
	eventually(t, "the first step", func() bool { return strings.Contains(run(t, "flashemu", "ctl", s.Control, "fault"), "1 of 2 steps") })
	if o := try(t, "nbdsh", "-u", s.URI, "-c", "h.flush()"); !strings.Contains(o.stderr, "Input/output error") {
		t.Errorf("a dead drive's flush gives %+v", o)
	}
	if got := run(t, "flashemu", "ctl", s.Control, "fault", "clear"); got != "no faults\n" {
		t.Errorf("clear leaves %q", got)
	}
}

func TestAHangOverVhostUserEndsWhenCleared(t *testing.T) {
	socket := shortDir(t) + "/vhost"
	s := serve(t, "--size=64MiB", "--precondition=fill", "--vhost-user", socket)
	s.ctl(t, "fault hang")
	measured := inBackground(t, "flashgauge", "measure", "vhost-user:"+socket, "--iodepth=4", "--ios=100", "--warmup=0")
	if s.awaitHeld(t); stat(t, s.Control).Serving.Replies > 0 {
		t.Error("a request passed the hang")
	}
	s.ctl(t, "fault clear hang")
	if err := measured(); err != nil {
		t.Error(err)
	}
}

func TestAnInterruptDuringAHangSavesTheHeldWrite(t *testing.T) {
	image, file := arrayImage(t, 5), filepath.Join(t.TempDir(), "hung.faults")
	if err := os.WriteFile(file, []byte("0s hang --member 1\n0s stall 1h 2h\n1h dead\n"), 0o666); err != nil {
		t.Fatal(err)
	}
	s := serve(t, image, "--scenario", file)
	written := inBackground(t, "nbdsh", "-u", s.URI, "-c", "h.pwrite(b'\\7' * (1 << 20), 0)")
	s.awaitHeld(t)
	s.stop(t)
	if err := written(); err != nil || strings.Contains(s.log.String(), "dropped") {
		t.Errorf("%v\n%s", err, &s.log)
	}
	s = serve(t, image, "--timing=off")
	mustIO(t, s.URI, "read -P 7 0 1M")
	if s.expectCleanScrub(t); stat(t, s.Control).State != result.Healthy {
		t.Error("the array is not healthy")
	}
}

func TestAnInterruptDuringAHangDetachesCleanly(t *testing.T) {
	s := attached(t, "--size=64MiB")
	s.ctl(t, "fault hang")
	written := stuckWrite(t, s)
	s.stop(t)
	if err := written(); err != nil || s.hasDevice() || strings.Contains(s.log.String(), "forcing") {
		t.Errorf("the write gave %v, and the log is\n%s", err, &s.log)
	}
}
