package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"flashemu/internal/base/blockdev"
)

// attached serves a drive through a loop device, which is released however the
// test ends.
func attached(t *testing.T, args ...string) *server {
	t.Helper()
	var s *server
	t.Cleanup(func() {
		if s != nil && s.hasDevice() {
			try(t, "flashemu", "detach", s.Device)
		}
	})
	s = serve(t, append(args, "--attach=loop")...)
	return s
}

// hasDevice reports whether s.Device is still bound to s. Once it is free, any
// other program may take it.
func (s *server) hasDevice() bool {
	d, err := blockdev.Find(s.Device)
	return err == nil && strings.HasPrefix(d.Attribute("loop/backing_file"), fmt.Sprintf("/flashemu:v1:%d:", s.cmd.Process.Pid))
}

func (s *server) awaitLog(t *testing.T, text string) {
	t.Helper()
	eventually(t, "the log to say "+text, func() bool { return strings.Contains(s.log.String(), text) })
}

func readsFirstBlock(t *testing.T, dev string) bool {
	t.Helper()
	return len(try(t, "dd", "if="+dev, "bs=4k", "count=1", "iflag=direct").stdout) == 4096
}

// writeRandomFiles writes files of many sizes, and gives their checksums by name.
func writeRandomFiles(t *testing.T, dir string) map[string][sha256.Size]byte {
	t.Helper()
	random := rand.NewChaCha8([32]byte{})
	sums := map[string][sha256.Size]byte{}
	for i := range 100 {
		name, data := strconv.Itoa(i), make([]byte, i*i*i*3+1)
		_, _ = random.Read(data) // Never fails.
		sums[name] = sha256.Sum256(data)
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return sums
}

func TestFileSystemsSurviveReattaching(t *testing.T) {
	for fs, fsck := range map[string][]string{
		"ext4":  {"fsck.ext4", "-fn"},
		"xfs":   {"xfs_repair", "-n"},
		"btrfs": {"btrfs", "check", "--check-data-csum"},
	} {
		t.Run(fs, func(t *testing.T) {
			image := filepath.Join(t.TempDir(), "drive.img")
			run(t, "flashemu", "create", image, "--size", "320MiB") // xfs wants 300.
			s := attached(t, image)
			run(t, "mkfs."+fs, "-q", s.Device)
			dir := mountOn(t, s.Device, "-o", "nodiscard")
			sums := writeRandomFiles(t, dir)
			run(t, "fio", "--name=rest", "--directory="+dir, "--rw=write", "--bs=1m", "--direct=1", "--fill_fs=1", "--fallocate=none")
			run(t, "sync", "--file-system", dir)
			full := stat(t, s.Control)
			if full.MappedBytes < full.SizeBytes/2 || full.Flushes == 0 {
				t.Errorf("filled, the drive maps %d of %d bytes and has seen %d flushes", full.MappedBytes, full.SizeBytes, full.Flushes)
			}

			// A file system frees blocks in its own time, but has by the next mount.
			run(t, "rm", filepath.Join(dir, "rest.0.0"))
			run(t, "umount", dir)
			dir = mountOn(t, s.Device, "-o", "nodiscard")
			run(t, "fstrim", dir)
			const atLeast = 64 << 20
			if now := stat(t, s.Control); now.HostBytesTrimmed-full.HostBytesTrimmed < atLeast || full.MappedBytes-now.MappedBytes < atLeast {
				t.Errorf("fstrim trimmed %d bytes and unmapped %d", now.HostBytesTrimmed-full.HostBytesTrimmed, full.MappedBytes-now.MappedBytes)
			}
			run(t, "umount", dir)
			s.stop(t)
			if s.hasDevice() {
				t.Fatalf("%s is still attached", s.Device)
			}

			s = attached(t, image)
			run(t, fsck[0], append(fsck[1:], s.Device)...)
			dir = mountOn(t, s.Device, "-o", "ro")
			checkFiles(t, dir, sums)
			if d, err := blockdev.Find(s.Device); err != nil || len(d.Claims()) != 1 || d.Claims()[0].FSType != fs || !d.Holds(dir) {
				t.Errorf("the mount of %s went unseen (%v)", s.Device, err)
			}
		})
	}
}

func TestRocksDBFindsEveryKeyAndFeelsTheFlash(t *testing.T) {
	image := filepath.Join(t.TempDir(), "drive.img")
	run(t, "flashemu", "create", image, "--size", "256MiB")
	const keys = 20000
	// bench gives the microseconds for each of its lookups, which must all succeed.
	bench := func(s *server, reads int, args ...string) float64 {
		dir := mountOn(t, s.Device)
		out := run(t, "db_bench", append(args, "--db="+dir, fmt.Sprint("--num=", keys), fmt.Sprint("--reads=", reads), "--value_size=1024",
			"--compression_type=none", "--cache_size=0", "--use_direct_reads", "--use_direct_io_for_flush_and_compaction")...)
		run(t, "umount", dir)
		m := regexp.MustCompile(`readrandom +: +([\d.]+) micros/op.*\((\d+) of (\d+) found\)`).FindStringSubmatch(out)
		if m == nil || m[2] != m[3] || m[3] != strconv.Itoa(reads) {
			t.Fatalf("db_bench missed keys:\n%s", out)
		}
		if got := stat(t, s.Control).Serving.Read.IOs; got < int64(reads) {
			t.Errorf("%d lookups made only %d reads", reads, got)
		}
		if strings.Contains(args[0], "readseq") && !regexp.MustCompile(fmt.Sprintf(`readseq .* %d operations`, keys)).MatchString(out) {
			t.Errorf("a scan did not meet %d keys:\n%s", keys, out)
		}
		micros, _ := strconv.ParseFloat(m[1], 64)
		return micros
	}
	s := attached(t, image)
	run(t, "mkfs.ext4", "-q", s.Device)
	bench(s, keys, "--benchmarks=filluniquerandom,compact,readseq,readrandom")
	s.stop(t)

	// A busy host can only add to the flash's time.
	s = attached(t, "--size", "256MiB", "--set", "timing.read=30ms")
	run(t, "mkfs.ext4", "-q", s.Device)
	if micros := bench(s, 30, "--benchmarks=fillseq,flush,readrandom"); micros < 30000 {
		t.Errorf("a lookup takes %.0f µs on 30 ms flash", micros)
	}
}

// The gain is read from the model's counters: with its dies in parallel, 16 requests
// in flight wait little longer than one. TestLoopPassesOnQueueDepth shows that they
// reach the drive together.
func TestFioGainsFromQueueDepth(t *testing.T) {
	s := attached(t, "--size", "256MiB", "--precondition", "fill", "--set", "timing.read=20ms", "--set", "timing.program=20ms")
	for _, rw := range []string{"read", "write"} {
		iops, modelled := map[int]float64{}, map[int]float64{}
		for _, depth := range []int{1, 16} {
			var report struct {
				Jobs []struct{ Read, Write struct{ IOPS float64 } }
			}
			before := stat(t, s.Control)
			out := run(t, "fio", "--name=depth", "--filename="+s.Device, "--direct=1", "--ioengine=libaio", "--rw=rand"+rw,
				fmt.Sprint("--iodepth=", depth), fmt.Sprint("--number_ios=", 20*depth), "--output-format=json")
			if err := json.Unmarshal([]byte(out), &report); err != nil {
				t.Fatalf("%v\n%s", err, out)
			}
			iops[depth] = report.Jobs[0].Read.IOPS + report.Jobs[0].Write.IOPS
			modelled[depth] = modelledSince(t, s, before)
		}
		t.Logf("%s IOPS by depth: %v", rw, iops)
		// fio counts whole milliseconds, hence 51 and not 50.
		if iops[1] > 51 || modelled[16] > 4*modelled[1] {
			t.Errorf("%s: %.0f IOPS at depth 1; modelled µs by depth: %v", rw, iops[1], modelled)
		}
	}
}

func TestSecondInterruptForcesTheDetach(t *testing.T) {
	image := filepath.Join(t.TempDir(), "drive.img")
	run(t, "flashemu", "create", image, "--size", "64MiB")
	s := attached(t, image)
	run(t, "mkfs.ext4", "-q", s.Device)
	dir := mountOn(t, s.Device)
	s.signal(t, syscall.SIGINT)
	s.awaitLog(t, s.Device+" is mounted on "+dir)
	if !readsFirstBlock(t, s.Device) {
		t.Fatal("the first interrupt stopped the serving")
	}
	run(t, "sh", "-c", `echo cached >"$0/file"`, dir)
	s.stop(t)
	if readsFirstBlock(t, s.Device) {
		t.Error("the device works without a server")
	}
	run(t, "umount", dir)
	eventually(t, "the release", func() bool { return !s.hasDevice() })

	s = attached(t, image)
	dir = mountOn(t, s.Device)
	if got := run(t, "cat", filepath.Join(dir, "file")); got != "cached\n" {
		t.Errorf("the file holds %q", got)
	}

	// Once the way is clear, the second interrupt forces nothing.
	s.signal(t, syscall.SIGINT)
	s.awaitLog(t, "is mounted on")
	run(t, "umount", dir)
	s.stop(t)
	if s.hasDevice() || strings.Contains(s.log.String(), "forcing") {
		t.Errorf("the detach was not clean:\n%s", &s.log)
	}
}

// stuckWrite starts a write that takes hours on s, and gives what waits for it.
func stuckWrite(t *testing.T, s *server) (wait func() error) {
	t.Helper()
	dd := exec.Command("dd", "if=/dev/zero", "of="+s.Device, "bs=4k", "count=1", "oflag=direct")
	if err := dd.Start(); err != nil {
		t.Fatal(err)
	}
	d, err := blockdev.Find(s.Device)
	if err != nil {
		t.Fatal(err)
	}
	eventually(t, "the write", func() bool { return strings.Fields(d.Attribute("inflight"))[1] != "0" })
	return dd.Wait
}

var stuckDrive = []string{"--size", "64MiB", "--set", "timing.program=1s", "--slowdown", "1000"}

func TestKilledServerFailsIOAndIsReleased(t *testing.T) {
	other := filepath.Join(t.TempDir(), "flashemu.img")
	run(t, "truncate", "--size=1M", other)
	foreign := strings.TrimSpace(run(t, "losetup", "--find", "--show", other))
	defer run(t, "losetup", "--detach", foreign)
	live, killed := attached(t, "--size", "64MiB"), attached(t, stuckDrive...)

	wait := stuckWrite(t, killed)
	killed.kill(t)
	if wait() == nil {
		t.Error("a write in flight outlived the server")
	}
	if killed.hasDevice() && readsFirstBlock(t, killed.Device) {
		t.Error("a read outlived the server")
	}
	if out := run(t, "flashemu", "detach"); killed.hasDevice() || !strings.Contains(out, live.Device+" is served by") {
		t.Errorf("detach left %s, or missed %s:\n%s", killed.Device, live.Device, out)
	}
	for dev, status := range map[string]int{live.Device: 1, foreign: 2, other: 2} {
		if o := try(t, "flashemu", "detach", dev); o.status != status {
			t.Errorf("detach %s: %+v", dev, o)
		}
	}
	if !readsFirstBlock(t, live.Device) || !readsFirstBlock(t, foreign) {
		t.Error("detach took a device that was not a dead server's")
	}

	live.kill(t)
	attached(t, "--size", "64MiB")
	if live.hasDevice() {
		t.Errorf("the next start left %s", live.Device)
	}
}

// The server waits on its own device in the flush of a forced detach, and must
// not hang if it is killed there.
func TestKillDuringAForcedDetach(t *testing.T) {
	s := attached(t, stuckDrive...)
	writer := exec.Command("sh", "-c", `exec >"$0" && head -c 4096 /dev/zero && exec sleep 300`, s.Device)
	if err := writer.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.cmd.Process.Kill(); _ = writer.Process.Kill(); _ = writer.Wait() }()
	d, err := blockdev.Find(s.Device)
	if err != nil {
		t.Fatal(err)
	}
	eventually(t, "the writer", func() bool { return strings.Contains(fmt.Sprint(d.Openers()), "sleep") })
	s.signal(t, syscall.SIGINT)
	s.awaitLog(t, "is open in sleep")
	s.signal(t, syscall.SIGINT)
	eventually(t, "the flush", func() bool { return strings.Fields(d.Attribute("inflight"))[1] != "0" })
	s.kill(t)
}

