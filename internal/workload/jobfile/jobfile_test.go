package jobfile

import (
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"flashemu/internal/base/usage"
)

func read(text string) (*File, error) { return Parse("-", strings.NewReader(text)) }

func mustRead(t *testing.T, text string) *File {
	t.Helper()
	f, err := read(text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// one is a file of one job, with options between spaces.
func one(options string) string {
	return "[j]\nioengine=libaio\ndirect=1\n" + strings.ReplaceAll(options, " ", "\n")
}

func TestOptionsMeanWhatTheyDoInFio(t *testing.T) {
	sizes := func(j Job) any { return []int64{j.Sides[Read].Max, j.Sides[Write].Max, j.Sides[Trim].Max} }
	size := func(j Job) any { return j.Size.Bytes }
	depths := func(j Job) any { return []int{j.Depth, j.Refill} }
	rates := func(j Job) any { return []int64{j.Sides[Read].Rate, j.Sides[Write].Rate} }
	file := func(j Job) any { return j.File }
	for _, c := range []struct {
		options string
		get     func(Job) any
		want    any
	}{
		{"", func(j Job) any { return []any{j.RW, j.Depth, j.NumJobs, j.Unnamed} }, []any{"read", 1, 1, true}},
		{"", sizes, []int64{4096, 4096, 4096}},
		{"bs=8k,32k", sizes, []int64{8192, 32768, 32768}},
		{"bs=8k,32k,", sizes, []int64{8192, 32768, 4096}},
		{"blocksize=,8k", sizes, []int64{4096, 8192, 8192}},
		{"bsrange=16k-1k,2k:8k bs=64k", sizes, []int64{16384, 8192, 8192}},
		{"bssplit=4k/50:1k/:32k", func(j Job) any { return j.Sides[Write].Split },
			[]Share{{25, Amount{Bytes: 1024}}, {25, Amount{Bytes: 32768}}, {50, Amount{Bytes: 4096}}}},
		{"size=1MB", size, int64(1 << 20)},
		{"size=1MiB", size, int64(1e6)},
		{"size=1m kb_base=1000", size, int64(1e6)},
		{"kb_base=1000 size=1MiB", size, int64(1 << 20)},
		{"size=0x1000", size, int64(4096)},
		{"size=010", size, int64(10)},
		{"runtime=2 ramp_time=1m thinktime=7 startdelay=5ms-1ms", func(j Job) any {
			return []time.Duration{j.Runtime, j.Ramp, j.Think, j.Delay, j.LongestDelay}
		}, []time.Duration{2 * time.Second, time.Minute, 7 * time.Microsecond, time.Millisecond, 5 * time.Millisecond}},
		{"rwmixread=70 rwmixwrite=10", func(j Job) any { return j.ReadMix }, int64(90)},
		{"rate=1m,", rates, []int64{1 << 20, 0}},
		{"rate_iops=100 bsrange=4k-64k", rates, []int64{409600, 409600}},
		{"iodepth=16", depths, []int{16, 15}},
		{"iodepth=16 iodepth_low=4", depths, []int{16, 4}},
		{"iodepth=16 iodepth_batch_complete=8", depths, []int{16, 8}},
		{"iodepth=16 ioengine=psync", depths, []int{1, 0}},
		{"rw=write sync=dsync", func(j Job) any { return j.FUA }, true},
		{"rw=randread random_distribution=zipf", func(j Job) any { return []any{j.Dist, j.RandomMap} }, []any{Dist{Zipf, 1.1}, false}},
		{"rw=randread", func(j Job) any { return j.RandomMap }, true},
		{"rw=randread blockalign=512", func(j Job) any { return j.RandomMap }, false},
		{"filename=/dev/nvme0n1", file, ""},
		{"directory=/mnt", file, "/mnt/j.$jobnum"},
		{"directory=/mnt filename=a", file, "/mnt/a"},
		{"filename=${FLASHEMU_UNSET}", file, "${FLASHEMU_UNSET}"},
	} {
		if got := c.get(mustRead(t, one(c.options)).Jobs[0]); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.options, got, c.want)
		}
	}
}

const sections = `; a comment
[global]
bs=8k
[a]
numjobs=2 # clones
[global]
bs=16k
[b]
name=second
[c]
stonewall
bs=4k
[d]
wait_for=c
`

func TestSections(t *testing.T) {
	want := mustRead(t, sections)
	var got [][]any
	for _, j := range want.Jobs {
		got = append(got, []any{j.Name, j.Sides[Read].Min, j.NumJobs, j.After})
	}
	if !reflect.DeepEqual(got, [][]any{{"a", int64(8192), 2, []int(nil)}, {"second", int64(16384), 1, []int(nil)},
		{"c", int64(4096), 1, []int{0, 1}}, {"d", int64(16384), 1, []int{0, 1, 2}}}) {
		t.Errorf("got %v", got)
	}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sections)
	for _, text := range []string{wide, "\ufeff" + sections, strings.ReplaceAll(sections, "\n", " \r\n\t"), strings.ReplaceAll(sections, "=", " = "),
		strings.NewReplacer("global", "GLOBAL", "bs=8k", "BS=8K").Replace(sections)} {
		if got := mustRead(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v", text, got)
		}
	}
}

