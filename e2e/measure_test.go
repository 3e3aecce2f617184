package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"flashemu/internal/gauge/watch"
	"flashemu/internal/result"
)

// foreignServer starts nbdkit with a plugin, and gives its URI.
func foreignServer(t *testing.T, args ...string) string {
	t.Helper()
	dir := shortDir(t)
	socket, ready := filepath.Join(dir, "nbd"), filepath.Join(dir, "pid")
	cmd := exec.Command("nbdkit", append([]string{"--foreground", "--unix", socket, "--pidfile", ready}, args...)...)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	eventually(t, "nbdkit", func() bool { _, err := os.Stat(ready); return err == nil })
	return "nbd+unix:///?socket=" + socket
}

func measured(t *testing.T, target string, args ...string) result.Run {
	t.Helper()
	return runJSON[result.Run](t, "flashgauge", append([]string{"measure", target}, args...)...)
}

// gaugeEnds runs flashgauge, which must end with status and say want on standard error.
func gaugeEnds(t *testing.T, status int, want string, args ...string) outcome {
	t.Helper()
	return ends(t, status, want, "flashgauge", args...)
}

func warnsOf(run result.Run, text string) bool {
	return strings.Contains(strings.Join(run.Warnings, "\n"), text)
}

func TestMeasureSendsWhatItReports(t *testing.T) {
	log := filepath.Join(t.TempDir(), "log")
	uri := foreignServer(t, "--filter=log", "--filter=delay", "memory", "16M", "logfile="+log, "rdelay=2ms")
	mixed := []string{"--rw=randrw", "--rwmixread=70", "--bs=8k", "--iodepth=8", "--ios=400"}
	gaugeEnds(t, 2, "add --write", append([]string{"measure", uri}, mixed...)...)
	r := measured(t, uri, append(mixed, "--write")...)
	text, err := os.ReadFile(log)
	if err != nil {
		t.Fatal(err)
	}
	reads, writes := bytes.Count(text, []byte(" Read id=")), bytes.Count(text, []byte(" Write id="))
	if r.Read.IOs != int64(reads) || r.Write.IOs != int64(writes) || reads+writes != 400 || bytes.Count(text, []byte("count=0x2000")) != 400 {
		t.Errorf("the server saw %d reads and %d writes: %+v", reads, writes, r)
	}
	if r.Read.Latency.P50 < 2000 || r.Emulator != nil || !warnsOf(r, "all zeros") {
		t.Errorf("reads of an empty export that take 2 ms: %+v", r)
	}
	measured(t, uri, "--write", "--fill")
	if r := measured(t, uri, "--ios=40"); warnsOf(r, "all zeros") {
		t.Errorf("after --fill: %q", r.Warnings)
	}
}

func TestMeasureHeedsTheServer(t *testing.T) {
	strict := foreignServer(t, "--readonly", "--filter=blocksize-policy", "pattern", "16M", "blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=65536")
	gaugeEnds(t, 2, "read-only", "measure", strict, "--write", "--rw=write")
	gaugeEnds(t, 2, "multiples of 4KiB", "measure", strict, "--bs=512")
	gaugeEnds(t, 2, "more than the 64KiB", "measure", strict, "--bs=4k,128k")
	if r := measured(t, foreignServer(t, "--mask-handshake=0", "pattern", "1M"), "--ios=10"); r.Read.IOs != 10 {
		t.Errorf("with the plain newstyle handshake: %+v", r)
	}
	failing := foreignServer(t, "--filter=error", "pattern", "16M", "error-pread=EIO", "error-pread-rate=50%")
	var r result.Run
	o := gaugeEnds(t, 1, "input/output error", "measure", failing, "--ios=200", "--iodepth=4", "--json")
	if err := json.Unmarshal([]byte(o.stdout), &r); err != nil || r.Errors == 0 || r.Read.IOs == 0 || r.Errors+r.Read.IOs != 200 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestMeasureMakesTheSweepThatFitTakes(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sweep.json")
	uri := foreignServer(t, "--filter=delay", "memory", "16M", "rdelay=1ms", "wdelay=1ms")
	saveOutput(t, path, "measure", uri, "--write", "--sweep=fit", "--ios=32", "--iodepth=1,2,4,8")
	if text := run(t, "flashgauge", "fit", path); !strings.Contains(text, "Costs of reads") || !strings.Contains(text, "Costs of writes") {
		t.Error(text)
	}
}

func saveOutput(t *testing.T, path string, args ...string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(run(t, "flashgauge", append(args, "--json")...)), 0o600); err != nil {
		t.Fatal(err)
	}
}

