package resultfile

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"flashemu/internal/result"
)

type object = map[string]any

// did gives a side of ios requests of size bytes in ms.
func did(ios, size, ms float64) object {
	return object{"total_ios": ios, "io_bytes": ios * size, "runtime": ms, "iops": 1000 * ios / ms}
}

// job gives a job with options like "rw=read iodepth=4", and further keys and values.
func job(name, options string, more ...any) object {
	set := object{}
	for option := range strings.FieldsSeq(options) {
		key, value, _ := strings.Cut(option, "=")
		set[key] = value
	}
	j := object{"jobname": name, "job options": set}
	for i := 0; i < len(more); i += 2 {
		j[more[i].(string)] = more[i+1]
	}
	return j
}

func output(jobs ...object) string {
	text, _ := json.Marshal(object{"fio version": "fio-3.33", "global options": object{"direct": "1", "rw": "randread"}, "jobs": jobs})
	return string(text)
}

// summary has each run's load, IOPS and limit.
func summary(runs []result.Run) string {
	var lines []string
	for _, r := range runs {
		lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s: %.0f %s", Describe(r), IOPS(r), r.Limit)))
	}
	return strings.Join(lines, "; ")
}

func expect(t *testing.T, name, text, want, warning string) {
	t.Helper()
	runs := read(t, text)
	var warnings string
	for _, r := range runs {
		warnings += strings.Join(r.Warnings, "\n")
	}
	if got := summary(runs); got != want || !strings.Contains(warnings, warning) || warning == "" && warnings != "" {
		t.Errorf("%s gives %s, with warnings %q; want %s, with %q", name, got, warnings, want, warning)
	}
}