func TestIncludesAndVariables(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("DEPTH", "7")
	for name, text := range map[string]string{"main": one("") + "include inner", "inner": "iodepth=${DEPTH}\n",
		"loop": "[j]\ninclude again", "again": "include again", "wide": "[j]\n" + strings.Repeat("include empty\n", MaxIncludes+1), "empty": "",
		"nested": "[j]\ninclude main"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	if f, err := Parse(filepath.Join(dir, "main"), nil); err != nil || f.Jobs[0].Depth != 7 || len(f.Paths) != 2 {
		t.Errorf("%+v, %v", f, err)
	}
	for name, want := range map[string]string{"loop": "nest deeper", "wide": "limit of 4096 includes", "nested": "may not start a section"} {
		if _, err := Parse(filepath.Join(dir, name), nil); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWhatIsNotModelledIsNamed(t *testing.T) {
	for options, want := range map[string]string{
		"rw=write verify=crc32c":                               ":5: verify=crc32c is not modelled",
		"rw=write verify=crc32c do_verify=0":                   "",
		"verify=md5 zonemode=none nrfiles=1 stats=1 flow=0":    "",
		"thread gtod_reduce=1 log_avg_msec=5 refill_buffers":   "",
		"latency_target=5ms latency_window=1s":                 "latency_target=5ms",
		"stats=0":                                              "stats=0",
		"bs_unaligned":                                         "bs_unaligned is not",
		"nrfiles=4":                                            "nrfiles=4",
		"filename=a:b":                                         "several files",
		"filename=/dev/a:/dev/b":                               "2 devices",
		"direct=0":                                             "page cache",
		"direct=0 ioengine=nbd":                                "",
		"ioengine=sync iodepth=8":                              "iodepth=8 has no effect",
		"ioengine=mmap":                                        "ioengine=mmap is not",
		"[burn] ioengine=cpuio cpuload=50":                     `"burn" was left out`,
		"[global] ioengine=nbd exec_prerun=reboot [k] [l] [m]": "no command is run",
	} {
		got := mustRead(t, one(options)).Warnings
		if want == "" && len(got) > 0 || want != "" && (len(got) != 1 || !strings.Contains(got[0], want)) {
			t.Errorf("%s: got %q, want %q", options, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	t.Setenv("LONG", strings.Repeat("x", 4000))
	for text, want := range map[string]string{
		"":                                   "has no job",
		"[global]\nbs=4k":                    "has no job",
		"bs=4k\n[j]":                         `:1: "bs=4k" stands above the first section`,
		"[j":                                 "is not a section",
		one("iodeph=4"):                      ":4: iodeph=4: no such option of fio's is known; did you mean iodepth?",
		one("iodepth"):                       "needs a value",
		one("iodepth=0"):                     "out of range",
		one("direct=yes"):                    "use 0 or 1",
		one("rw=both"):                       "is not one of",
		one("rw=read:-8k"):                   "backwards",
		one("bs=4KiB"):                       "4KiB is 4000",
		one("size=1.5g"):                     "no fractions",
		one("size=(4*1024)"):                 "arithmetic",
		one("size=9999p"):                    "limit of 2^60",
		one("size=4z"):                       "no unit",
		one("size=${FLASHEMU_UNSET}"):        "${FLASHEMU_UNSET} is not set",
		one("runtime=1min"):                  "no unit",
		one("runtime=400d"):                  "limit of 365 days",
		one("bssplit=4k/60:8k/60"):           "add up to 120",
		one("rate=1m rate_iops=5"):           "exclude each other",
		one("random_distribution=pareto:2"):  "between 0 and 1",
		one("random_distribution=zoned:9/9"): "make that 100",
		one("wait_for=k [k]"):                "exactly one job above",
		one("read_iolog=log"):                "--trace",
		one("numjobs=1000 [k] numjobs=25"):   "limit of 1024 jobs",
		"[j]\ninclude /dev/zero":             "plain file",

		one("bssplit=" + strings.Repeat("4k:", maxShares+1)):      "limit of 256 parts",
		one("name=" + strings.Repeat("x", maxLine)):               "line is longer",
		one(strings.Repeat("name=${LONG} ", 300)):                 "limit of 1.0 MiB",
		one(strings.Repeat("thread ", int(MaxBytes)/len("word"))): "limit of 1.0 MiB",
	} {
		if _, err := read(text); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", text, err, want)
		}
	}
}

func TestEveryOptionOfFioIsKnown(t *testing.T) {
	help, _ := exec.Command("fio", "--cmdhelp=all").Output() // Its status is 1.
	names := regexp.MustCompile(`(?m)^ *([a-z_-]+) *:`).FindAllStringSubmatch(string(help), -1)
	if len(names) < 200 {
		t.Fatalf("fio lists %d options", len(names))
	}
	for _, name := range names {
		if _, err := read(one(name[1] + "=1")); err != nil && strings.Contains(err.Error(), "no such option") {
			t.Error(err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sections)
	f.Add(one("rw=randrw:4 bssplit=4k/50:8k,16k rate=,1m random_distribution=zoned:60/10:40/ size=10% startdelay=1-2 verify=md5"))
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "include") { // It would read this machine's files.
			return
		}
		file, err := read(text)
		if err != nil {
			if !usage.Is(err) {
				t.Errorf("not marked as wrong input: %v", err)
			}
			return
		}
		for i, j := range file.Jobs {
			if j.Refill >= j.Depth || j.Refill < 0 || j.Loops < 1 || slices.ContainsFunc(j.After, func(k int) bool { return k >= i }) ||
				slices.ContainsFunc(j.Sides[:], func(s Side) bool { return s.Min < 1 || s.Max < s.Min || s.Align < 1 || s.Rate < 0 }) {
				t.Errorf("%+v", j)
			}
		}
	})
}