// watching runs flashgauge watch from before during until it has seen the given
// number of bytes read, and gives its readings.
func watching(t *testing.T, target string, bytesRead int64, during func(), args ...string) (readings []watch.Reading) {
	t.Helper()
	var out, log logBuffer
	cmd := exec.Command("flashgauge", append([]string{"watch", target, "--interval=50ms", "--json"}, args...)...)
	cmd.Stdout, cmd.Stderr = &out, &log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = cmd.Process.Kill() }()
	seen := func() (sum int64) {
		if log.String() != "" {
			t.Fatalf("watch %s: %s", target, &log)
		}
		readings = nil
		for lines := json.NewDecoder(strings.NewReader(out.String())); ; {
			var r watch.Reading
			if lines.Decode(&r) != nil {
				return sum
			}
			readings, sum = append(readings, r), sum+r.Read.Bytes
		}
	}
	eventually(t, "the first reading", func() bool { seen(); return len(readings) > 0 })
	during()
	eventually(t, "the load to show", func() bool { return seen() >= bytesRead })
	if err := cmd.Process.Signal(syscall.SIGINT); err != nil || cmd.Wait() != nil {
		t.Fatalf("watch did not end cleanly: %v\n%s", err, &log)
	}
	return readings
}

func TestMeasureAndWatchAFileAndADevice(t *testing.T) {
	file := filepath.Join(t.TempDir(), "disk")
	run(t, "truncate", "-s", "32M", file)
	if r := measured(t, file, "--ios=50"); !warnsOf(r, "100% of the file is holes") {
		t.Errorf("a sparse file: %q", r.Warnings)
	}
	measured(t, file, "--write", "--fill")
	if r := measured(t, file, "--ios=500", "--iodepth=4"); r.Read.IOs != 500 || warnsOf(r, "fill the target") {
		t.Errorf("a full file: %+v", r)
	}

	dev := strings.TrimSpace(run(t, "losetup", "--find", "--show", "--sector-size=4096", file))
	t.Cleanup(func() { run(t, "losetup", "--detach", dev) })
	gaugeEnds(t, 2, "holds the contents of "+dev, "measure", file, "--write", "--fill")
	gaugeEnds(t, 2, "multiples of 4KiB", "measure", dev, "--bs=512")
	if c := measured(t, dev, "--write", "--cuckoo", "--footprint=2M", "--ios=500").Cuckoo; c.ItemsPerBucket != 64 || c.LostKeys+c.WrongValues > 0 {
		t.Errorf("%+v", c)
	}

	run(t, "mkfs.ext4", "-q", dev)
	dir := mountOn(t, dev)
	gaugeEnds(t, 2, "mounted on "+dir, "measure", dev, "--write", "--rw=randwrite")
	for _, r := range watching(t, dir, 300<<12, func() { measured(t, dev, "--ios=300") }) {
		if r.BreakEven != 0 || r.Read.IOs > 0 && r.AtMost == 0 {
			t.Errorf("a light load was taken for the peak: %+v", r)
		}
	}
}

// The three drives are one run of fio with its IOPS scaled, as separate runs would
// differ by whatever else the host was doing.
func TestFailslowTakesFiosJSON(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fio.json")
	run(t, "fio", "--name=j", "--ioengine=nbd", "--uri="+foreignServer(t, "--filter=delay", "pattern", "16M", "rdelay=20ms"),
		"--rw=randread", "--iodepth=4", "--io_size=64k", "--output-format=json", "--output="+path)
	text := run(t, "cat", path)
	var paths []string
	for _, scale := range []float64{1, 0.95, 0.1} {
		scaled := regexp.MustCompile(`"iops" : [\d.]+`).ReplaceAllStringFunc(text, func(field string) string {
			iops, _ := strconv.ParseFloat(strings.Fields(field)[2], 64) // It matched as a number.
			return fmt.Sprintf(`"iops" : %f`, scale*iops)
		})
		paths = append(paths, saveResult(t, scaled))
	}
	gaugeEnds(t, 1, "slow: "+paths[2]+"\n", append([]string{"failslow"}, paths...)...)
}