func TestWhatARunWas(t *testing.T) {
	const one, inTurn = "4 KiB randread at depth 1: 1000", "4 KiB randwrite at depth 1: 500; 4 KiB randread at depth 1: 1000"
	reads, writes := did(1000, 4096, 1000), did(500, 4096, 1000)
	busy := func(options string, percent float64) string {
		return output(job("a", options, "read", reads, "usr_cpu", percent))
	}
	writer := job("w", "rw=randwrite", "write", writes)
	for name, c := range map[string]struct{ text, want, warning string }{
		"all of a core":     {busy("ioengine=io_uring", 99.8), one + " client", "raise numjobs"},
		"most of a core":    {busy("ioengine=io_uring", 88), one, ""},
		"a shared core":     {busy("numjobs=4 cpus_allowed=2", 24.9), "4 KiB randread at depth 4: 1000 client", "raise numjobs"},
		"SPDK polls":        {busy("ioengine=/opt/spdk/spdk_nvme", 100), one, ""},
		"hipri polls":       {busy("ioengine=io_uring hipri", 100), one, ""},
		"hipri=0 does not":  {busy("ioengine=io_uring hipri=0", 100), one + " client", "raise numjobs"},
		"aio is libaio":     {busy("ioengine=aio direct=0", 0), one, "page cache"},
		"a cap not reached": {busy("rate_iops=5000", 0), one, ""},
		"a cap":             {busy("rate=4m", 0), one, "throttled"},
		"a cap on writes":   {busy("rate=1g:4m", 0), one, ""},
		"buffered wins":     {busy("buffered=1", 0), one, "page cache"},
		"mostly in order":   {busy("percentage_random=10", 0), "4 KiB randread (90% sequential) at depth 1: 1000", "followed the one before"},
		"writes in order":   {busy("percentage_random=100,0", 0), one, ""},
		"runs of four":      {busy("rw=randread:4", 0), "4 KiB randread (75% sequential) at depth 1: 1000", "followed the one before"},
		"nothing to sync":   {busy("fsync=1", 0), one, ""},
		"fdatasync":         {output(job("w", "rw=write fdatasync=1", "write", writes)), "4 KiB write (synced) at depth 1: 500", "durable"},
		"O_DSYNC":           {output(job("w", "rw=write sync=dsync", "write", writes)), "4 KiB write (synced) at depth 1: 500", "durable"},
		"a rare fsync":      {output(job("w", "rw=write sync=0 fsync=100000", "write", writes)), "4 KiB write at depth 1: 500", ""},
		"flushes in text": {
			"w: (g=0): rw=write, bs=(R) 4096B-4096B, ioengine=nbd, iodepth=1\nw: (groupid=0, jobs=1): err= 0: pid=1\n" +
				"write: IOPS=500, BW=2000KiB/s (2048kB/s)(2000KiB/1000msec)\nissued rwts: total=0,500,0,499\n",
			"4 KiB write (synced) at depth 1: 500", "durable",
		},
		"a trace's settings": {
			`{"kind":"sim","load":{"trace":"t","trace_volume":"3","trace_speed":2,"trace_time_unit":"ms"},"read":{"iops":3}}`, "trace t volume 3 in ms at 2× speed: 3", "",
		},
		"bssplit in sim": {
			`{"kind":"sim","load":{"rw":"randread","iodepth":8},"read":{"ios":3,"bytes":16384,"iops":3}}`, "mixed-size randread at depth 8: 3", "only their mean",
		},
		"two drives":     {busy("filename=/dev/a:/dev/b iodepth=8", 0), "4 KiB randread at depth 4: 500", "over 2 drives"},
		"two partitions": {busy("filename=/dev/nvme0n1p1:/dev/nvme0n1p2", 0), one, ""},
		"escaped colons": {busy(`filename=/dev/disk/by-path/pci-0000\:00\:1f.2`, 0), one, ""},
		"two files":      {busy("filename=a:b", 0), one, "several files"},
		"a drive each":   {output(job("a", "filename=/dev/sda", "read", reads), job("b", "filename=/dev/sdb", "read", reads)), one + "; " + one, ""},

		"together":   {output(writer, job("r", "", "read", reads)), "4 KiB randrw (67% reads) at depth 2: 1500", ""},
		"wait_for":   {output(writer, job("r", "wait_for=w", "read", reads)), inTurn, ""},
		"startdelay": {output(writer, job("r", "startdelay=1", "read", reads)), inTurn, ""},
		"job_start":  {output(job("w", "rw=randwrite", "write", writes, "job_start", 7000), job("r", "", "read", reads, "job_start", 8010)), inTurn, ""},
		"overlapping": {
			output(job("a", "", "read", reads), job("b", "startdelay=500ms", "read", reads)), "4 KiB randread at depth 2: 1333", "not steady",
		},
		"turns under group_reporting": {
			output(job("a", "wait_for=a", "read", did(2000, 4096, 1000), "job_runtime", 2000)), one, "ran in turn",
		},
		"verify": {
			output(job("w", "rw=randwrite verify=crc32c", "write", writes, "read", did(500, 4096, 250))),
			"4 KiB randwrite at depth 1: 500; 4 KiB randread (verify pass) at depth 1: 2000", "verify pass",
		},
		"verify_backlog": {
			output(job("w", "rw=randwrite verify=md5 verify_backlog=8", "write", writes, "read", did(500, 4096, 1))),
			"4 KiB randrw (50% reads) at depth 1: 1000", "",
		},

		"two sizes": {
			output(job("r", "iodepth=16", "read", reads), job("w", "rw=write iodepth=2", "write", did(70, 1<<20, 1000))),
			"4 KiB randread (beside 1 MiB write) at depth 16: 1000; 1 MiB write (beside 4 KiB randread) at depth 2: 70", "share of the drive",
		},
		"two sizes in sim": {
			`{"kind":"sim","load":{"rw":"randrw"},"read":{"ios":10,"bytes":40960,"iops":10},"write":{"ios":1,"bytes":1048576,"iops":1}}`,
			"4 KiB randread (beside 1 MiB randwrite): 10; 1 MiB randwrite (beside 4 KiB randread): 1", "share of the drive",
		},
		"bssplit":      {output(job("a", "bssplit=4k/90:64k/10", "read", did(1000, 10240.512, 1000))), "mixed-size randread at depth 1: 1000", "only their mean"},
		"trims beside": {output(job("a", "", "read", reads), job("t", "rw=trim", "trim", writes)), "4 KiB randread (beside trims) at depth 1: 1000", "trims"},
		"trims alone":  {output(job("a", "", "read", reads), job("t", "rw=trim", "trim", writes, "groupid", 1)), one, `"t" only trimmed (500 IOPS)`},
		"a failure":    {output(job("a", "", "read", reads), job("b", "", "read", did(9000, 4096, 1000), "error", 5, "groupid", 1)), one, `"b" failed`},
	} {
		expect(t, name, c.text, c.want, c.warning)
	}
	for text, want := range map[string]string{
		output(job("a", "", "read", reads, "error", 5)):                                          "failed: input/output error",
		output(job("t", "rw=randtrim", "trim", writes)):                                          "only trimmed",
		output(job("a", "rw=randrw verify=md5", "read", did(1000, 4096, 1400), "write", writes)): "without verify",
		output(job("a", "filename="+strings.Repeat("a:", maxOption))):                            "longer than the limit",
		fixture(t, "beside.terse")[:300]:                                                         "cut short",
		strings.Replace(fixture(t, "beside.terse"), ";0;0;", ";0;0;1;1;x;", 1):                   "terse output",
		fixture(t, "beside.txt")[:200]:                                                           "ends before its results",
		strings.Repeat("a: (groupid=0, jobs=1): err= 0\n", maxFioJobs+1):                         "limit of 4096 jobs",
	} {
		if _, err := load(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gives %v, want %q", text, err, want)
		}
	}
}

