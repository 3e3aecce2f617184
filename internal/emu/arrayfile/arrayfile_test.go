package arrayfile

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
	"flashemu/raid"
)

const three = "[[member]]\nprofile = \"nvme\"\nsize = \"1GiB\"\ncount = 3\n"

func save(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustRead(t *testing.T, path string) *File {
	t.Helper()
	f, err := Read(path)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	dir := t.TempDir()
	want := mustRead(t, save(t, dir, "a.toml", three))
	if want.Shape != (raid.Shape{Level: 5, Width: 3, Chunk: 64 * units.KiB, Layout: raid.Adaptive}) || len(want.Members) != 3 {
		t.Fatalf("the defaults are %+v", want)
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(three, "\n", "\r\n"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{
		"\ufeff" + three, string(wide), "Level = \"5\"\nchunk = 65536\nLAYOUT = \" Adaptive\"\n\n" + three,
		`member = [{profile = "nvme", size = "1g", count = 2}, {profile = "NVMe", size = "1024MiB"}]`,
	} {
		got := mustRead(t, save(t, dir, "a.toml", text))
		if got.Shape != want.Shape || len(got.Members) != 3 || !reflect.DeepEqual(got.Members[2].Drive, want.Members[2].Drive) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestProfileLiesBesideTheFile(t *testing.T) {
	dir := t.TempDir()
	save(t, dir, "mine.toml", "size = \"2GiB\"\n")
	f := mustRead(t, save(t, dir, "a.toml", three+"[[member]]\nprofile = \"mine.toml\"\nset = [\"wear.initial_cycles=7\"]\n"))
	if d := f.Members[3].Drive; d.Size != 2*units.GiB || d.Wear.InitialCycles != 7 {
		t.Errorf("the member is %+v", d)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                          "there are no members",
		"[member]\nsize = \"1GiB\"": "[[member]]",
		"# caf\xe9\n" + three:       "not UTF-8",
		three + "set = [\"ftl.capacity=variant\"]": "capacity-variant drive cannot be in an array",
		"member = [1]":                         "member 0: is not a table",
		"chunk = 64KiB\n" + three:              "a.toml:1: not valid TOML",
		"format_version = 2\nx = 1\n" + three:  "format_version: 2 is not one",
		"widt = 3\n" + three:                   "did you mean width",
		"level = 5\nLevel = 6\n" + three:       "set twice",
		"level = 4\n" + three:                  "use 5 or 6",
		"level = 6\n" + three:                  "needs as many members",
		"width = 0\n" + three:                  "width: \"0\" is not a whole number above 0",
		"width = [3]\n" + three:                "takes one value",
		"chunk = \"64kB\"\n" + three:           "multiple of 4KiB",
		"chunk = \"8MiB\"\n" + three:           "too large to serve",
		"layout = \"fast\"\n" + three:          "adaptive",
		three + "level = 6":                    "member 0: there is no key \"level\"",
		three + "set = [1]":                    "list of strings",
		three + "set = [\"timing.raed=1us\"]":  "did you mean timing.read",
		three + "[[member]]\nsize = 0":         "member 3: size: 0 is no drive",
		three + "[[member]]\nsize = \"64KiB\"": "member 3: ",
		three + "[[member]]\nprofile = \"no\"": "neither a file nor a built-in",
		three + "[[member]]\ncount = 99999999": "at most 1024 members",
	} {
		_, err := Read(save(t, t.TempDir(), "a.toml", text))
		if !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v, want %q", text, err, want)
		}
	}
}

// Jiao's Table 9, in GiB/s.
func TestExamplesHaveThePapersSpeeds(t *testing.T) {
	f, err := ReadForPlan("../../../examples/arrays/raid6.toml")
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range map[int][2]float64{0: {3.33, 1.35}, 4: {3.33, 1.28}, 5: {2.58, 1.30}, 9: {0.48, 0.43}} {
		s := Speed(f.Members[i])
		if got := [2]float64{s.Read / float64(units.GiB), s.Write / float64(units.GiB)}; math.Hypot(got[0]-want[0], got[1]-want[1]) > 0.005 {
			t.Errorf("member %d reads and writes %.3f GiB/s, want %v", i, got, want)
		}
	}
}

func TestReport(t *testing.T) {
	r, err := mustRead(t, "../../../examples/arrays/raid5.toml").Report(Carbon{Embodied: 100, Operational: 10})
	if err != nil {
		t.Fatal(err)
	}
	idle := 410 * float64(units.GiB) / 1e12 // Six drives cut to 20 GiB, of 530.
	if c := r.Conventional; c.UsableBytes != 100*units.GiB || math.Abs(c.IdleEmbodiedKg-100*idle) > 1e-9 || math.Abs(c.IdleKgEveryYear-10*idle) > 1e-9 {
		t.Errorf("one conventional array gives %+v", c)
	}
	last := r.Groups[len(r.Groups)-1]
	if r.Utilization < 0.99999 || r.Symmetric.UsableBytes != 340*units.GiB || last.OffsetBytes+last.SizeBytes != r.UsableBytes {
		t.Errorf("the report is %+v", r)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("level = 6\nwidth = 4\nchunk = \"4k\"\nread_around = false\n" + three + "[[member]]\nset = [\"buffer.size=0\"]")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := parse("a.toml", []byte(text), func(c profile.Choice) (*profile.Profile, error) {
			if _, ok := profile.Builtin(c.Profile); !ok {
				c.Profile = "" // The fuzzer must not open files.
			}
			return profile.Load(c)
		})
		if err != nil {
			return
		}
		if r, err := file.Report(DefaultCarbon); err != nil || r.UsableBytes <= 0 || r.Utilization > 1 {
			t.Fatalf("a file that was accepted gives %+v, %v", r, err)
		}
	})
}
