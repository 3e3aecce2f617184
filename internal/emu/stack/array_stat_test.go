package stack

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
	"flashemu/nvmm"
	"flashemu/raid"
)

func TestAmplificationCountsAgingAndReplacedMembers(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "image")
	im, err := image.Create(path)
	must(err)
	s, err := New(im, smallArray(t, ""))
	must(err)

	ager, err := private.Of(s.Drives[1]).Ager()
	must(err)
	for written := 0; written < 8192; {
		written += ager.Write([]uint32{uint32(written * 7919)})
	}
	ager.Credit(8192, 32*units.MiB, private.Flow{})
	ager.Close()
	aged := s.Stat(false)
	if aged.HostBytesWritten != 32*units.MiB || aged.WriteAmplification != aged.Members[1].WriteAmplification {
		t.Errorf("after aging one member by 32 MiB the host wrote %d bytes, amplified %v times and on the member %v",
			aged.HostBytesWritten, aged.WriteAmplification, aged.Members[1].WriteAmplification)
	}

	h := &testHost{stack: s}
	_, err = ask(h, control.Fail, 1)
	must(err)
	_, err = ask(h, control.Replace, control.Replacement{Member: 1})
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

func TestAnArraySumsEveryFlashCounter(t *testing.T) {
	s, err := New(image.Temporary(image.TimingOnly), smallArray(t, "set = [\"ftl.map_cache=4KiB\"]\n"))
	if err != nil {
		t.Fatal(err)
	}
	for i := range int64(2000) {
		s.Submit(&device.Request{Op: device.Op(i % 2), Offset: i * 7919 * 4096 % s.Size(), Length: 4096, Done: func(*device.Request) {}})
		s.Queue.Run()
	}
	stat := s.Stat(false)
	if stat.MapHits == 0 || stat.MapMisses == 0 {
		t.Errorf("%d hits and %d misses of the map", stat.MapHits, stat.MapMisses)
	}
	for _, c := range result.Counters {
		if !c.Flash || c.In(&stat) == &stat.UnwrittenBytesRead { // That one is scaled to the host's reads.
			continue
		}
		var sum int64
		for i := range stat.Members {
			sum += *c.In(&stat.Members[i])
		}
		if *c.In(&stat) != sum {
			t.Errorf("%v is %d, and the members have %d", c.Path, *c.In(&stat), sum)
		}
	}
}

// What the model counts must be a row of result.Counters, or no user sees it.
func TestNoCounterOfTheModelIsLeftOut(t *testing.T) {
	// The array's addStat reports these under the host's names.
	byHand := strings.Fields("Counts.AgedBytes Counters.Reads Counters.Writes Counters.Flushes Counters.BytesRead Counters.BytesWritten Counters.BytesTrimmed")
	for model, part := range map[reflect.Type]reflect.Type{
		reflect.TypeFor[ftl.Counts]():     reflect.TypeFor[result.Stat](),
		reflect.TypeFor[ftl.FlashBytes](): reflect.TypeFor[result.WriteCauses](),
		reflect.TypeFor[raid.Counters]():  reflect.TypeFor[result.Array](),
		reflect.TypeFor[nvmm.Counts]():    reflect.TypeFor[result.Memory](),
	} {
		for f := range model.Fields() {
			if row, _ := part.FieldByName(f.Name); row.Tag.Get("counter") == "" && !slices.Contains(byHand, model.Name()+"."+f.Name) {
				t.Errorf("%v.%s needs a field of that name, with a counter tag, in %v", model, f.Name, part)
			}
		}
	}
}
