package stack

import (
	"os"
	"path/filepath"
	"testing"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/image"
	"flashemu/internal/sim/aging"
)

func TestAmplificationCountsAgingAndReplacedMembers(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	file, path := filepath.Join(t.TempDir(), "array.toml"), filepath.Join(t.TempDir(), "image")
	must(os.WriteFile(file, []byte("[[member]]\nprofile = \"sata\"\nsize = \"8MiB\"\ncount = 3\n"), 0o666))
	f, err := arrayfile.Read(file)
	must(err)
	im, err := image.Create(path)
	must(err)
	s, err := New(im, Plan{Array: f})
	must(err)

	plan := aging.Plan{Goal: aging.Goal{Kind: aging.Written, Amount: float64(32 * units.MiB)}, Load: aging.DefaultLoad(), Factor: 1}
	_, err = s.Age(t.Context(), plan, new(1), aging.Hooks{})
	must(err)
	aged := s.Stat(false)
	if aged.HostBytesWritten != 32*units.MiB || aged.WriteAmplification != aged.Members[1].WriteAmplification {
		t.Errorf("after aging one member by 32 MiB the host wrote %d bytes, amplified %v times and on the member %v",
			aged.HostBytesWritten, aged.WriteAmplification, aged.Members[1].WriteAmplification)
	}

	_, err = s.Fail(1)
	must(err)
	_, err = s.Replace(t.Context(), image.Directly, Replacement{Member: 1}, func(float64) {})
	must(err)
	check := func(when string) {
		t.Helper()
		if now := s.Stat(false); now.HostBytesWritten != aged.HostBytesWritten || now.FlashBytesWritten != aged.FlashBytesWritten {
			t.Errorf("%s the host's and the flash's bytes are %d and %d, and were %d and %d", when,
				now.HostBytesWritten, now.FlashBytesWritten, aged.HostBytesWritten, aged.FlashBytesWritten)
		}
	}
	check("after a replacement")
	must(s.Close())
	s, err = Open(path, image.ReadOnly)
	must(err)
	defer s.Image.Abandon()
	check("after a restart")
}
