package trace

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

func TestLogReadsBackHereAndInFio(t *testing.T) {
	dir := t.TempDir()
	path, drive := filepath.Join(dir, "log"), filepath.Join(dir, "drive")
	w := must(Create(path))
	for i, r := range []device.Request{
		{Op: device.Write, Offset: 4096, Length: 8192},
		{Op: device.Flush, Offset: 9, Length: 9},
		{Op: device.Read, Offset: 512, Length: 512},
		{Op: device.WriteZeroes, Length: 4096, NoHole: true},
		{Op: device.WriteZeroes, Length: 65536},
		{Op: device.Read},
	} {
		w.Record(time.Hour+time.Duration(i)*time.Microsecond, &r)
		w.Flush()
	}
	must(0, w.Close())
	expect(t, string(must(os.ReadFile(path))), Options{}, "",
		Record{Op: device.Write, Offset: 4096, Bytes: 8192}, Record{At: 1000, Op: device.Flush},
		Record{At: 2000, Offset: 512, Bytes: 512}, Record{At: 3000, Op: device.Write, Bytes: 4096},
		Record{At: 4000, Op: device.Trim, Bytes: 65536})
	if _, err := Create(path); !usage.Is(err) {
		t.Errorf("a second log on the same file: %v", err)
	}

	ownLog := filepath.Join(dir, "fio's")
	out, err := exec.Command("fio", "--name=replay", "--ioengine=null", "--output-format=json",
		"--read_iolog="+path, "--replay_redirect="+drive).CombinedOutput()
	// fio 3.33 skips the trims of a log, and says so.
	out, skipsTrims := bytes.CutPrefix(out, []byte("bad ddir: 2\n"))
	type side struct {
		Bytes int64 `json:"io_bytes"`
	}
	var report struct {
		Jobs []struct{ Read, Write, Trim side }
	}
	if err != nil || json.Unmarshal(out, &report) != nil {
		t.Fatalf("fio: %v\n%.600s", err, out)
	}
	if job := report.Jobs[0]; job.Read.Bytes != 512 || job.Write.Bytes != 12288 || job.Trim.Bytes != 65536 && !skipsTrims {
		t.Errorf("fio replayed %+v", job)
	}

	must(exec.Command("fio", "--name=log", "--ioengine=null", "--rw=randwrite", "--size=40k",
		"--filename="+drive, "--write_iolog="+ownLog).Output())
	if records, _, err := read(string(must(os.ReadFile(ownLog))), Options{}); err != nil || len(records) != 10 {
		t.Errorf("fio's own log: %d records, %v", len(records), err)
	}
}

// fio's delay_since_ttime gives no delay after a time of 0.
func TestLogStartsAfterZeroAndNeverStepsBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w := must(Create(path))
	for _, micros := range []time.Duration{500, 200, 900, 700, 1000} {
		w.Record(micros*time.Microsecond, &device.Request{Length: 512})
	}
	must(0, w.Close())
	var times []string
	for line := range strings.Lines(string(must(os.ReadFile(path)))) {
		if fields := strings.Fields(line); fields[2] == "read" {
			times = append(times, fields[0])
		}
	}
	if got := strings.Join(times, " "); got != "1 1 401 401 501" {
		t.Errorf("got %s", got)
	}
}

func TestSlowFileLosesNothing(t *testing.T) {
	const n = batchSize*batches + 5000
	from, to := io.Pipe()
	w := NewWriter(to)
	full := make(chan struct{})
	go func() {
		for i := range int64(n) {
			if i == batchSize*batches-1 {
				close(full)
			}
			w.Record(0, &device.Request{Offset: i * 512, Length: 512})
		}
		must(0, w.Close())
	}()
	<-full
	records := must(drain(must(Open("-", Options{Stdin: from}))))
	if len(records) != n || !slices.IsSortedFunc(records, func(a, b Record) int { return int(a.Offset - b.Offset) }) {
		t.Errorf("%d of %d records, or out of order", len(records), n)
	}
}

func TestFullDiskIsReported(t *testing.T) {
	w := must(Create("/dev/full"))
	r := &device.Request{Length: 512}
	allocs := testing.AllocsPerRun(2*batchSize*batches, func() { w.Record(0, r) })
	if err := w.Close(); !errors.Is(err, syscall.ENOSPC) || allocs > 0 {
		t.Errorf("%v, with %v allocations a record", err, allocs)
	}
}

func TestHugeTrimIsSplitForFio(t *testing.T) {
	got := string(appendLines(nil, 7, Record{Op: device.Trim, Bytes: 1 << 32}))
	if want := "7 F trim 0 4294966784\n7 F trim 4294966784 512\n"; got != strings.ReplaceAll(want, "F", LogFile) {
		t.Errorf("got %q", got)
	}
}
