package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/result"
)

func readLoad(t *testing.T, target string, more ...string) result.Run {
	t.Helper()
	return runJSON[result.Run](t, "flashgauge", append([]string{"measure", target, "--json"}, more...)...)
}

// No transport carries a drive that answers in a microsecond, on any host.
func TestADriveFasterThanItsTransportIsWarnedOf(t *testing.T) {
	t.Parallel()
	s := serve(t, "--size=64MiB", "--precondition=fill", "--set=timing.read=500ns", "--set=timing.channel_bandwidth=100GB/s")
	readLoad(t, s.URI, "--ios=2000")
	if got := stat(t, s.Control); got.TimingError == nil || *got.TimingError < 1 || got.Serving.Compensate != "auto" || got.Serving.LeadSeconds == 0 {
		t.Errorf("a timing error of %v, with %+v", got.TimingError, got.Serving)
	}
	s.stop(t)
	if lines := strings.Split(strings.TrimSpace(s.log.String()), "\n"); !strings.Contains(lines[len(lines)-1], "a timing error of +") {
		t.Errorf("it ended with no warning:\n%s", &s.log)
	}
}

func TestWithoutCompensationNoReplyIsEarly(t *testing.T) {
	t.Parallel()
	s := serve(t, "--size=64MiB", "--precondition=fill", "--compensate=off")
	if run, got := readLoad(t, s.URI, "--ios=500"), stat(t, s.Control); run.Read.Latency.P50 < 54 || got.Serving.LeadSeconds != 0 || *got.TimingError <= 0 {
		t.Errorf("a median of %v µs, with %+v", run.Read.Latency.P50, got.Serving)
	}
}

func TestTheProbeLeavesNoMarkAndThrottlingIsScaled(t *testing.T) {
	const node = "/dev/loop211" // No other test takes it between the steps.
	target := "/sys/block/" + filepath.Base(node) + "/queue/wbt_lat_usec"
	attached(t, "--size=64MiB", "--device="+node).stop(t)
	read := func() string { return strings.TrimSpace(run(t, "cat", target)) }
	run(t, "sh", "-c", "echo 3000 >"+target)
	defer run(t, "sh", "-c", "echo -1 >"+target)
	s := attached(t, "--size=64MiB", "--slowdown=50", "--device="+node)
	// The kernel and udev read a little, and the probe over 500 times.
	if got := stat(t, s.Control); read() != "150000" || got.HostReads > 400 || strings.Contains(s.log.String(), "cannot time") {
		t.Errorf("wbt_lat_usec is %s, after %d reads\n%s", read(), got.HostReads, &s.log)
	}
	if s.stop(t); read() != "3000" {
		t.Errorf("wbt_lat_usec is left at %s", read())
	}
}

// Writes and reads beside long trims, and contents that are not in the page cache, take
// the store's other paths.
func TestColdReadsAndLongTrimsKeepTheContents(t *testing.T) {
	t.Parallel()
	image := filepath.Join(t.TempDir(), "image")
	run(t, "flashemu", "create", image, "--size=128MiB")
	s := serve(t, image, "--timing=off")
	fio := func(args ...string) {
		run(t, "fio", append([]string{"--ioengine=nbd", "--uri=" + s.URI, "--iodepth=16", "--verify_state_save=0"}, args...)...)
	}
	kept := []string{"--name=kept", "--rw=randwrite", "--size=16m", "--verify=crc32c"}
	fio(append(kept, "--name=trimmed", "--rw=trimwrite", "--bs=16m", "--iodepth=1", "--offset=32m", "--size=96m", "--loops=4")...)
	run(t, "qemu-io", "-f", "raw", "-d", "unmap", s.URI, "-c", "discard 32M 96M", "-c", "read -P 0 32M 96M", "-c", "flush")
	run(t, "dd", "if="+filepath.Join(image, "contents"), "iflag=nocache", "count=0")
	fio(append(kept, "--verify_only")...)
	if got := stat(t, s.Control); got.MappedBytes != 16<<20 {
		t.Errorf("%d bytes are mapped", got.MappedBytes)
	}
}

func TestFlashgaugeOverVhostUser(t *testing.T) {
	t.Parallel()
	dir := shortDir(t)
	s := serve(t, "--size=64MiB", "--slowdown=20", "--vhost-user", dir+"/ours")
	run(t, "flashgauge", "measure", "vhost-user:"+dir+"/ours", "--write", "--rw=write", "--bs=64k", "--ios=16")
	got := readLoad(t, "vhost-user:"+dir+"/ours", "--ios=300", "--iodepth=4", "--footprint=1MiB")
	if got.Read.IOs != 300 || got.Errors > 0 || got.Emulator == nil || got.Emulator.Slowdown != 20 || got.Emulator.Inside.ModelledUS < 54 {
		t.Errorf("%+v with %+v", got, got.Emulator)
	}
	if stat(t, s.Control).HostBytesWritten != 1<<20 {
		t.Error("the writes did not reach the drive")
	}

	file := filepath.Join(dir, "raw")
	run(t, "truncate", "--size=16M", file)
	qemu := exec.CommandContext(t.Context(), "qemu-storage-daemon", "--blockdev=driver=file,node-name=f,filename="+file,
		"--export=type=vhost-user-blk,id=e,node-name=f,writable=on,addr.type=unix,addr.path="+dir+"/qemu")
	if err := qemu.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = qemu.Wait() })
	eventually(t, "qemu-storage-daemon", func() bool { _, err := os.Stat(dir + "/qemu"); return err == nil })
	run(t, "flashgauge", "measure", "vhost-user:"+dir+"/qemu", "--write", "--fill")
	got = readLoad(t, "vhost-user:"+dir+"/qemu", "--ios=3000", "--iodepth=2000")
	contents, err := os.ReadFile(file)
	if err != nil || bytes.Contains(contents, make([]byte, 512)) || got.Read.IOs != 3000 || got.Errors > 0 || got.Emulator != nil {
		t.Errorf("the file is not filled, or %+v: %v", got, err)
	}
}