func TestAPeakIsOfALoadAlone(t *testing.T) {
	peak, err := FindPeak(read(t, fixture(t, "verify.txt")), Filter{})
	if err != nil || peak.Run.Load.RW != "randwrite" {
		t.Errorf("of writes and their verify pass, it takes %s, %v", Describe(peak.Run), err)
	}
	peak, err = FindPeak(read(t, output(job("r", "iodepth=256", "read", did(81, 4096, 1000)), job("w", "rw=randwrite", "write", did(570, 1<<20, 1000)))), Filter{})
	if err != nil || IOPS(peak.Run) != 81 || !peak.Light {
		t.Errorf("reads beside writes give %+v, %v", peak, err)
	}
}

func TestAPacedLoadIsNoPeak(t *testing.T) {
	paced := func(load string, inFlight int) string {
		return fmt.Sprintf(`{"kind":"sim","load":{%s},"read":{"ios":1000,"bytes":4096000,"iops":1000,"latency_us":{"mean":%d000}}}`, load, inFlight)
	}
	for text, light := range map[string]bool{
		paced(`"iodepth":64`, 1) + paced(`"iodepth":128`, 1):    true,
		paced(`"iodepth":64`, 64) + paced(`"iodepth":128`, 128): false,
		paced(`"trace":"t"`, 200):                               true,
		paced(`"trace":"t","iodepth":200`, 200):                 false,
		paced(`"iodepth":200,"synced":true`, 200):               true,
	} {
		if peak, err := FindPeak(read(t, text), Filter{}); err != nil || peak.Light != light {
			t.Errorf("%s: light is %v, %v", text, peak.Light, err)
		}
	}
}

func TestUnrecordedLatencyIsAbsent(t *testing.T) {
	timed := func(percentiles object) object {
		side := did(1000, 4096, 1000)
		side["clat_ns"] = object{"mean": 60e3, "max": 9e6, "percentile": percentiles}
		return job("a", "", "read", side)
	}
	few, usual := timed(object{"50.000000": 50e3, "95.000000": 80e3}), timed(object{"50.000000": 55e3, "99.000000": 90e3})
	for name, c := range map[string]struct {
		text string
		want result.Latency
	}{
		"percentile_list":      {output(few), result.Latency{Mean: 60, P50: 50, Max: 9000}},
		"one job lacks p99":    {output(few, usual), result.Latency{Mean: 60, P50: 55, Max: 9000}},
		"one has gtod_reduce":  {output(usual, job("b", "", "read", did(1000, 4096, 1000))), result.Latency{}},
		"percentiles all zero": {output(timed(object{"0.00": 0, "99.000000": 0})), result.Latency{Mean: 60, Max: 9000}},
	} {
		if got := read(t, c.text)[0].Read.Latency; got != c.want {
			t.Errorf("%s gives %+v, want %+v", name, got, c.want)
		}
	}
}

// The files named beside are one run, of two readers and a writer under group_reporting.
func TestEveryFormatGivesTheSameFigures(t *testing.T) {
	want := read(t, fixture(t, "beside"))
	for _, text := range []string{
		strings.ReplaceAll(fixture(t, "beside.txt"), "read:", "\x1b[1mread:\x1b[0m"), fixture(t, "beside.terse"), fixture(t, "beside.terse") + fixture(t, "beside") + fixture(t, "beside.txt"),
	} {
		runs := read(t, text)
		if len(runs) != 2 {
			t.Fatalf("%.20q gives %s", text, summary(runs))
		}
		for i, r := range runs {
			got, exact := []result.Side{r.Read, r.Write}[i], []result.Side{want[i].Read, want[i].Write}[i]
			if got.IOs != exact.IOs || got.Bytes != exact.Bytes || !near(got.IOPS, exact.IOPS) || r.Load.Depth != []int{8, 4}[i] ||
				math.Abs(got.Latency.Mean-exact.Latency.Mean) > 0.01 || math.Abs(got.Latency.P99-exact.Latency.P99) > 1 {
				t.Errorf("%.20q gives %+v at depth %d, and the JSON %+v", text, got, r.Load.Depth, exact)
			}
		}
	}
}

