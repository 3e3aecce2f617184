package e2e

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
)

// The kills fall inside shrinks of a served image, with its real files and syncs.
func TestElasticVolumeSurvivesKills(t *testing.T) {
	const size = 48 * units.MiB
	dir := t.TempDir()
	image, file := filepath.Join(dir, "drive.img"), filepath.Join(dir, "data")
	want := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want) // Never fails.
	if err := os.WriteFile(file, want, 0o600); err != nil {
		t.Fatal(err)
	}
	run(t, "flashemu", append([]string{"create", image}, shortLived("48MiB")...)...)
	s := serve(t, image, "--timing", "off")
	run(t, "nbdcopy", file, s.URI)
	must := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	restart := func(when string) {
		t.Helper()
		s = serve(t, image, "--timing", "off")
		if !bytes.Equal([]byte(run(t, "nbdcopy", s.URI, "-")), want) {
			t.Fatalf("the contents changed %s", when)
		}
	}
	must(control.Elastic.Call(t.Context(), s.Control, control.None{}))

	// Each round frees every other segment of a stretch, so that it takes four remaps.
	for round := range int64(4) {
		for i := range int64(4) {
			r := control.Range{Offset: (8*round + 2*i) * units.MiB, Length: units.MiB}
			must(control.Discard.Call(t.Context(), s.Control, control.DiscardArgs{Ranges: []control.Range{r}}))
			clear(want[r.Offset:][:r.Length])
		}
		target, remapped := size-4*(round+1)*units.MiB, stat(t, s.Control).RemappedBytes
		ended := make(chan bool, 1)
		go func(socket string) {
			// The kill may come before or after the answer.
			_, _ = control.Shrink.Call(t.Context(), socket, control.ShrinkArgs{Size: target})
			ended <- true
		}(s.Control)
		for now := remapped; now < remapped+round*units.MiB && len(ended) == 0; {
			got, err := control.Stat.Call(t.Context(), s.Control, control.StatArgs{})
			must(got, err)
			now = got.RemappedBytes
		}
		s.kill(t)
		<-ended
		restart("by a kill in a shrink")
		run(t, "flashemu", "ctl", s.Control, "shrink", units.ExactSize(target))
	}
	if got := stat(t, s.Control); got.SizeBytes != size || got.Volume.DriveBytes != 32*units.MiB {
		t.Errorf("the volume has %d bytes: %+v", got.SizeBytes, got.Volume)
	}
	if o := try(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", s.URI); !strings.Contains(o.stdout+o.stderr, "No space left") {
		t.Errorf("a write with no slot left gave %+v", o)
	}
	if o := try(t, "flashemu", "ctl", s.Control, "remap", "0", "1MiB", "1MiB"); o.status != 2 {
		t.Errorf("a remap beneath the volume gave %+v", o)
	}

	s.stop(t)
	run(t, "truncate", "--size=20", filepath.Join(image, "volume"))
	restart("by damage to one copy of the map")
	s.stop(t)
	run(t, "cmp", filepath.Join(image, "volume"), filepath.Join(image, "volume.copy"))
	run(t, "truncate", "--size=0", filepath.Join(image, "volume"), filepath.Join(image, "volume.copy"))
	if o := try(t, "flashemu", "stat", image); o.status != 1 || !strings.Contains(o.stderr, "volume.copy") {
		t.Errorf("with both copies damaged: %+v", o)
	}
}