func TestAttachRefusals(t *testing.T) {
	s := attached(t, "--size", "128MiB")
	run(t, "mkfs.ext4", "-q", s.Device)
	image := filepath.Join(mountOn(t, s.Device), "inner.img")
	run(t, "flashemu", "create", image, "--size", "32MiB")
	for _, c := range []struct {
		status  int
		message string
		command []string
	}{
		{2, "the device that it would back", []string{"flashemu", "serve", image, "--attach", "--device", s.Device}},
		{1, "is taken", []string{"flashemu", "serve", "--size=64MiB", "--attach", "--device", s.Device}},
		{2, "loop", []string{"flashemu", "serve", "--attach=ublk"}},
		{2, "--attach=loop", []string{"flashemu", "serve", "--attach", "loop"}},
		{2, "needs --attach", []string{"flashemu", "serve", "--block-size=4k"}},
		{1, "sudo", []string{"setpriv", "--bounding-set=-sys_admin", "flashemu", "serve", "--attach"}},
	} {
		if o := try(t, c.command[0], c.command[1:]...); o.status != c.status || !strings.Contains(o.stderr, c.message) {
			t.Errorf("%q: %+v", c.command, o)
		}
	}
}

func TestAutoSaysWhichMethodItTook(t *testing.T) {
	s := serve(t, "--size", "64MiB", "--attach")
	s.awaitLog(t, "through "+strings.TrimRight(filepath.Base(s.Device), "0123456789"))
	if !readsFirstBlock(t, s.Device) {
		t.Errorf("%s cannot be read", s.Device)
	}
	s.stop(t)
}

func TestAttachExamples(t *testing.T) {
	t.Setenv("RUNTIME", "100ms")
	t.Setenv("KEYS", "5000")
	t.Setenv("READS", "500")
	for script, want := range map[string]string{"fio": "randwrite     32", "rocksdb": "(500 of 500 found)"} {
		if out := run(t, "../scripts/examples/"+script, "--size", "256MiB"); !strings.Contains(out, want) {
			t.Errorf("%s printed no %q:\n%s", script, want, out)
		}
	}
}
