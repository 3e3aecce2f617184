package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flashemu/internal/result"
)

// endless is a drive that no test wears out.
var endless = []string{"--set=wear.endurance=100000000", "--set=errors.alpha=0", "--set=errors.beta=0", "--set=errors.gamma=0"}

const trimmingTrace = "fio version 2 iolog\nd trim 0 268435456\nd write 0 65536\n"

// imageWithData makes an image whose first 16 MiB are random, and gives its hash.
func imageWithData(t *testing.T, args ...string) (image, hash string) {
	t.Helper()
	image = filepath.Join(shortDir(t), "image")
	run(t, "flashemu", append([]string{"create", image, "--size=256MiB"}, args...)...)
	s := serve(t, image, "--timing=off")
	run(t, "fio", "--name=data", "--ioengine=nbd", "--uri="+s.URI, "--rw=write", "--bs=1M", "--size=16M", "--refill_buffers")
	hash = hashOfData(t, s)
	s.stop(t)
	return image, hash
}

// hashOfData copies by the drive's own account of its holes, so data that aging
// had unmapped would be missed.
func hashOfData(t *testing.T, s *server) string {
	t.Helper()
	return fmt.Sprintf("%x", sha256.Sum256([]byte(run(t, "sh", "-c", `nbdcopy "$0" - | head -c 32M`, s.URI))))
}

func wantData(t *testing.T, image, hash string) {
	t.Helper()
	s := serve(t, image, "--timing=off")
	if got := hashOfData(t, s); got != hash {
		t.Errorf("the contents have changed")
	}
	s.stop(t)
}

func startAging(t *testing.T, args ...string) *job {
	t.Helper()
	return startJob(t, "flashemu", append([]string{"age"}, args...)...)
}

func TestAgingAnImageKeepsItsContents(t *testing.T) {
	image, hash := imageWithData(t)
	run(t, "sh", "-c", `printf "$1" | flashemu age "$0" --until written=64M --trace -`, image, trimmingTrace)
	if aged := runJSON[result.Stat](t, "flashemu", "age", image, "--until=worn-out"); aged.State != result.WornOut || aged.PredictedWear < 0.5 {
		t.Errorf("got %+v", aged)
	}
	wantData(t, image, hash)
}

func TestAgingUnderFioKeepsItsData(t *testing.T) {
	image, hash := imageWithData(t, append(endless, "--set=buffer.size=1MiB")...)
	s := serve(t, image)
	a := startAging(t, s.Control, "--until=worn-out", "--af=2")
	eventually(t, "a jump", func() bool { return stat(t, s.Control).PredictedErases > 0 })
	if o := try(t, "flashemu", "age", s.Control, "--until=cycles=1"); o.status != 1 || !strings.Contains(o.stderr, "being aged already") {
		t.Errorf("a second run: %+v", o)
	}
	before := stat(t, s.Control)
	run(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+s.URI, "--rw=randwrite", "--bs=4k", "--iodepth=16",
		"--offset=64M", "--size=8M", "--verify=crc32c", "--verify_state_save=0")
	if after := stat(t, s.Control); after.EraseCount.Mean <= before.EraseCount.Mean {
		t.Errorf("aging stood still under fio, at %v", after.EraseCount)
	}

	// The run ends with its client, and another can begin.
	a.end(syscall.SIGKILL)
	eventually(t, "the run to end", func() bool { return try(t, "flashemu", "age", s.Control, "--until=cycles=1").status == 0 })
	before = stat(t, s.Control)
	run(t, "sh", "-c", `cd "$(dirname "$0")" && printf "$1" > t.log && flashemu age ctl --until written=1M --trace t.log &&
		cat t.log | flashemu age ctl --until written=1M --trace -`, s.Control, trimmingTrace)
	if after := stat(t, s.Control); after.HostBytesWritten != before.HostBytesWritten+2<<20 || after.MappedBytes < before.MappedBytes {
		t.Errorf("two traces took the drive from\n%+v to\n%+v", before, after)
	}
	if o := try(t, "sh", "-c", `printf "$1d write x 1\n" | flashemu age "$0" --until written=1M --trace -`, s.Control, trimmingTrace); o.status != 2 ||
		!strings.Contains(o.stderr, "standard input:4") {
		t.Errorf("a bad line: %+v", o)
	}

	// A server that stops tells the client so.
	before = stat(t, s.Control)
	a = startAging(t, s.Control, "--until=worn-out")
	eventually(t, "aging to begin", func() bool { return stat(t, s.Control).HostWrites > before.HostWrites })
	s.stop(t)
	if status := a.end(syscall.Signal(0)); status != 1 || !strings.Contains(a.stderr.String(), "stopped") {
		t.Errorf("the client ended with status %d: %s", status, &a.stderr)
	}
	wantData(t, image, hash)
}

// slowTrace feeds `flashemu age` from a pipe, and so knows that it is under way.
func slowTrace(t *testing.T, image string) *job {
	t.Helper()
	fifo := filepath.Join(shortDir(t), "trace")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	pipe, err := os.OpenFile(fifo, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pipe.Close() })
	a := startAging(t, image, "--until=worn-out", "--af=1", "--trace="+fifo)
	// This is several times what the pipe and the reader can hold.
	if _, err := pipe.WriteString("fio version 2 iolog\n" + strings.Repeat("d write 0 65536\n", 400_000)); err != nil {
		t.Fatal(err)
	}
	return a
}

func TestInterruptedAndKilledAgingLeaveASoundImage(t *testing.T) {
	t.Parallel() // It waits for a checkpoint.
	image, hash := imageWithData(t, endless...)
	a := slowTrace(t, image)
	if status := a.end(syscall.SIGINT); status != 1 || !strings.Contains(a.stderr.String(), "keeps the wear") {
		t.Errorf("Ctrl-C gave status %d: %s", status, &a.stderr)
	}
	interrupted := stat(t, image)
	if interrupted.EraseCount.Mean < 1 {
		t.Errorf("Ctrl-C saved %+v", interrupted)
	}

	state := func() string {
		text, _ := os.ReadFile(filepath.Join(image, "state")) // An error shows as no change.
		return string(text)
	}
	saved := state()
	a = slowTrace(t, image)
	eventually(t, "a checkpoint", func() bool { return state() != saved })
	a.end(syscall.SIGKILL)
	if killed := stat(t, image); killed.EraseCount.Mean <= interrupted.EraseCount.Mean {
		t.Errorf("after a checkpoint and kill -9 the wear is %+v", killed.EraseCount)
	}
	wantData(t, image, hash)
}

func TestAgingSlowsFiosReads(t *testing.T) {
	const slowdown = 40
	s := serve(t, "--size=256MiB", fmt.Sprint("--slowdown=", slowdown))
	run(t, "flashemu", "age", s.Control, "--until=cycles=200")
	out := run(t, "fio", "--name=read", "--ioengine=nbd", "--uri="+s.URI, "--rw=randread", "--bs=4k", "--number_ios=50", "--output-format=json")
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
	// 200 cycles cost five retries, each a 50 µs sense. A busy machine only adds to that.
	if mean := report.Jobs[0].Read.Latency.Mean / slowdown; mean < 5*50e3 {
		t.Errorf("a read takes %.0f ns on the drive's clock", mean)
	}
	if after := stat(t, s.Control); after.ReadRetries < 4*after.HostReads {
		t.Errorf("%d reads took %d retries", after.HostReads, after.ReadRetries)
	}
}
