package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/lsm"
	"flashemu/internal/advice/mqssd"
)

func saveResult(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "result.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// fio's terse format, from the same run, is the independent witness.
func TestBreakevenReadsWhatFioWrites(t *testing.T) {
	out := run(t, "fio", "--name=a", "--filename="+filepath.Join(t.TempDir(), "data"), "--size=8M", "--rw=randread", "--bs=8k",
		"--ioengine=psync", "--iodepth=16", "--numjobs=3", "--group_reporting", "--loops=20", "--output-format=normal,terse,json+")
	_, terse, _ := strings.Cut(out, "\n3;fio-")
	var want float64
	if fields := strings.Split(terse, ";"); len(fields) < 7 {
		t.Fatalf("no terse line in %s", out)
	} else if _, err := fmt.Sscan(fields[6], &want); err != nil {
		t.Fatal(err)
	}
	r := runJSON[breakeven.Result](t, "flashgauge", "breakeven", "--measured", saveResult(t, out))
	if math.Abs(r.IOPS-want) > 1 || r.Inputs.Mix.BlockSize != 8192 || r.Inputs.Drive.Points[0].Depth != 3 || r.Limit != breakeven.LimitLoad {
		t.Errorf("fio did %g IOPS of 8 KiB at depth 3; got %+v", want, r.Inputs.Drive)
	}
}

func TestFromSimulationToRocksDB(t *testing.T) {
	var runs strings.Builder
	for _, rw := range []string{"randread", "randwrite"} {
		for _, size := range []string{"4k", "64k"} {
			for _, depth := range []string{"1", "4", "16"} {
				runs.WriteString(run(t, "flashemu", "sim", "--size", "1GiB", "--rw", rw, "--bs", size, "--iodepth", depth, "--ios", "200", "--json"))
			}
		}
	}
	sweep := saveResult(t, runs.String())
	fit := runJSON[mqssd.Fit](t, "flashgauge", "fit", sweep)
	if got := fit.Read.Time(1, 1, 4096); math.Abs(got/54.4-1) > 0.05 {
		t.Errorf("the fit has a lone read take %g µs, and the drive 54.4", got)
	}
	for _, writes := range []string{"100", "0"} {
		r := runJSON[lsm.Result](t, "flashgauge", "lsm", sweep, "--writes", writes, "--data", "64MiB", "--file-size", "256k")
		db := t.TempDir()
		args := []string{"--db=" + db, "--benchmarks=fillrandom", "--num=20000", "--compression_type=none"}
		for _, o := range r.Options {
			args = append(args, fmt.Sprintf("--%s=%d", o.Name, o.Value))
		}
		run(t, "db_bench", args...)
		log, err := os.ReadFile(filepath.Join(db, "LOG"))
		if err != nil {
			t.Fatal(err)
		}
		want := fmt.Sprintf("Options.max_bytes_for_level_multiplier: %d.", r.Best.Fanout)
		if writes == "0" {
			want = "Options.num_levels: 2\n"
		}
		if !strings.Contains(string(log), want) {
			t.Errorf("RocksDB, given %s, does not log %q", r.Best.Name(), want)
		}
	}
}
