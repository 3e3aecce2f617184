package resultfile

import (
	"bytes"
	"encoding/json"
	"io"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

// The files in testdata are fio's output, with less white space: of 3.33, unless their
// names give a version.
func fixture(t testing.TB, name string) string {
	t.Helper()
	if filepath.Ext(name) == "" {
		name += ".json"
	}
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func load(r io.Reader) ([]result.Run, error) {
	runs, _, err := Load([]string{"-"}, r)
	return runs, err
}

func read(t *testing.T, text string) []result.Run {
	t.Helper()
	runs, err := load(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return runs
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-6*math.Abs(b) }

func TestFioLoads(t *testing.T) {
	for _, c := range []struct{ file, loads, warning string }{
		{"single", "4 KiB randread at depth 32", ""},
		{"numjobs", "4 KiB randrw (70% reads) at depth 8", ""},
		{"group", "4 KiB randrw (50% reads) at depth 8", ""},
		// A second [global] sets 64k, and fio reports that for all jobs.
		{"stonewall", "4 KiB randread at depth 1; 4 KiB randrw (50% reads) at depth 16; 64 KiB randread at depth 2; 64 KiB randread at depth 3", ""},
		{"text", "4 KiB randread at depth 1", "page cache"},
		{"status", "4 KiB randread at depth 1", "throttled"},
		{"newgroup", "4 KiB randread at depth 1; 4 KiB randread at depth 1", "at the same time"},
	} {
		var loads []string
		runs := read(t, fixture(t, c.file))
		for _, run := range runs {
			loads = append(loads, Describe(run))
		}
		if got := strings.Join(loads, "; "); got != c.loads {
			t.Errorf("%s: %s, want %s", c.file, got, c.loads)
		}
		if got := strings.Join(runs[0].Warnings, "\n"); !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
			t.Errorf("%s: warnings %q, want %q", c.file, got, c.warning)
		}
	}
}

func TestFioFigures(t *testing.T) {
	one := read(t, fixture(t, "single"))[0].Read
	if !near(one.IOPS, 35714.285714) || !near(one.Latency.Mean, 753.4067) || one.Latency.P99 != 1630.208 || one.Latency.P50 != 675.84 {
		t.Errorf("one job gives %+v", one)
	}
	if two := read(t, fixture(t, "numjobs"))[0].Read; two.IOs != 212+217 || !near(two.IOPS, 15142.857143+15500) {
		t.Errorf("concurrent jobs must add up; got %+v", two)
	}
	if last := read(t, fixture(t, "status"))[0]; last.Read.IOs != 500 {
		t.Errorf("--status-interval gives %d requests, want the last report's 500", last.Read.IOs)
	}
	if depth := Depth(read(t, fixture(t, "hidden"))[0]); depth < 2 || depth > 17 {
		t.Errorf("a group of depths 1 and 16, reported as the first, has depth %d", depth)
	}
}

func TestSeparateFioRunsStaySeparate(t *testing.T) {
	first := fixture(t, "single")
	second := strings.Replace(first, "1797727917567", "1797727917867", 1)
	if runs := read(t, first+second); first == second || len(runs) != 2 {
		t.Errorf("one job run twice gives %d runs", len(runs))
	}
}

func TestJobsOfUnequalLength(t *testing.T) {
	run := read(t, `{"fio version":"fio-3.33","global options":{"direct":"1"},"jobs":[
		{"jobname":"a","read":{"total_ios":1000,"io_bytes":4096000,"iops":1000,"runtime":1000,
			"lat_ns":{"mean":1000},"clat_ns":{"bins":{"1000":1000}}}},
		{"jobname":"b","read":{"total_ios":9000,"io_bytes":36864000,"iops":900,"runtime":10000,
			"lat_ns":{"mean":2000},"clat_ns":{"bins":{"2000":8899,"7000":101}}}}]}`)[0]
	if l := run.Read.Latency; !near(run.Read.IOPS, 1000) || !near(l.Mean, 1.9) || l.P50 != 2 || l.P99 != 7 || len(run.Warnings) != 1 {
		t.Errorf("got %+v", run)
	}
}

func randRead(size int64, depth int, iops float64) result.Run {
	return result.Run{
		Kind: result.KindMeasure, Version: 1, Target: "d", Load: result.Load{RW: "randread", BlockSize: size, Depth: depth},
		Read: result.Side{IOs: 100, Bytes: 100 * size, IOPS: iops},
	}
}

func encode(t *testing.T, v any) string {
	text, err := json.Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestContainersAndEncodings(t *testing.T) {
	want := []result.Run{randRead(4096, 1, 10), randRead(4096, 2, 20)}
	lines := encode(t, want[0]) + "\n" + encode(t, want[1]) + "\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(lines)
	for name, text := range map[string]string{
		"lines": lines, "sweep": encode(t, result.NewSweep(want)), "array": encode(t, want), "UTF-16": wide,
		"logs, BOM and CRLF": "\ufeff12:00 INF {started}\r\n" + strings.ReplaceAll(lines, "\n", "\r\n\r\n"),
	} {
		if got := read(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %+v", name, got)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                                  "holds no result",
		"read: IOPS=35k":                    "--output-format=json",
		fixture(t, "single")[:900]:          "cut short",
		fixture(t, "failed"):                `job "a" failed: no such file`,
		fixture(t, "mixed"):                 "unified_rw_reporting",
		`{"fio version":"fio-2.2.10"}`:      "no fio job read or wrote",
		`{"kind":"sim","format_version":2}`: "format version 2",
		`{"kind":"stat"}`:                   `kind "stat" is not a measurement`,
		`{"kind":"sweep","runs":[]}`:        "no runs",
		`{"read":{"iops":-1}}`:              "read.iops = -1",
		`{"read":{"iops":"many"}}`:          "read.iops cannot be a JSON string",
		"{\"read\":\n{\"iops\":NaN}}":       `standard input:2: broken JSON at the end of '{"read": {"iops":N'`,
		strings.Repeat(`{"a":`, 20_000):     "broken JSON",
	} {
		if _, err := load(strings.NewReader(text)); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %q", text, err, want)
		}
	}
}

func TestFindPeak(t *testing.T) {
	sequential := randRead(4096, 64, 9e6)
	sequential.Load.RW = "read"
	capped := randRead(4096, 32, 6e4)
	capped.Limit = result.LimitTransport
	for name, c := range map[string]struct {
		runs   []result.Run
		filter Filter
		iops   float64
		light  bool
	}{
		"shallow":           {[]result.Run{randRead(4096, 4, 70e3)}, Filter{}, 70e3, true},
		"deep":              {[]result.Run{randRead(4096, 128, 8e5)}, Filter{}, 8e5, false},
		"still rising":      {[]result.Run{randRead(4096, 64, 6e5), randRead(4096, 32, 4e5)}, Filter{}, 6e5, true},
		"capped deeper":     {[]result.Run{randRead(4096, 2, 35e3), randRead(4096, 4, 7e4), capped}, Filter{}, 7e4, true},
		"flat, then capped": {[]result.Run{randRead(4096, 2, 69e3), randRead(4096, 4, 7e4), capped}, Filter{}, 7e4, false},
		"flat early":        {[]result.Run{randRead(4096, 4, 9e4), randRead(4096, 8, 91e3)}, Filter{}, 91e3, false},
		"4 KiB first":       {[]result.Run{randRead(512, 128, 9e5), randRead(4096, 128, 6e5), sequential}, Filter{}, 6e5, false},
		"size asked":        {[]result.Run{randRead(512, 128, 9e5), randRead(4096, 128, 6e5)}, Filter{BlockSize: 512}, 9e5, false},
	} {
		peak, err := FindPeak(c.runs, c.filter)
		if err != nil || IOPS(peak.Run) != c.iops || peak.Light != c.light || (len(peak.Warnings) > 0) != c.light {
			t.Errorf("%s: %v IOPS, light %v, warnings %q, error %v", name, IOPS(peak.Run), peak.Light, peak.Warnings, err)
		}
	}
	if peak, _ := FindPeak([]result.Run{randRead(4096, 32, 4e5)}, Filter{}); peak.Light || len(peak.Warnings) != 1 {
		t.Errorf("depth 32 may or may not saturate a drive; got light %v and %q", peak.Light, peak.Warnings)
	}
	if _, err := FindPeak([]result.Run{randRead(4096, 1, 1)}, Filter{BlockSize: 512}); err == nil || !strings.Contains(err.Error(), "4 KiB randread") {
		t.Errorf("a missing size must list what there is; got %v", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(`{"kind":"sweep","runs":[{"load":{"bs":512},"read":{"iops":5}}]}`))
	f.Add([]byte(`x {"fio version":"fio-3","jobs":[{"job options":{"numjobs":"2"},"read":{"total_ios":1,"io_bytes":512,"iops":1,"runtime":1,"clat_ns":{"percentile":{"99.0":5}}}}]}`))
	fuzzLoad(f, "single", "numjobs", "stonewall", "fio-2.1.3.json")
}

func FuzzNormal(f *testing.F) { fuzzLoad(f, "beside.txt", "fio-2.2.10.txt") }

func FuzzTerse(f *testing.F) { fuzzLoad(f, "beside.terse", "appended.terse", "fio-2.2.10.terse") }

func fuzzLoad(f *testing.F, seeds ...string) {
	for _, name := range seeds {
		f.Add([]byte(fixture(f, name)))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		runs, err := load(bytes.NewReader(text))
		if err != nil {
			if !usage.Is(err) {
				t.Fatalf("not marked as wrong input: %v", err)
			}
			return
		}
		if _, err := json.Marshal(runs); err != nil || len(runs) == 0 {
			t.Fatalf("%d runs, which encode with error %v", len(runs), err)
		}
		if peak, err := FindPeak(runs, Filter{}); err == nil && IOPS(peak.Run) <= 0 {
			t.Fatal("a peak without IOPS")
		}
	})
}
