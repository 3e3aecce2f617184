package image

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/emu/profile"
)

func createWith(t testing.TB, size int64, set ...string) string {
	t.Helper()
	return createFrom(t, profile.Choice{Size: size, Set: append(set, "geometry.channels=1", "geometry.dies_per_channel=2", "ftl.overprovision=0.5")})
}

func (o opened) inUse() int64 { return o.drive.Stats().Variance.InUse }

func TestWhatIsInUseSurvivesEveryEnd(t *testing.T) {
	t.Setenv("TMPDIR", "/dev/shm") // The histories sync thousands of times.
	const size, sector = 4 << 20, device.SectorSize
	rapid.Check(t, func(r *rapid.T) {
		unit := rapid.SampledFrom([]int64{512, 2048, 4096, 16384}).Draw(r, "unit")
		path := createWith(t, size, "ftl.capacity=variant", "geometry.page_size=16KiB", fmt.Sprint("ftl.mapping_unit=", unit))
		o := open(t, path, ReadWrite)
		defer func() {
			o.Abandon()
			check(t, os.RemoveAll(path))
		}()
		if rapid.Bool().Draw(r, "filled") {
			check(t, o.drive.Fill(t.Context()))
		}
		used := make([]bool, size/unit)
		for range 10 {
			// The ranges lie about the end of a sector of the bitmap of the smallest units.
			offset, length := sector*rapid.Int64Range(3950, 4100).Draw(r, "offset"), sector*rapid.Int64Range(1, 70).Draw(r, "length")
			request := device.Request{Offset: offset, Length: length, Done: func(r *device.Request) { check(t, r.Err) }}
			switch step := rapid.SampledFrom([]string{"write", "zeros", "no hole", "trim", "remap", "kill", "close"}).Draw(r, "step"); step {
			case "write", "zeros", "no hole":
				request.Op, request.Data = device.Write, bytes.Repeat([]byte{step[0] - 'z'}, int(length))
				if step == "no hole" {
					request.Op, request.NoHole = device.WriteZeroes, true
				}
				o.drive.Submit(&request)
				for u := offset / unit; u*unit < offset+length; u++ {
					used[u] = true
				}
			case "trim":
				request.Op = device.Trim
				o.drive.Submit(&request)
				for u := (offset + unit - 1) / unit; (u+1)*unit <= offset+length; u++ {
					used[u] = false
				}
			case "remap":
				from, n := offset/unit, length/unit+1
				o.drive.Remap((from+n)*unit, from*unit, n*unit, func(err error) { check(t, err) })
				copy(used[from+n:], used[from:from+n])
				clear(used[from : from+n])
			case "close":
				check(t, o.Close())
				fallthrough
			default:
				o.Abandon()
				o = open(t, path, ReadWrite)
			}
			o.queue.Run()
			if want := int64(len(slices.DeleteFunc(slices.Clone(used), func(is bool) bool { return !is }))) * unit; o.inUse() != want {
				r.Fatalf("%d bytes are in use, and should be %d", o.inUse(), want)
			}
		}
	})
}

// scattered writes one sector in each of 64 blocks of the host's.
func scattered(t *testing.T, capacity string) (path string, o opened) {
	path = createWith(t, smallSize, "ftl.mapping_unit=512", "ftl.capacity="+capacity)
	o = open(t, path, ReadWrite)
	for i := range int64(64) {
		o.do(t, device.Write, i*4096, 512, bytes.Repeat([]byte{1}, 512))
	}
	return path, o
}

func TestAKillMapsOnlyTheUnitsThatWereWritten(t *testing.T) {
	path, o := scattered(t, "fixed")
	o.Abandon()
	if got := open(t, path, ReadOnly).drive.Stats().Mapped; got != 64*512 {
		t.Errorf("%d bytes are mapped", got)
	}
}

func TestAllocationIsMadeAgainFromTheContents(t *testing.T) {
	file := func(path string) string { return filepath.Join(path, allocationFile) }
	zero := func(path string) error { return os.WriteFile(file(path), make([]byte, 512), 0o666) }
	for name, test := range map[string]struct {
		spoil           func(path string) error
		killed, damaged bool
	}{
		"not synced before a loss of power": {zero, true, false},
		"zeroed":                            {zero, false, true},
		"garbled":                           {func(path string) error { return os.WriteFile(file(path), bytes.Repeat([]byte{9}, 512), 0o666) }, true, true},
		"missing":                           {func(path string) error { return os.Remove(file(path)) }, false, true},
		"an earlier release's":              {asEarlierRelease, false, false},
		"an earlier release's, killed":      {asEarlierRelease, true, false},
	} {
		path, o := scattered(t, "variant")
		if check(t, o.drive.Fill(t.Context())); !test.killed {
			check(t, o.Close())
		}
		o.Abandon()
		check(t, test.spoil(path))
		if test.damaged {
			if _, err := tryOpen(path, ReadWrite); err == nil || !strings.Contains(err.Error(), file(path)+" is damaged") {
				t.Errorf("%s: %v", name, err)
			}
			check(t, open(t, path, Salvage).Close())
		}
		for _, mode := range []Mode{ReadOnly, ReadWrite, ReadWrite} {
			if o = open(t, path, mode); o.inUse() != 64*512 {
				t.Errorf("%s, mode %d: %d bytes are in use", name, mode, o.inUse())
			}
			o.Abandon()
		}
	}
}

func asEarlierRelease(path string) error {
	data, err := os.ReadFile(filepath.Join(path, stateFile))
	if err != nil {
		return err
	}
	saved, err := decodeState(data)
	if err != nil {
		return err
	}
	saved.Allocated = nil
	data, err = saved.encode()
	return errors.Join(err, os.WriteFile(filepath.Join(path, stateFile), data, 0o666), os.Remove(filepath.Join(path, allocationFile)))
}

func TestAShrinkSurvivesTheLossOfTheState(t *testing.T) {
	path := createWith(t, smallSize)
	o := open(t, path, ReadWrite)
	o.drive.Shrink(smallSize/2, func(err error) { check(t, err) })
	o.queue.Run()
	check(t, o.SaveState(Directly))
	o.Abandon()
	// An earlier release kept no such file. Opening the image makes it.
	check(t, os.Remove(filepath.Join(path, sizeFile)))
	open(t, path, ReadWrite).Abandon()

	for i, want := range []int64{smallSize / 2, smallSize} {
		for _, name := range []string{stateFile, sizeFile}[:i+1] {
			check(t, os.WriteFile(filepath.Join(path, name), []byte("x"), 0o666))
		}
		o = open(t, path, Salvage)
		check(t, o.Close())
		again := open(t, path, ReadOnly)
		if again.Abandon(); again.drive.Size() != want || len(o.Losses) != i+1 {
			t.Errorf("the size is %d, after losses %q", again.drive.Size(), o.Losses)
		}
	}
}
