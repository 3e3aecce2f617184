//go:build !race

// The race detector cannot see that the rings order the driver's and the loop's steps.

package vhost

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/virtio"
)

const (
	data   = 64 << 10
	middle = memorySize / 2
	usual  = virtio.FeatureFlush | virtio.FeatureIndirect
)

func TestOnlySealedMemoryIsReadIntoInPlace(t *testing.T) {
	f := start(t)
	copy(f.disk.bytes, "data")
	for _, seals := range []int{0, unix.F_SEAL_SHRINK} {
		d := newDriver(t, usual)
		_, err := unix.FcntlInt(uintptr(d.file), unix.F_ADD_SEALS, seals)
		must(t, err)
		if d.connect(f).do(0, virtio.TypeRead, 0, out(data, 512)); string(d.memory[data:][:4]) != "data" {
			t.Errorf("seals %d: the data did not arrive", seals)
		}
		d.memory[data] = 'X'
		if inPlace := f.disk.seen[len(f.disk.seen)-1].Data[0] == 'X'; inPlace != (seals != 0) {
			t.Errorf("seals %d: in place is %v", seals, inPlace)
		}
	}
}

func TestEachRequestReachesTheDevice(t *testing.T) {
	f := start(t)
	d := newDriver(t, usual).connect(f)
	want := bytes.Repeat([]byte("0123456789abcdef"), 256)
	copy(d.memory[data:], want[:100])
	copy(d.memory[middle-1000:], want[100:])
	span := func(sector uint64, sectors, flags uint32) virtio.Descriptor {
		copy(d.memory[data+8192:], virtio.Encode(sector, sectors, flags))
		return in(data+8192, virtio.RangeSize)
	}
	statuses := []byte{
		d.do(0, virtio.TypeWrite, 8, in(data, 100), in(middle-1000, 3996)),
		d.do(1, virtio.TypeFlush, 0),
		d.do(1, virtio.TypeDiscard, 0, span(8, 1, 0)),
		d.do(0, virtio.TypeWriteZeroes, 0, span(9, 1, 0)),
		d.do(0, virtio.TypeWriteZeroes, 0, span(10, 1, virtio.FlagUnmap)),
		d.do(1, virtio.TypeRead, 8, out(2*data, 1), out(2*data+1, 4095)),
		d.do(0, virtio.TypeGetID, 0, out(3*data, virtio.IDSize)),

		d.do(0, virtio.TypeRead, diskSize/512, out(data, 512)),
		d.do(0, virtio.TypeRead, 1<<55, out(data, 512)),
		d.do(0, virtio.TypeWrite, 0, in(data, 100)),
		d.do(0, virtio.TypeDiscard, 0, span(8, 1, virtio.FlagUnmap)),
		d.do(0, 99, 0),
	}
	if !bytes.Equal(statuses, []byte{0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2}) {
		t.Errorf("statuses %v", statuses)
	}
	if clear(want[:3*512]); !bytes.Equal(d.memory[2*data:][:4096], want) || string(d.memory[3*data:][:9]) != "flashemu\x00" {
		t.Error("the read or the ID is wrong")
	}
	var seen []string
	for _, r := range f.disk.seen[:5] {
		seen = append(seen, fmt.Sprint(r.Op, r.Offset, r.Length, r.NoHole, r.FUA))
	}
	if got := strings.Join(seen, ", "); got != "write 4096 4096 false false, flush 0 0 false false, trim 4096 512 false false, "+
		"write-zeroes 4608 512 true false, write-zeroes 5120 512 false false" {
		t.Error(got)
	}
	if newDriver(t, 0).connect(f).do(0, virtio.TypeWrite, 0, in(data, 512)); !f.disk.seen[len(f.disk.seen)-1].FUA {
		t.Error("a driver that cannot flush got a write that is not durable")
	}
}

func TestInterruptsComeOnlyWhenAsked(t *testing.T) {
	f := start(t)
	d := newDriver(t, usual|virtio.FeatureEventIndex).connect(f)
	q := &d.queues[0]
	virtio.Order.PutUint16(q.Avail[4+2*queueSize:], 2)
	for i, want := range []bool{true /* from the start */, false, true, false} {
		d.do(0, virtio.TypeFlush, 0)
		must(t, f.loop.Do(func() {}))
		if _, err := unix.Read(q.call, make([]byte, 8)); (err == nil) != want {
			t.Errorf("reply %d: %v", i, err)
		}
	}
	eventually(t, "the sleeping server to ask for a kick", func() bool { return virtio.Order.Uint16(q.Used[4+8*queueSize:]) == 4 })
}

