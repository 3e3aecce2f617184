package profile

import (
	"os"
	"slices"
	"strings"
	"testing"

	"flashemu/internal/base/units"
)

func TestEveryKeyAndDriveIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/reference/profiles.md")
	if err != nil {
		t.Fatal(err)
	}
	text, _ := Builtin(Default)
	entries, err := readEntries(Default, text)
	if err != nil {
		t.Fatal(err)
	}
	names := Names()
	for _, k := range new(Profile).keys() {
		names = append(names, k.name)
		// A file's name is its profile's, unless it says otherwise.
		if k.name != "name" && !slices.ContainsFunc(entries, func(e entry) bool { return e.key == k.name }) {
			t.Errorf("%s is not in builtin/tlc.toml", k.name)
		}
	}
	for _, name := range names {
		if !strings.Contains(string(page), "\n| `"+name+"` |") {
			t.Errorf("%s has no row in docs/reference/profiles.md", name)
		}
	}
}

func TestEveryBuiltinScalesAndLastsItsRatedLife(t *testing.T) {
	for _, name := range Names() {
		if text, _ := Builtin(name); !strings.HasPrefix(string(text), "# Source") || !strings.Contains(string(text), "assumed") {
			t.Errorf("%s names no sources or no assumptions", name)
		}
		for _, size := range []int64{0, units.GiB, 3_000_000_512, 37 * units.GiB, units.TiB} {
			if _, err := Load(Choice{Profile: name, Size: size / 512 * 512}); err != nil {
				t.Fatalf("%s at %d bytes: %v", name, size, err)
			}
		}
		p, _ := Load(Choice{Profile: name})
		d := p.Drive
		fresh, _ := d.ECC.Retries(d.Errors.RBER(0, 0, 0))
		if _, recovered := d.ECC.Retries(d.Errors.RBER(float64(d.Wear.Endurance), 365, 0)); fresh != 0 || !recovered {
			t.Errorf("%s: %d retries when new; readable a year after its rated life: %v", name, fresh, recovered)
		}
	}
}
