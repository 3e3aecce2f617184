package profile

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

func fromFile(t *testing.T, text string) (*Profile, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "drive.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(Choice{Profile: path})
}

func must(t *testing.T) func(*Profile, error) *Profile {
	return func(p *Profile, err error) *Profile {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return p
	}
}

func TestDefaultDriveIsThePapers(t *testing.T) {
	p := must(t)(Load(Choice{}))
	if want := "8 channels × 8 dies × 1 planes × 512 blocks × 1024 pages of 4KiB"; p.Layout() != want || p.Drive.Size != 120*units.GiB || p.Shortened {
		t.Errorf("got %s, %d bytes", p.Layout(), p.Drive.Size)
	}
}

func TestEveryBuiltinReadsBackFromItsCopies(t *testing.T) {
	for _, name := range Names() {
		p := must(t)(Load(Choice{Profile: name}))
		commented, _ := Builtin(name)
		for _, text := range []string{string(p.TOML()), string(commented), "# mine\n" + string(commented)} {
			if again := must(t)(fromFile(t, text)); !reflect.DeepEqual(again.Drive, p.Drive) {
				t.Errorf("%s changed:\n%+v\n%+v", name, p.Drive, again.Drive)
			}
		}
	}
}

func TestSizeKeepsParallelismAndOverprovisioning(t *testing.T) {
	for _, size := range []int64{128 * units.MiB, units.GiB, 7*units.GiB + 512, 120 * units.GiB, units.TiB} {
		c := must(t)(Load(Choice{Size: size})).Drive
		g := c.Flash.Geometry
		physical := c.Superblocks() * int64(g.Dies()*g.PagesPerBlock) * g.PageSize
		if spare := float64(physical)/float64(size) - 1; c.Superblocks() < 512 || g.Dies() != 64 || spare < 0.0655 || spare > 0.0678 {
			t.Errorf("%d bytes: %d superblocks, %d dies, %.4f spare", size, c.Superblocks(), g.Dies(), spare)
		}
		if max(g.PagesPerErase, g.PagesPerBlock) != 1024 {
			t.Errorf("%d bytes: an erase pays for %d pages", size, g.PagesPerErase)
		}
	}
	p := must(t)(Load(Choice{Size: 8 * units.GiB, Set: []string{"geometry.pages_per_block=256"}}))
	if p.Drive.Flash.Geometry.PagesPerBlock != 256 {
		t.Errorf("a block length that was asked for became %s", p.Layout())
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "size = \"1GiB\"\n[timing]\nread = \"80µs\"\n[ftl]\ngc = \"fifo\"\n"
	want := must(t)(fromFile(t, clean)).Drive
	if want.GC != "fifo" || want.Flash.Timing.Read[0] != 80*time.Microsecond || want.Flash.Timing.Erase != 5*time.Millisecond {
		t.Fatalf("%+v", want)
	}
	wide := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide += string([]byte{byte(unit), byte(unit >> 8)})
	}
	for name, text := range map[string]string{
		"BOM and CRLF": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16":       wide,
		"capitals":     strings.ToUpper(strings.ReplaceAll(clean, "µ", "u")),
		"other forms":  "\n\nSize = 1073741824\ntiming.read = ['80 us']\nftl = {gc = \"FIFO\"}",
	} {
		if got := must(t)(fromFile(t, text)).Drive; !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestWrongSettingsAreRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"[ftl]\n\noverprovision = 0":                 "drive.toml:3: ftl.overprovision = 0 leaves no room for garbage collection",
		"[ftl]\noverprovison = 0.1":                  "drive.toml:2: there is no setting \"ftl.overprovison\"; did you mean ftl.overprovision?",
		"channels = 4":                               "did you mean geometry.channels?",
		"[timing]\nread = 50":                        "drive.toml:2: timing.read: \"50\" is not a duration",
		"[timing]\nread = 50us":                      "drive.toml:2: not valid TOML",
		"[timing]\nread = \"0s\"":                    "timing.read = 0s is out of range",
		"[geometry]\nchannels = 9223372036854775807": "geometry.channels = 9223372036854775807 is out of range",
		"[geometry]\npage_size = \"3k\"":             "geometry.page_size = 3k is not a power of two",
		"size = \"900TiB\"":                          "size = 900TiB needs more than 2^32 map entries",
		"size = \"1MiB\"":                            "leaves no room for garbage collection",
		"size = 1000":                                "size = 1000 is not a multiple",
		"[ftl]\noverprovision = nan":                 "ftl.overprovision: \"NaN\" is not a number",
		"[ftl]\ngc = \"best\"":                       "use one of cost-benefit, fifo, greedy",
		"[ftl]\nwear_leveling = \"obp:4\"":           "ftl.wear_leveling = obp:4 is not a policy",
		"[buffer]\nsize = 512":                       "buffer.size = 512 cannot hold one program",
		"[ecc]\nbits = 1\nmax_retries = 0":           "ecc.bits = 1 cannot correct even a new block",
		"size = \"1g\"\nSIZE = \"2g\"":               "size is set twice",
		"format_version = 2":                         "format_version = 2 is not one that this build reads",
		"base = \"../tlc\"":                          "is not a built-in drive",
		"# nothing":                                  "holds no settings",
		"a = " + strings.Repeat("[", 60_000):         "not valid TOML",
		strings.Repeat("#", 70_000):                  "longer than the limit",
	} {
		if _, err := fromFile(t, text); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50q: %v; want %q", text, err, want)
		}
	}
}

func TestAdvisedOverprovisioningIsEnough(t *testing.T) {
	_, err := Load(Choice{Set: []string{"ftl.overprovision=0"}})
	_, advice, _ := strings.Cut(err.Error(), "use at least ")
	advice, _, _ = strings.Cut(advice, ",")
	must(t)(Load(Choice{Set: []string{"ftl.overprovision=" + advice}}))
}

// An accepted profile reads back from its own text, and makes a drive that works.
func FuzzParse(f *testing.F) {
	for _, name := range Names() {
		text, _ := Builtin(name)
		f.Add(text)
	}
	f.Add([]byte("size = '8MiB'\ngeometry = {channels = 1, dies_per_channel = 2, pages_per_block = 4}\nbuffer.size = '64k'\nftl.gc = 'fifo'"))
	f.Fuzz(func(t *testing.T, text []byte) {
		p, err := Parse("fuzz", text)
		if err != nil {
			return
		}
		again, err := Parse("again", p.TOML())
		if err != nil || !reflect.DeepEqual(again.Drive, p.Drive) {
			t.Fatalf("does not read back: %v\n%s", err, p.TOML())
		}
		if p.Drive.Memory() < units.MiB {
			writeOnce(t, p.Drive)
		}
	})
}

func writeOnce(t *testing.T, c ftl.Config) {
	queue := new(device.Queue)
	d, err := ftl.New(queue, c, nil)
	if err != nil {
		t.Fatal(err)
	}
	done := false
	d.Submit(&device.Request{Op: device.Write, Length: c.Size, FUA: true, Done: func(*device.Request) { done = true }})
	if queue.Run(); !done || d.Check() != nil {
		t.Fatalf("done: %v; check: %v", done, d.Check())
	}
}
