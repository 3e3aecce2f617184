package trace

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"flashemu/device"
	"flashemu/internal/base/textfile"
	"flashemu/internal/base/usage"
)

// sample is what each file in testdata says, in its own format.
var sample = []Record{
	{Op: device.Write, Offset: 1 << 20, Bytes: 4096},
	{At: time.Second, Offset: 5 << 40, Bytes: 512, Volume: 1},
	{At: 3 * time.Second, Offset: 1536, Bytes: 65536},
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sampleText(format string) string {
	return string(must(os.ReadFile(must(filepath.Glob("testdata/" + format + ".*"))[0])))
}

func drain(r *Reader) (records []Record, err error) {
	for {
		record, err := r.Next()
		if errors.Is(err, io.EOF) {
			return records, nil
		} else if err != nil {
			return records, err
		}
		records = append(records, record)
	}
}

func read(text string, options Options) (records []Record, warnings string, err error) {
	options.Stdin = strings.NewReader(text)
	r, err := Open("-", options)
	if err != nil {
		return nil, "", err
	}
	defer func() { must(0, r.Close()) }()
	records, err = drain(r)
	return records, strings.Join(r.Warnings(), "\n"), err
}

// expect checks a text's records, and that it warns of nothing or of warning.
func expect(t *testing.T, text string, options Options, warning string, want ...Record) {
	t.Helper()
	got, warnings, err := read(text, options)
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got[:min(len(got), 9)], err, want[:min(len(want), 9)])
	}
	if !strings.Contains(warnings, warning) || warning == "" && warnings != "" {
		t.Errorf("warnings %q, want %q", warnings, warning)
	}
}

func gz(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	must(io.WriteString(w, text))
	must(0, w.Close())
	return out.String()
}

func tarOf(texts ...string) string {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	must(0, w.WriteHeader(&tar.Header{Name: "d/", Typeflag: tar.TypeDir}))
	for i, text := range texts {
		must(0, w.WriteHeader(&tar.Header{Name: fmt.Sprint("d/", i), Size: int64(len(text))}))
		must(io.WriteString(w, text))
	}
	must(0, w.Close())
	return out.String()
}

func TestEveryFormatHoweverSaved(t *testing.T) {
	swap := func(old, with string) func(string) string {
		return func(s string) string { return strings.ReplaceAll(s, old, with) }
	}
	ways := map[string]func(string) string{
		"plain":       strings.Clone,
		"no newline":  strings.TrimSpace,
		"crlf":        swap("\n", "\r\n"),
		"cr":          swap("\n", "\r"),
		"blank lines": swap("\n", " \n\n"),
		"bom":         func(s string) string { return "\ufeff" + s + "\x1a" },
		"comment":     func(s string) string { return "# taken on 3 May\n" + s },
		"utf-16": func(s string) string {
			return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s))
		},
		"gzip":      gz,
		"two gzips": func(s string) string { return gz(s[:9]) + gz(s[9:]) },
		"zstd":      func(s string) string { return string(zstd.EncodeTo(nil, []byte(s))) },
		"tgz":       func(s string) string { return gz(tarOf(s)) },
		"tar of gz": func(s string) string { return tarOf("", gz(s)) },
		"zip": func(s string) string {
			var out bytes.Buffer
			w := zip.NewWriter(&out)
			must(io.WriteString(must(w.Create("trace")), s))
			must(0, w.Close())
			return out.String()
		},
	}
	for _, f := range formats {
		want := slices.Clone(sample)
		if f.name == "cloudphysics" || f.name == "baleen" {
			want[1].Volume = 0
		}
		text := sampleText(f.name)
		for way, save := range ways {
			t.Run(f.name+"/"+way, func(t *testing.T) {
				expect(t, save(text), Options{}, "", want...)
				expect(t, save(text), Options{Format: strings.ToUpper(f.name)}, "", want...)
			})
		}
		if f.commas {
			t.Run(f.name+"/spreadsheet", func(t *testing.T) {
				for _, comma := range []string{";", "\t", " , "} {
					expect(t, swap(",", comma)(text), Options{}, "", want...)
				}
				expect(t, swap("\n", ",,\n,,,\n")(strings.ToUpper(text)), Options{}, "", want...)
				expect(t, f.header+"\n"+text, Options{}, "", want...)
				expect(t, "Disk trace of May 2016\n"+text, Options{}, "Disk trace", want...)
			})
		}
	}
	expect(t, string(must(os.ReadFile("testdata/msr.csv.bz2"))), Options{}, "", sample...)
}

