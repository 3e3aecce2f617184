package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/result"
)

// A read of slowDrive takes 27 ms of wall time.
var slowDrive = []string{"--size=128M", "--precondition=fill", "--slowdown=500"}

func TestAgingLengthensBreakEvenAndFailslowFlagsIt(t *testing.T) {
	s, dir := serve(t, slowDrive...), t.TempDir()
	fresh, aged := filepath.Join(dir, "fresh.json"), filepath.Join(dir, "aged.json")
	// At depth 1 nothing queues, so the modelled latency does not depend on the
	// host. failslow's verdict on two emulators rests on that latency.
	load := []string{"measure", s.URI, "--iodepth=1", "--ios=20"}
	interval := func(args ...string) float64 {
		return runJSON[breakeven.Result](t, "flashgauge", append([]string{"breakeven"}, args...)...).Seconds
	}
	saveOutput(t, fresh, load...)
	if r := runJSON[failslow.Result](t, "flashgauge", "failslow", "--baseline", fresh, s.URI); len(r.Slow) > 0 || len(r.Comparisons) != 1 {
		t.Errorf("an unchanged drive: %+v", r)
	}

	reads := stat(t, s.Control).Serving.Read
	before := interval(fmt.Sprintf("--iops=%.0f", float64(reads.IOs)/reads.Seconds))

	run(t, "flashemu", "age", s.Control, "--until=cycles=150")
	saveOutput(t, aged, load...)
	// before is from the model's own rate, and a busy host can only lengthen after.
	if after := interval("--measured", aged); after < 2*before {
		t.Errorf("break-even went from %v s to %v s", before, after)
	}
	o := gaugeEnds(t, 1, "slow: "+aged, "failslow", "--baseline", fresh, aged, "--json")
	var r failslow.Result
	if err := json.Unmarshal([]byte(o.stdout), &r); err != nil || !slices.Equal(r.Slow, []string{aged}) || !strings.Contains(r.Comparisons[0].Reason, "retries") {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestMeasureTakesTheSlowdownOut(t *testing.T) {
	s := serve(t, append(slowDrive, "--attach")...)
	load := []string{"--iodepth=1", "--ios=40"}
	want := runJSON[result.Run](t, "flashemu", slices.Concat([]string{"sim"}, slowDrive[:2], load)...).Read.Latency.Mean
	for _, target := range []string{s.URI, s.Device} {
		began := time.Now()
		r := measured(t, target, load...)
		elapsed := time.Since(began)
		if r.Emulator == nil || r.Emulator.Slowdown != 500 || r.Emulator.Inside == nil {
			t.Fatalf("%s: the emulator was not found: %+v", target, r)
		}
		// However busy the host, no reply leaves before the model's time, and reads
		// that follow one another fit within the command that made them.
		mean := r.Read.Latency.Mean
		if mean < 0.99*want || 500*mean*float64(r.Read.IOs) > float64(elapsed.Microseconds()) {
			t.Errorf("%s: mean latency %v µs, against %v µs simulated, in a command of %v", target, mean, want, elapsed)
		}
		if r.Read.IOPS*mean > 1.001e6 || 500*float64(r.Read.IOs)/r.Read.IOPS > elapsed.Seconds() {
			t.Errorf("%s: %v IOPS at a mean latency of %v µs, in a command of %v", target, r.Read.IOPS, mean, elapsed)
		}
		if modelled := r.Emulator.Inside.ModelledUS; target == s.URI && math.Abs(modelled/want-1) > 0.01 {
			t.Errorf("modelled latency %v µs, against %v µs simulated", modelled, want)
		}
	}
	if text := run(t, "flashgauge", "measure", s.URI, "--ios=2"); !strings.Contains(text, "--slowdown 500") || !strings.Contains(text, "Break-even: at most") {
		t.Error(text)
	}
}

func TestBreakEvenOfATarget(t *testing.T) {
	drive := append(slowDrive[:2:2], "--set=geometry.channels=2", "--set=geometry.dies_per_channel=2")
	s := serve(t, append(drive, "--slowdown=100")...)
	r := runJSON[breakeven.Result](t, "flashgauge", "breakeven", s.URI, "--runtime=300ms")
	// Where IOPS stops rising depends on the host, but the search goes at least to depth 32.
	points, peak := r.Inputs.Drive.Points, 0.0
	for i, p := range points {
		if peak = max(peak, p.IOPS); p.Depth != 1<<i || p.Mean < 50e-6 {
			t.Errorf("point %d is %+v; want doubling depths, and at least the 50 µs of a sense", i, p)
		}
	}
	if len(points) < 6 || r.IOPS != peak || !strings.Contains(strings.Join(r.Notes, " "), "--slowdown 100") {
		t.Errorf("%+v", r)
	}
	if after := stat(t, s.Control); after.HostBytesWritten != 0 {
		t.Errorf("it wrote %d bytes", after.HostBytesWritten)
	}
}

func TestMeasureTellsWhenFlashIsNotTheLimit(t *testing.T) {
	s := serve(t, "--size=128M")
	if r := measured(t, s.URI, "--ios=100"); r.Limit == result.LimitDrive || !warnsOf(r, "never written") {
		t.Errorf("an empty drive: %+v", r)
	}
	s = serve(t, "--size=128M", "--timing=off")
	r := runJSON[breakeven.Result](t, "flashgauge", "breakeven", s.URI, "--runtime=20ms")
	if r.Limit != breakeven.LimitEmulator && r.Limit != breakeven.LimitClient {
		t.Errorf("with --timing off, the limit is %q", r.Limit)
	}
	other := serve(t, "--size=64M")
	gaugeEnds(t, 2, "another drive", "measure", s.URI, "--control", other.Control)
}

func TestCuckooTableOnTheEmulator(t *testing.T) {
	s := serve(t, "--size=128M", "--timing=off")
	r := measured(t, s.URI, "--write", "--cuckoo", "--load-factor=0.9", "--footprint=2M", "--ios=20k")
	c := r.Cuckoo
	t.Logf("%d keys at load factor %.3f: %.3f reads per lookup", c.Keys, c.LoadFactor, c.ReadsPerLookup)
	if c.ItemsPerBucket != 8 || c.LoadFactor < 0.9 || c.LostKeys+c.WrongValues > 0 || math.Abs(c.ReadsPerLookup-1.5) > 0.03 {
		t.Errorf("%+v", c)
	}
}

func TestWatchWhileRocksDBRuns(t *testing.T) {
	s := serve(t, "--size=256M", "--attach", "--compensate=off")
	run(t, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", s.Device)
	dir := mountOn(t, s.Device)
	gaugeEnds(t, 2, "mounted on "+dir, "measure", s.URI, "--write", "--rw=randwrite")
	bench := func(args ...string) {
		run(t, "db_bench", append(args, "--db="+dir+"/db", "--num=20000", "--compression_type=none", "--cache_size=0")...)
	}
	bench("--benchmarks=fillseq,flush")
	for _, target := range []string{s.Control, dir} {
		readings := watching(t, target, 1<<20, func() {
			bench("--benchmarks=readrandom", "--use_existing_db", "--use_direct_reads", "--reads=500")
		}, "--iops=400k")
		for _, r := range readings {
			if r.BreakEven != readings[0].BreakEven || r.BreakEven == 0 || r.Read.IOs > 100 && !r.Read.Latency.Coarse && r.Read.Latency.Mean < 45 {
				t.Errorf("%s: %+v", target, r)
			}
		}
	}
}

// The drive is not attached, as a kernel would add reads of its own at any time.
func TestWatchSendsNoRequest(t *testing.T) {
	s := serve(t, "--size=64M")
	run(t, "flashgauge", "watch", s.URI, "--count=3", "--interval=20ms")
	if reads := stat(t, s.Control).HostReads; reads != 0 {
		t.Errorf("watching read %d times", reads)
	}
}

func TestGaugeOnBtrfs(t *testing.T) {
	s := serve(t, "--size=256M", "--timing=off", "--attach")
	run(t, "mkfs.btrfs", "-q", s.Device)
	dir := mountOn(t, s.Device, "-o", "compress")
	run(t, "sh", "-c", `cd "$0" && head -c 1M /dev/urandom > plain && yes | head -c 1M > packed && sync -f .`, dir)
	gaugeEnds(t, 2, "multiples of 4KiB", "measure", dir+"/plain", "--bs=512")
	gaugeEnds(t, 2, "from the page cache", "measure", dir+"/packed")
	watching(t, dir, 50<<12, func() {
		if r := measured(t, dir+"/plain", "--ios=50"); warnsOf(r, "page cache") {
			t.Errorf("a plain file: %q", r.Warnings)
		}
	})
}
