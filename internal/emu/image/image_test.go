package image

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/profile"
)

const testSize = 80 << 20 // more than one batch of map blocks

// opened is an image with its only drive.
type opened struct {
	*Image
	drive *Drive
	queue *device.Queue
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t testing.TB) string {
	t.Helper()
	return createFrom(t, profile.Choice{Size: testSize, Set: []string{"ftl.overprovision=0.2"}})
}

func createFrom(t testing.TB, choice profile.Choice) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "drive")
	p, err := profile.Load(choice)
	check(t, err)
	im, err := Create(path)
	check(t, err)
	_, err = im.NewDrive(".", new(device.Queue), p)
	check(t, errors.Join(err, im.Close()))
	return path
}

func tryOpen(path string, mode Mode) (o opened, err error) {
	if o.Image, err = Open(path, mode); err != nil {
		return o, err
	}
	o.queue = new(device.Queue)
	if o.drive, err = o.OpenDrive(".", o.queue); err != nil {
		o.Abandon()
	}
	return o, err
}

func open(t testing.TB, path string, mode Mode) opened {
	t.Helper()
	o, err := tryOpen(path, mode)
	check(t, err)
	t.Cleanup(o.Abandon)
	check(t, o.drive.Check())
	return o
}

func (o opened) do(t testing.TB, op device.Op, offset, length int64, data []byte) {
	t.Helper()
	o.drive.Submit(&device.Request{Op: op, Offset: offset, Length: length, Data: data, Done: func(r *device.Request) { check(t, r.Err) }})
	o.queue.Run()
}

// churn moves the map about, and leaves the contents alone.
func (o opened) churn(t testing.TB, writes int) {
	for range writes {
		o.do(t, device.Write, rand.Int64N(testSize/2/16384)*16384, 16384, nil)
	}
}

// lateOffset is where churn never writes.
const lateOffset = testSize - 8192

var lateData = bytes.Repeat([]byte("late"), 1024)

func (o opened) checkLateData(t testing.TB) {
	t.Helper()
	got, before := make([]byte, len(lateData)), o.drive.Counts().FlashReads
	if o.do(t, device.Read, lateOffset, int64(len(got)), got); !bytes.Equal(got, lateData) || o.drive.Counts().FlashReads == before {
		t.Errorf("the data is lost, or not on flash: %.8q", got)
	}
}

func used(t testing.TB) string {
	path := create(t)
	o := open(t, path, ReadWrite)
	o.churn(t, 200)
	o.do(t, device.Write, lateOffset, int64(len(lateData)), lateData)
	check(t, o.Close())
	return path
}

func TestCloseAndOpenChangeNothing(t *testing.T) {
	path := create(t)
	o := open(t, path, ReadWrite)
	o.churn(t, 7000)
	entries, _ := private.Of(o.drive).Map()
	check(t, o.Close())
	again := open(t, path, ReadOnly)
	if reread, _ := private.Of(again.drive).Map(); !slices.Equal(entries, reread) || !reflect.DeepEqual(private.Of(o.drive).Snapshot(), private.Of(again.drive).Snapshot()) {
		t.Error("the map or the state differs")
	}
	if again.drive.Stats().FlashBytes.GC == 0 {
		t.Error("the drive never collected, which proves little")
	}
}

func TestCrashAfterACheckpointOfARunningDrive(t *testing.T) {
	path := create(t)
	o := open(t, path, ReadWrite)
	o.churn(t, 7000)
	check(t, o.Checkpoint(func(f func()) error {
		o.churn(t, 1500)
		return Directly(f)
	}))
	atCheckpoint := o.drive.Stats()
	o.do(t, device.Write, lateOffset, int64(len(lateData)), lateData)
	o.Abandon()
	for _, mode := range []Mode{ReadOnly, ReadWrite, ReadWrite} {
		o = open(t, path, mode)
		if got := o.drive.Stats(); got.Counts != atCheckpoint.Counts || !slices.Equal(got.EraseCounts, atCheckpoint.EraseCounts) {
			t.Errorf("wear and counters are not the checkpoint's: %+v", got.Counts)
		}
		o.checkLateData(t)
		o.Abandon()
	}
}

func TestDamageIsNamedAndContentsAreRecovered(t *testing.T) {
	damages := map[string]func([]byte) []byte{
		"first bit": func(b []byte) []byte { b[0] ^= 1; return b },
		"version":   func(b []byte) []byte { b[15] ^= 2; return b },
		"last bit":  func(b []byte) []byte { b[len(b)-1] ^= 0x80; return b },
		"cut short": func(b []byte) []byte { return b[:len(b)/2] },
		"zeroed":    func(b []byte) []byte { clear(b); return b },
		"removed":   nil,
	}
	for _, name := range []string{stateFile, mapFileName, profileFile} {
		for kind, damage := range damages {
			path := used(t)
			file := filepath.Join(path, name)
			data, err := os.ReadFile(file)
			check(t, errors.Join(err, os.Remove(file)))
			if damage != nil {
				check(t, os.WriteFile(file, damage(data), 0o600))
			}
			for _, mode := range []Mode{ReadOnly, ReadWrite, ReadWrite} {
				if _, err := tryOpen(path, mode); err == nil || !strings.Contains(err.Error(), file+" is damaged") {
					t.Fatalf("%s, %s: %v", name, kind, err)
				}
			}
			o := open(t, path, Salvage)
			if check(t, o.Close()); len(o.Losses) != 1 {
				t.Errorf("%s, %s: losses %q", name, kind, o.Losses)
			}
			o = open(t, path, ReadOnly)
			if o.checkLateData(t); name != stateFile && o.drive.Counts().HostWrites != 201 {
				t.Errorf("%s, %s: the counters were lost", name, kind)
			}
		}
	}
}

func TestLockAndNoOverwriting(t *testing.T) {
	path := create(t)
	if _, err := Create(path); err == nil {
		t.Error("created over an image")
	}
	writer := open(t, path, ReadWrite)
	for _, mode := range []Mode{ReadOnly, ReadWrite} {
		if _, err := Open(path, mode); !errors.As(err, new(*BusyError)) {
			t.Errorf("beside a writer: %v", err)
		}
	}
	writer.Abandon()
	open(t, path, ReadOnly)
	open(t, path, ReadOnly)
	if _, err := Open(path, ReadWrite); !errors.As(err, new(*BusyError)) {
		t.Errorf("beside readers: %v", err)
	}
}

func TestReadOnlyChangesNoFile(t *testing.T) {
	path := used(t)
	o := open(t, path, ReadOnly)
	o.do(t, device.Trim, 0, testSize, nil)
	check(t, o.Close())
	o = open(t, path, ReadOnly)
	if o.checkLateData(t); o.drive.Counts().HostBytesTrimmed != 0 {
		t.Error("the counters changed")
	}
}

func TestLaterVersionIsRefused(t *testing.T) {
	path := create(t)
	check(t, os.WriteFile(filepath.Join(path, formatFile), []byte("flashemu image 2\n"), 0o600))
	if _, err := Open(path, Salvage); err == nil || !strings.Contains(err.Error(), "use a later flashemu") {
		t.Errorf("got %v", err)
	}
}