func TestRefusals(t *testing.T) {
	msr, deep := sampleText("msr"), sampleText("msr")
	for range textfile.MaxLayers + 1 {
		deep = gz(deep)
	}
	var volumes strings.Builder
	for v := range MaxVolumes + 1 {
		fmt.Fprintf(&volumes, "%d,R,0,512,1\n", v)
	}
	badSum := []byte(gz(tarOf(msr)))
	badSum[len(badSum)-6] ^= 1
	for _, c := range []struct{ text, format, want string }{
		{"", "", "holds no requests"},
		{"fio version 3 iolog\n0 f add\n", "", "holds no requests"},
		{"hello\n", "", ":1: the format is not recognised"},
		{msr + "1,web,0,Erase,0,512,1\n", "", `:4: field 4 is "Erase"`},
		{"128166372000000000,web,0,Read,-5,512,1\n" + msr, "", `:1: field 5 is "-5"`},
		{msr + "\n128166372000000000,web\n", "", ":5: the line has 2 fields and needs 7"},
		{msr + "oops\n", "", ":4: the line has 1 fields"},
		{msr + "1,web,0,Read,0,512,1\n", "", ":4: the time lies more than 100 years"},
		{msr + strings.Repeat("9", 3*MaxLine), "", ":4: the line is longer"},
		{msr + "#DIV/0!,web,0,Read,0,512,1\n", "", `:4: field 1 is "#DIV/0!"`},
		{"Timestamp;Response;IOType;LUN;Offset;Size\n1,5;0,1;R;0;0;512\n", "", `:2: field 1 is "1,5"`},
		{msr, "spc", ":1: field 2"},
		{msr, "csv", "not one of msr"},
		{"0,9007199254740993,512,r,0\n", "spc", "limit of 2^62"},
		{"0,99999999999999999999,512,r,0\n", "spc", "a whole number"},
		{"0,0,9999999999999,r,0\n", "spc", "larger than the limit"},
		{"0,0,512,r,NaN\n", "spc", "not a time"},
		{"1 0 8 8 1\n2 0 8 8 0\n", "", "say which with --trace-format"},
		{"1000\t0\t8\t8\t1\n9000\t0\t8\t8\t0\n", "", "say which with --trace-format"},
		{strings.Repeat(sampleText("mqsim"), 9) + "1.5 0 8 8 1\n", "", `:28: field 1 is "1.5"`},
		{"version,time,op,lbn,size\n1,5,28,512,512\n", "", `:1: the header has "lbn" as column 4`},
		{"fio version 4 iolog\n0 f read 0 512\n", "", `version "4" is not supported`},
		{"f read 0 512\n", "fio", "does not start with"},
		{"fio version 2 iolog\nf read 0\n", "", ":2: the line has 3 fields"},
		{sampleText("blkparse") + "8,0 1 7 4.0 312 D R 35 +\n", "", ":24: the line has 9 fields"},
		{sampleText("blkparse") + "8,0 1 7 4.0 312 D R 35\n", "", `:24: the request has no "sector + sectors"`},
		{sampleText("blkparse") + "oops\n", "", ":24: field 1"},
		{volumes.String(), "", "pick some with --trace-volume"},
		{gz(msr)[:60], "", "cut short"},
		{gz(volumes.String())[:90000], "", "cut short"},
		{tarOf(msr)[:1040], "", "cut short before its first request"},
		{"8,0 0 1 0.0 1 G R 0 + 1 [cat]\n", "", "none of its D, Q or C events"},
		{string(badSum), "", "checksum"},
		{deep, "", "times over"},
		{"\xfd7zXZ\x00\x00", "", "xz -dc"},
		{"7z\xbc\xaf\x27\x1c", "", "7z x -so"},
		{"\x07\x74\x61\x65\x00\x00", "", "blkparse -i -"},
		{tarOf("Read me\n"), "", "holds no trace"},
		{tarOf(msr, sampleText("spc")), "", "d/1 is in format spc"},
		{tarOf(msr, msr+"x\n"), "", "standard input/d/1:4:"},
	} {
		if _, _, err := read(c.text, Options{Format: c.format}); !usage.Is(err) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.50q: got %v, want %q", c.text, err, c.want)
		}
	}
}