func TestABadRingDropsThatClientOnly(t *testing.T) {
	f := start(t)
	good := newDriver(t, usual).connect(f)
	indirect := func(at, length int) virtio.Descriptor {
		d := in(at, length)
		d.Flags = virtio.DescIndirect
		return d
	}
	chain := func(list ...virtio.Descriptor) func(*driver) {
		return func(d *driver) {
			link(d.queues[0].Descriptors, 0, list...)
			d.queues[0].offer(0)
		}
	}
	for want, spoil := range map[string]func(*driver){
		"a buffer of 512 bytes at":     chain(in(data, 16), out(memorySize-511, 512)),
		"a buffer of 16 bytes at":      chain(in(-1, 16), out(data, 1)),
		"lacks its header":             chain(in(data, 15), out(data, 1)),
		"follows one to write":         chain(in(data, 16), out(data, 1), in(data, 1)),
		"runs in a circle":             chain(virtio.Descriptor{Address: guestBase, Length: 1, Flags: virtio.DescNext}),
		"descriptor 16 lies past":      chain(virtio.Descriptor{Address: guestBase, Length: 1, Flags: virtio.DescNext, Next: queueSize}),
		"an indirect table at":         chain(indirect(memorySize-16, 32)),
		"an indirect table of 17":      chain(indirect(data, 17)),
		"stands where none may":        chain(indirect(0, 16)),
		"past a queue of 16":           func(d *driver) { d.queues[0].offer(queueSize) },
		"it offered 101 requests":      func(d *driver) { d.queues[0].offered = 100; d.queues[0].offer(0) },
		"its memory has shrunk":        func(d *driver) { must(t, unix.Ftruncate(d.file, 0)); virtio.Signal(d.queues[0].kick) },
		"which this back end does not": func(d *driver) { must(t, (&virtio.Message{Request: 6}).Send(d.conn)) },
		"lies outside its memory; give": func(d *driver) {
			m := virtio.Message{Request: virtio.RemMemReg, Payload: virtio.Encode(uint64(0), virtio.Region{Guest: guestBase, Size: middle})}
			must(t, m.Send(d.conn))
		},
		"does not fit a file": func(d *driver) {
			m := virtio.Message{Request: virtio.AddMemReg, Payload: virtio.Encode(uint64(0), virtio.Region{Size: memorySize, Offset: 1}), FDs: []int{d.file}}
			must(t, m.Send(d.conn))
		},
	} {
		spoil(newDriver(t, usual).connect(f))
		if err := <-f.dropped; !strings.Contains(err.Error(), want) {
			t.Errorf("got %q, want %q", err, want)
		}
		if good.do(0, virtio.TypeRead, 0, out(data, 512)) != virtio.StatusOK {
			t.Errorf("after %q the other client fails", want)
		}
	}
}

// QEMU does this to the guest's main memory when the chipset maps a part of it anew.
func TestARegionMayBeRemovedAndAddedAgain(t *testing.T) {
	f := start(t)
	copy(f.disk.bytes, "data")
	d := newDriver(t, usual).connect(f)
	first := virtio.Region{Guest: guestBase, Size: middle, User: userBase}
	for i := range 2 * maxRegions {
		d.call(virtio.RemMemReg, nil, uint64(0), first)
		if d.do(0, virtio.TypeRead, 0, out(data+512*i, 512)); string(d.memory[data+512*i:][:4]) != "data" {
			t.Fatal("a read between the two messages failed")
		}
		d.call(virtio.AddMemReg, []int{d.file}, uint64(0), first)
	}
	eventually(t, "the old regions to go", func() (gone bool) {
		f.each(func(s *session) { must(t, f.loop.Do(func() { gone = len(s.memory) == 2 })) })
		return gone
	})
	if d.do(0, virtio.TypeRead, 0, out(data, 512)) != virtio.StatusOK {
		t.Error("a read after them failed")
	}
}

func TestTheNextServerFinishesWhatOneLeft(t *testing.T) {
	first := start(t)
	must(t, first.loop.Do(func() { first.disk.hold = 4096 }))
	d := newDriver(t, usual).connect(first)
	copy(d.memory[data:], "kept")
	d.send(0, 0, virtio.TypeWrite, 8, in(data, 512))
	d.send(0, 4, virtio.TypeWrite, 16, in(data, 512))
	if head, _ := d.reply(0); head != 4 {
		t.Fatalf("request %d was answered first", head)
	}
	// From here on it does as little as if it had been killed.
	first.each(func(s *session) { must(t, first.loop.Do(func() { s.drop(errors.New("killed")) })) })
	d.send(0, 8, virtio.TypeWrite, 24, in(data, 512))

	second := start(t)
	d.connect(second)
	a, _ := d.reply(0)
	b, _ := d.reply(0)
	if a != 0 || b != 8 || d.do(0, virtio.TypeFlush, 0) != virtio.StatusOK || len(second.disk.seen) != 3 || string(second.disk.bytes[4096:][:4]) != "kept" {
		t.Errorf("requests %d and %d were answered, and the device saw %d", a, b, len(second.disk.seen))
	}
	var state virtio.QueueState
	if must(t, d.call(virtio.GetVringBase, nil, uint64(0)).Decode(&state)); state.Value != 4 {
		t.Errorf("the queue stopped at %d", state.Value)
	}
}

func TestAResizeIsAnnouncedWhileTheDriverRuns(t *testing.T) {
	f := start(t)
	d := newDriver(t, usual).connect(f)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	must(t, err)
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	announced := func() bool {
		news := make([]byte, 1200)
		n, _ := unix.Read(pair[0], news)
		return n > 0 && news[0] == virtio.BackendConfigChange
	}
	learns := func(when string, want uint64) {
		t.Helper()
		eventually(t, "the news "+when, announced)
		var part virtio.ConfigRange
		var sectors uint64
		if must(t, d.call(virtio.GetConfig, nil, virtio.ConfigRange{Size: 8}, sectors).Decode(&part, &sectors)); sectors != want {
			t.Errorf("%s: %d sectors, want %d", when, sectors, want)
		}
	}
	shrink := func(size int) {
		must(t, f.loop.Do(func() { f.disk.bytes = f.disk.bytes[:size] }))
		must(t, f.Resized())
	}
	d.call(virtio.SetBackendReqFD, pair[1:])
	learns("for a client that has reconnected, and not asked", diskSize/512)
	shrink(8192)
	learns("of a shrink", 16)

	for i := range d.queues {
		d.call(virtio.GetVringBase, nil, uint64(i))
	}
	announced()
	if shrink(4096); announced() {
		t.Error("a paused guest's QEMU was told")
	}
	d.call(virtio.SetVringKick, []int{d.queues[0].kick}, uint64(0))
	learns("of a shrink during a pause", 8)
}
