package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/result"
)

// The first thing that a new user does.
func TestServePrintsAFioLineThatWorks(t *testing.T) {
	t.Setenv("XDG_RUNTIME_DIR", shortDir(t))
	cmd := exec.CommandContext(t.Context(), "flashemu", "serve")
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	var commands []string
	for lines := bufio.NewScanner(stdout); len(commands) < 2 && lines.Scan(); {
		if line := strings.TrimSpace(lines.Text()); strings.HasPrefix(line, "fio ") || strings.HasPrefix(line, "flashemu ") {
			commands = append(commands, line)
		}
	}
	if len(commands) != 2 {
		t.Fatalf("serve printed %q", commands)
	}
	run(t, "sh", "-c", commands[0]+" --runtime=1")
	var s result.Stat
	if err := json.Unmarshal([]byte(run(t, "sh", "-c", commands[1]+" --json")), &s); err != nil {
		t.Fatal(err)
	}
	if s.SizeBytes != 120<<30 || s.HostBytesRead == 0 || s.UnwrittenBytesRead != 0 || s.Lateness == nil {
		t.Errorf("%+v", s)
	}
}

// modelledSince is the mean latency in µs, on the drive's clock, that the model has
// given the reads and writes since before.
func modelledSince(t *testing.T, s *server, before result.Stat) float64 {
	t.Helper()
	a, b := stat(t, s.Control).Serving, before.Serving
	ios := a.Read.IOs + a.Write.IOs - b.Read.IOs - b.Write.IOs
	if ios == 0 {
		t.Fatal("no request has reached the drive")
	}
	return 1e6 * (a.Read.Seconds + a.Write.Seconds - b.Read.Seconds - b.Write.Seconds) / float64(ios)
}

// meanRead is the mean latency in µs of fio's random reads: as fio sees it, and
// as the model gives it.
func meanRead(t *testing.T, s *server, depth int) (seen, modelled float64) {
	t.Helper()
	before := stat(t, s.Control)
	out := run(t, "fio", "--name=r", "--ioengine=nbd", "--uri="+s.URI, "--rw=randread", "--output-format=json",
		fmt.Sprint("--iodepth=", depth), fmt.Sprint("--number_ios=", 20*depth))
	var report struct {
		Jobs []struct {
			Read struct {
				Latency struct{ Mean float64 } `json:"lat_ns"`
			}
		}
	}
	if err := json.Unmarshal([]byte(out[strings.Index(out, "{"):]), &report); err != nil {
		t.Fatal(err)
	}
	return report.Jobs[0].Read.Latency.Mean / 1e3, modelledSince(t, s, before)
}

// A busy host can only add to what fio sees. Parallelism shows in the model's
// latency: 16 reads in flight wait little longer than one.
func TestFioSeesLatencyParallelismAndFaults(t *testing.T) {
	s := serve(t, "--size", "128MiB", "--precondition", "fill", "--slowdown", "400")
	latency, shallow := meanRead(t, s, 1)
	if _, deep := meanRead(t, s, 16); latency < 400*54.3 || deep > 4*shallow {
		t.Errorf("fio sees %.0f µs at depth 1; the model gives %.0f µs there, and %.0f µs at depth 16", latency, shallow, deep)
	}
	run(t, "flashemu", "ctl", s.Control, "fault", "slow", "3")
	if latency, _ := meanRead(t, s, 1); latency < 400*154.3 {
		t.Errorf("%.0f µs on a drive three times slower", latency)
	}
	run(t, "flashemu", "ctl", s.Control, "fault", "unreadable", "1MiB", "4k")
	read := []string{"-f", "raw", s.URI, "-c", "read 1M 4k"}
	if o := try(t, "qemu-io", read...); !strings.Contains(o.stdout, "Input/output error") || len(stat(t, s.Control).Faults) != 2 {
		t.Errorf("reading an unreadable range: %+v", o)
	}
	run(t, "flashemu", "ctl", s.Control, "fault", "clear")
	run(t, "qemu-io", read...)
}

func TestServeWarnsOnceOfUnwrittenReads(t *testing.T) {
	s := serve(t, "--size", "128MiB")
	for range 2 {
		run(t, "qemu-io", "-f", "raw", s.URI, "-c", "read 0 16M")
		eventually(t, "the warning", func() bool { return strings.Contains(s.log.String(), "unwritten") })
	}
	if s.stop(t); strings.Count(s.log.String(), "unwritten") != 1 {
		t.Error(s.log.String())
	}
}

func TestStatWatchFollowsUntilTheDriveStops(t *testing.T) {
	s := serve(t, "--size", "128MiB")
	var lines logBuffer
	watch := exec.CommandContext(t.Context(), "flashemu", "stat", s.Control, "--watch", "--interval", "50ms")
	watch.Stdout = &lines
	if err := watch.Start(); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the header", func() bool { return strings.Contains(lines.String(), "writes/s") })
	run(t, "qemu-io", "-f", "raw", s.URI, "-c", "write 0 1M")
	eventually(t, "a write amplification", func() bool { return strings.Contains(lines.String(), " 1.00 ") })
	s.stop(t)
	if err := watch.Wait(); err != nil {
		t.Error(err)
	}
}

func TestKilledServerKeepsWhatItAcknowledged(t *testing.T) {
	image := filepath.Join(t.TempDir(), "drive")
	run(t, "flashemu", "create", image, "--size", "128MiB")
	s := serve(t, image)
	if second := try(t, "flashemu", "serve", image); second.status != 1 || !strings.Contains(second.stderr, "locked") {
		t.Errorf("a second server: %+v", second)
	}
	nbdsh(t, s, `h.connect_uri(uri); h.pwrite(b"Z" * 8192, 1 << 20)`)
	s.kill(t)
	if got := stat(t, image).MappedBytes; got != 8192 {
		t.Errorf("%d bytes are mapped", got)
	}
	run(t, "qemu-io", "-f", "raw", serve(t, image).URI, "-c", "read -P 0x5a 1M 8k")
}