func TestReadErrorIsNotEOF(t *testing.T) {
	_, err := Open("-", Options{Stdin: io.MultiReader(strings.NewReader(sampleText("msr")), iotest.ErrReader(os.ErrClosed))})
	if !errors.Is(err, os.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestPickVolumes(t *testing.T) {
	second := Record{Offset: 5 << 40, Bytes: 512}
	for format, name := range map[string]string{"msr": "web_1", "blkparse": "8,16", "fiu": "6:16", "fio": "/dev/sdb", "tencent": "1576"} {
		expect(t, sampleText(format), Options{Volumes: []string{name}}, "", second)
	}
	expect(t, sampleText("spc"), Options{Volumes: []string{"0,1"}}, "", sample...)
	expect(t, sampleText("spc"), Options{Volumes: []string{"1", "7"}}, "no volume 7", second)
	if _, _, err := read(sampleText("msr"), Options{Volumes: []string{"1"}}); err == nil || !strings.Contains(err.Error(), `it has "web_0", "web_1"`) {
		t.Errorf("got %v", err)
	}
}

func TestBlkparseFlags(t *testing.T) {
	expect(t, `8,0 0 1 0.0 1 Q FWS [jbd2]
8,0 0 2 0.0 1 Q FWFS 8 + 8 [jbd2]
8,0 0 3 0.0 1 Q DS 16 + 4194304 [fstrim]
8,0 0 4 0.0 1 Q FN 18446744073709551615 + 0 [x]
8,0 0 5 0.0 1 Q WS 0 [x]
8,0 0 6 0.0 1 D N 0 (00 ..) [x]
`, Options{}, "", Record{Op: device.Flush}, Record{Op: device.Flush}, Record{Op: device.Write, FUA: true, Offset: 4096, Bytes: 4096},
		Record{Op: device.Trim, Offset: 8192, Bytes: 1 << 31}, Record{Op: device.Flush})
}

func TestBlkparseLooksThroughTheWholeFileForD(t *testing.T) {
	const n = 20000
	queuedOnly := strings.Repeat("8,0 0 1 0.0 1 Q R 0 + 1 [cat]\n", n)
	expect(t, queuedOnly, Options{}, "", slices.Repeat([]Record{{Bytes: 512}}, n)...)
	late := queuedOnly + "8,0 0 1 0.0 1 D W 0 + 2 [cat]\n" + queuedOnly
	expect(t, late, Options{}, "", Record{Op: device.Write, Bytes: 1024})
	if _, _, err := read(late+"x\n", Options{}); err == nil || !strings.Contains(err.Error(), fmt.Sprintf(":%d:", 2*n+2)) {
		t.Errorf("got %v", err)
	}
}

func TestBlkparseFallsBackOnCompletions(t *testing.T) {
	for _, n := range []int{2, 20000} {
		done := strings.Repeat("8,0 0 1 0.0 0 C R 0 + 1 [0]\n", n)
		expect(t, done, Options{}, "only C events", slices.Repeat([]Record{{Bytes: 512}}, n)...)
		expect(t, done+"8,0 0 1 0.0 1 Q W 0 + 2 [cat]\n"+done, Options{}, "", Record{Op: device.Write, Bytes: 1024})
	}
}

func TestTarCutShortGivesItsWholeLines(t *testing.T) {
	const line, data = "0,0,4096,r,0\n", 2 * 512
	whole := func(n int) []Record { return slices.Repeat([]Record{{Bytes: 4096}}, n) }
	for _, n := range []int{3, 30000} {
		archive := tarOf(strings.Repeat(line, 2*n), line)
		for _, half := range []int{0, 6, len(line) - 1} {
			expect(t, archive[:data+n*len(line)+half], Options{}, "cut short within standard input/d/0", whole(n)...)
		}
		for _, end := range []int{strings.LastIndex(archive, "d/1") + 50, strings.LastIndex(archive, line) + 3} {
			expect(t, archive[:end], Options{}, "cut short", whole(2*n)...)
		}
	}
	// A member that is cut short does not cost those after it.
	packed := gz(line)
	expect(t, tarOf(packed[:len(packed)-4], line), Options{}, "cut short within standard input/d/0", whole(2)...)
	var text strings.Builder
	for i := range 30000 {
		fmt.Fprintf(&text, "8,0 0 1 0.0 1 Q R %d + 8 [cat]\n", i)
	}
	for _, archive := range []string{gz(tarOf(text.String())), tarOf(gz(text.String()))} {
		got, warnings, err := read(archive[:len(archive)/2], Options{})
		if n := len(got); err != nil || n < 10000 || got[n-1].Offset != int64(n-1)*sector || !strings.Contains(warnings, "cut short") {
			t.Errorf("%d records, %v, %q", n, err, warnings)
		}
	}
}

func TestFioVersion2(t *testing.T) {
	expect(t, "fio version 2 iolog\nf add\nf open\nf trim 0 2147483648\nf wait 500 0\nf wait 99 0\nf datasync 0 0\nf close", Options{}, "",
		Record{Op: device.Trim, Bytes: 1 << 31}, Record{Op: device.Flush, At: 500 * time.Microsecond})
}

func TestFioVersion3HasSyncfsAndNoWait(t *testing.T) {
	expect(t, "fio version 3 iolog\n1 f write 0 512\n2 f wait 500 0\n3 /mnt syncfs 0 0\n", Options{}, "1 wait lines were skipped",
		Record{Op: device.Write, Bytes: 512}, Record{Op: device.Flush, At: 2 * time.Microsecond, Volume: 1})
}

func TestRequestsThatMoveNoData(t *testing.T) {
	expect(t, sampleText("systor")+"1455591604.1,0.1,,2,0,512\n1455591604.1,0.1,R,2,0,0\n", Options{}, "2 requests", sample...)
}

func TestTimes(t *testing.T) {
	at := func(ms ...time.Duration) (records []Record) {
		for _, m := range ms {
			records = append(records, Record{At: m * time.Millisecond, Bytes: 512})
		}
		return records
	}
	spc := func(seconds ...string) string { return "0,0,512,r," + strings.Join(seconds, "\n0,0,512,r,") }
	expect(t, spc("1.097", "1", "1.2", "1.103"), Options{}, "", at(0, 97, 103, 200)...)
	expect(t, spc("0", "5e-03", ".5"), Options{}, "", at(0, 5, 500)...)
	expect(t, spc("0", "60", "0", "1"), Options{}, "one after another", at(0, 60000, 60000, 61000)...)
	expect(t, tarOf("Terms of use\n", spc("0", "2"), spc("1")), Options{}, "d/0", at(0, 1000, 2000)...)
	expect(t, strings.Repeat("1538323200,0,1,0,7\n", 4)+strings.Repeat("1538323260,0,1,0,7\n", 2), Options{}, "spread evenly",
		at(0, 250, 500, 750, 60000, 60500)...)
	// A time that its neighbours belie is mended, and one that may be true is named.
	expect(t, spc("5", "6", "1300000000", "7", "8"), Options{}, "input:3: the time is 41.2 years from", at(0, 1000, 1000, 2000, 3000)...)
	expect(t, spc("9000", "0", "9001", "0", "9002"), Options{}, "as were 1 more", at(0, 0, 1000, 1000, 2000)...)
	expect(t, spc("5", "6", "4006"), Options{}, "input:3: the time is 66.7 min after that of line 2", at(0, 1000, 4001000)...)
	expect(t, spc("5", "6", "4006"), Options{IgnoreTimes: true}, "", at(0, 1000, 4001000)...)
	expect(t, spc("0", "100", "200", "300"), Options{}, "", at(0, 100e3, 200e3, 300e3)...)
	expect(t, spc("900", "901", "0", "1"), Options{}, "one after another", at(0, 1000, 1000, 2000)...)

	expect(t, spc("1", "3.0"), Options{Unit: time.Millisecond}, "", at(0, 2)...)
	expect(t, "1 0 0 1 1\n3 0 0 1 1\n", Options{Unit: time.Second}, "", at(0, 2000)...)
	expect(t, "1.5 0 0 1 1\n3 0 0 1 1\n", Options{Unit: time.Second}, "", at(0, 1500)...)
	expect(t, strings.Repeat(spc("1\n"), reorderCount+1)+spc("0"), Options{}, "out of order", slices.Repeat(at(0), reorderCount+2)...)
}

func TestMemoryIsBounded(t *testing.T) {
	r := must(Open("-", Options{Stdin: strings.NewReader(strings.Repeat("1,W,0,512,5\n", 8*reorderCount))}))
	defer func() { must(0, r.Close()) }()
	if n := len(must(drain(r))); n != 8*reorderCount || cap(r.timeline.pending) > 3*reorderCount {
		t.Errorf("room for %d of %d records", cap(r.timeline.pending), n)
	}
}

func TestRewind(t *testing.T) {
	for _, path := range []string{"-", "testdata/msr.csv.bz2"} {
		r := must(Open(path, Options{Stdin: strings.NewReader(gz(tarOf(sampleText("msr")))), Rewind: true}))
		for round := range 3 {
			if got := must(drain(r)); !slices.Equal(got, sample) {
				t.Errorf("%s, round %d: %v", path, round, got)
			}
			must(0, r.Rewind())
		}
		must(0, r.Close())
	}
}

// TestFilesAreCountedAsTheirColumnsSay also reads MQSim's own traces, where they
// lie beside the repository.
func TestFilesAreCountedAsTheirColumnsSay(t *testing.T) {
	for _, path := range append(must(filepath.Glob("../../../../shared/traces/*.trace")), "testdata/mqsim.txt") {
		var want, got [2]int64
		for line := range strings.Lines(string(must(os.ReadFile(path)))) {
			var ns, volume, first, sectors, isRead int64
			must(fmt.Sscan(line, &ns, &volume, &first, &sectors, &isRead))
			want[1-isRead] += sectors * 512
		}
		r := must(Open(path, Options{}))
		for _, record := range must(drain(r)) {
			got[record.Op] += record.Bytes
		}
		if got != want || r.Format() != mqsim || len(r.Warnings()) > 0 {
			t.Errorf("%s as %s: %v bytes, want %v; %q", path, r.Format(), got, want, r.Warnings())
		}
		must(0, r.Close())
	}
}

func FuzzReader(f *testing.F) {
	for i, name := range Formats() {
		f.Add(sampleText(name), uint8(i))
		f.Add(sampleText(name), uint8(len(formats)))
	}
	f.Add(gz(tarOf(sampleText("msr"))), uint8(0))
	f.Add(tarOf(sampleText("msr"))[:1100], uint8(0))
	f.Add("0,0,512,r,1\n0,0,512,r,900000\n0,0,512,r,2\n", uint8(1))
	names := append(Formats(), "")
	f.Fuzz(func(t *testing.T, text string, format uint8) {
		records, _, err := read(text, Options{Format: names[int(format)%len(names)]})
		if err != nil && !usage.Is(err) {
			t.Errorf("not marked as wrong input: %v", err)
		}
		var last time.Duration
		for _, r := range records {
			if r.At < last || r.Offset < 0 || r.Offset > MaxOffset || r.Bytes > MaxTrim || (r.Bytes <= 0) != (r.Op == device.Flush) {
				t.Fatalf("%+v after %v", r, last)
			}
			last = r.At
		}
	})
}

func BenchmarkReader(b *testing.B) {
	for _, name := range []string{"msr", mqsim} {
		line, _, _ := strings.Cut(sampleText(name), "\n")
		b.Run(name, func(b *testing.B) {
			text := strings.Repeat(line+"\n", b.N)
			b.ResetTimer()
			b.ReportAllocs()
			r := must(Open("-", Options{Stdin: strings.NewReader(text)}))
			for range b.N {
				must(r.Next())
			}
		})
	}
}