func TestFio2(t *testing.T) {
	for name, want := range map[string]struct {
		reads int64
		p99   float64
	}{"fio-2.1.3.json": {5977, 7136}, "fio-2.2.10.json": {5609, 8768}, "fio-2.2.10.txt": {6949, 5536}, "fio-2.2.10.terse": {7884, 5472}} {
		r := read(t, fixture(t, name))[0]
		if r.Read.IOs != want.reads || r.Read.Latency.P99 != want.p99 || r.Load.BlockSize != 4096 || r.Load.Depth != 8 || r.Target != "/dev/vda" {
			t.Errorf("%s gives %+v", name, r)
		}
	}
}

func TestRunsInOneTextAreToldApart(t *testing.T) {
	expect(t, "three fios of two jobs", fixture(t, "appended.terse"),
		"4 KiB reads at depth 2: 14237; 4 KiB reads at depth 4: 21808; 4 KiB reads at depth 8: 34115", "were random")
	expect(t, "status reports", fixture(t, "status.terse"), "4 KiB reads at depth 4: 20408", "--status-interval")
	const verified = "4 KiB randwrite at depth 4: 22261; 4 KiB randread (verify pass) at depth 4: 23273"
	text := fixture(t, "verify.txt")
	expect(t, "two fios", text+text, verified+"; "+verified, "verify pass")
	expect(t, "a second report", text+text[strings.Index(text, "a: (groupid"):], verified, "verify pass")
}

func TestTextTellsDrivesAndCacheFromDiskStats(t *testing.T) {
	text, _, _ := strings.Cut(fixture(t, "fio-2.2.10.txt"), "Disk stats")
	disk := func(name string, ios int, more string) string {
		return fmt.Sprintf("  %s: ios=%d/%[2]d, merge=0/0, ticks=1/1, in_queue=2, util=90.00%%%s\n", name, ios, more)
	}
	const whole = "4 KiB randrw (50% reads) at depth 8: 13490"
	expect(t, "one drive", text+disk("sda", 6500, ""), whole, "")
	expect(t, "the cache", text+disk("sda", 3, ""), whole, "the drive saw only")
	expect(t, "two drives", text+disk("sda", 3300, "")+disk("sdb", 3300, ""), "4 KiB randrw (50% reads) at depth 4: 6745", "over 2 drives")
	expect(t, "an array", text+disk("md0", 6600, ", aggrios=3300/3300")+disk("sda", 3300, "")+disk("sdb", 3300, ""), whole, "/dev/md0 is made of 2 drives")
}

func TestLogs(t *testing.T) {
	var perRequest strings.Builder
	for i := range 4000 { // Two requests a millisecond.
		fmt.Fprintf(&perRequest, "%d, 1, 1, 4096, 0\n", i/2)
	}
	for _, c := range []struct {
		name, text string
		want       [3]float64
	}{
		{"a_bw.1.log", "1000, 100, 0, 0\n2000, 300, 0, 0\n", [3]float64{200 * 1024}},
		{"a_iops.log", perRequest.String(), [3]float64{1: 2000}},
		{"a_bw.2.log", perRequest.String(), [3]float64{1: 2000 * 4096}},
	} {
		log, err := parseLog(c.name, []byte(c.text))
		if err != nil || !near(log.Means[0], c.want[0]) || !near(log.Means[1], c.want[1]) || len(log.Ops[1]) > logPoints {
			t.Errorf("%s gives %+v, %v; want means of %v", c.name, log, err, c.want)
		}
	}
}

func FuzzLog(f *testing.F) {
	f.Add([]byte("1000, 100, 0, 0\n2000, 1, 1, 4096, 0x2000\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if log, err := parseLog("a_bw.1.log", text); err == nil {
			if _, err := json.Marshal(log); err != nil { // It refuses what is not finite.
				t.Fatal(err)
			}
		}
	})
}
