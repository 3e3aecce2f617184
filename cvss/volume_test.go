package cvss

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/ftl"
	"flashemu/internal/base/private"
)

const (
	rigSegment  = 8 << 10
	rigSegments = 24
	rigSize     = rigSegment * rigSegments
)

var errInjected = errors.New("injected failure")

// A disk is all that outlives a kill: the drive's contents and size, and the record.
type disk struct {
	bytes []byte
	size  int64
	saved []byte
}

func (d *disk) Read(p []byte, offset int64) error  { copy(p, d.bytes[offset:]); return nil }
func (d *disk) Write(p []byte, offset int64) error { copy(d.bytes[offset:], p); return nil }
func (d *disk) Zero(offset, length int64) error    { clear(d.bytes[offset:][:length]); return nil }

func (d *disk) Extent(offset, limit int64) (length int64, hole bool) {
	zeros := func(at int64) bool {
		return bytes.Count(d.bytes[at:][:device.SectorSize], []byte{0}) == device.SectorSize
	}
	for hole = zeros(offset); length < limit && zeros(offset+length) == hole; {
		length += device.SectorSize
	}
	return length, hole
}

// A rig is a volume on a small variant drive. Its saves and moves take time, and
// take effect halfway, so that a kill can fall on either side of them.
type rig struct {
	*Volume
	*disk
	t interface{ Fatalf(string, ...any) }
	// failSave and failMove fail the next one. A failed save lands if saveLands.
	failSave, saveLands, failMove bool
	// wear is that of the next boot's drive, which by default never wears out.
	wear ftl.Wear
}

func newRig(t interface{ Fatalf(string, ...any) }) *rig {
	l := identity(rigSegment, rigSegments)
	r := &rig{t: t, disk: &disk{make([]byte, rigSize), rigSize, l.record(l.runs(), nil)}}
	r.boot()
	return r
}

func (r *rig) must(err error) {
	if err != nil {
		r.t.Fatalf("%v", err)
	}
}

type mover struct {
	*disk
	rig *rig
}

func (m mover) Move(dst, src, length int64, done func(error)) {
	r := m.rig
	r.slowly(done, func() error {
		if r.failMove {
			r.failMove = false
			return errInjected
		}
		copy(m.bytes[dst:], m.bytes[src:][:length])
		return m.Zero(src, length)
	})
}

func (r *rig) slowly(done func(error), work func() error) {
	r.queue.After(100*time.Microsecond, device.EventFunc(func() {
		err := work()
		r.queue.After(100*time.Microsecond, device.EventFunc(func() { done(err) }))
	}))
}

func (r *rig) saveRecord(record []byte, done func(error)) {
	r.slowly(done, func() (err error) {
		if r.failSave {
			err = errInjected
		}
		if r.failSave = false; err == nil || r.saveLands {
			r.saved = record
		}
		return err
	})
}

func (r *rig) newDrive() (*device.Queue, *ftl.Drive) {
	queue := new(device.Queue)
	drive, err := ftl.New(queue, ftl.Config{
		Size: rigSize, Overprovision: 3, GC: "greedy", GCHeadroom: 0.0625, Allocation: "youngest", WearLeveling: "none",
		Flash: flash.Config{
			Geometry: flash.Geometry{Channels: 2, DiesPerChannel: 1, PlanesPerDie: 1, PageSize: 4 << 10, PagesPerErase: 4, PagesPerBlock: 4},
			Timing: flash.Timing{
				Read: []time.Duration{20 * time.Microsecond}, Program: []time.Duration{100 * time.Microsecond},
				Erase: time.Millisecond, ChannelBandwidth: 1e9,
			},
		},
		Errors: flash.ErrorModel{Epsilon: 1e-6, K: 1, M: 1, N: 1, P: 1, Q: 1},
		ECC:    flash.ECC{Bits: 50, MaxRetries: 8}, Wear: cmp.Or(r.wear, ftl.Wear{Endurance: 1e6}),
		Policy: Policy{RetireRBER: 0.05, RetryLimit: NoRetryLimit, InvalidityWeight: 1},
	}, mover{r.disk, r})
	r.must(err)
	drive.Shrink(r.size, r.must)
	queue.Run()
	r.must(private.Of(drive).Recover(nil))
	return queue, drive
}

// boot forgets everything but the disk.
func (r *rig) boot() {
	queue, drive := r.newDrive()
	var err error
	r.Volume, err = NewVolume(queue, drive, r.saved, r.saveRecord)
	r.must(err)
}

func (r *rig) await(start func(done func(error))) error {
	err := errors.New("it never ended")
	start(func(e error) { err = e })
	r.queue.Run()
	return err
}

func (r *rig) do(op device.Op, offset int64, data []byte) error {
	return r.await(func(done func(error)) {
		r.Submit(&device.Request{Op: op, Offset: offset, Length: int64(len(data)), Data: data, Done: func(q *device.Request) { done(q.Err) }})
	})
}

func (r *rig) readAll() []byte {
	data := bytes.Repeat([]byte{0xee}, rigSize)
	r.must(r.do(device.Read, 0, data))
	return data
}

func (r *rig) release(first, count int64) {
	r.must(r.await(func(done func(error)) { r.Release(first*rigSegment, count*rigSegment, done) }))
}

func (r *rig) shrink(slots int64) error {
	return r.await(func(done func(error)) { r.Shrink(slots*rigSegment, done) })
}

// fill gives each segment its own byte.
func (r *rig) fill() []byte {
	var want []byte
	for s := range rigSegments {
		want = append(want, bytes.Repeat([]byte{byte(s + 1)}, rigSegment)...)
	}
	r.must(r.do(device.Write, 0, want))
	return want
}

// A history checks a rig against a byte array. No two of its changes overlap while
// in flight, since those may take effect in either order.
type history struct {
	*rig
	want     []byte
	inFlight []*change
	// shrinks counts those in flight.
	shrinks int
	next    byte
}

// A change is a range in flight, and the byte that it brings; a read brings none.
type change struct {
	offset, length int64
	to             byte
	read           bool
}

func (h *history) start(t *rapid.T) {
	c := &change{}
	unit := rapid.SampledFrom([]int64{device.SectorSize, rigSegment}).Draw(t, "unit")
	c.offset = unit * rapid.Int64Range(0, rigSize/unit-1).Draw(t, "offset")
	c.length = unit * rapid.Int64Range(1, min(rigSize-c.offset, 4*rigSegment)/unit).Draw(t, "length")
	if slices.ContainsFunc(h.inFlight, func(o *change) bool { return o.offset < c.offset+c.length && c.offset < o.offset+o.length }) {
		return
	}
	h.inFlight = append(h.inFlight, c)
	want := h.want[c.offset:][:c.length]
	r := &device.Request{Offset: c.offset, Length: c.length}
	ended := func(err error) {
		h.inFlight = slices.DeleteFunc(h.inFlight, func(o *change) bool { return o == c })
		switch {
		case err == nil && c.read && !bytes.Equal(r.Data, want):
			t.Fatalf("a read of %d bytes at %d gave other bytes", c.length, c.offset)
		case err == nil && !c.read:
			copy(want, bytes.Repeat([]byte{c.to}, len(want)))
		case err != nil && (!needsSlots(r) || !errors.Is(err, device.ErrNoSpace) && !errors.Is(err, errInjected)):
			t.Fatalf("%v: %v", r.Op, err)
		}
	}
	r.Done = func(r *device.Request) { ended(r.Err) }
	switch rapid.SampledFrom([]string{"write", "write", "read", "trim", "zeroes", "release"}).Draw(t, "op") {
	case "write":
		h.next = h.next%250 + 1
		c.to = h.next
		r.Op, r.Data = device.Write, bytes.Repeat([]byte{c.to}, len(want))
	case "read":
		c.read, r.Data = true, bytes.Repeat([]byte{0xff}, len(want))
	case "trim":
		r.Op = device.Trim
	case "zeroes":
		r.Op, r.NoHole = device.WriteZeroes, rapid.Bool().Draw(t, "no hole")
	case "release":
		h.Release(c.offset, c.length, ended)
		return
	}
	h.Submit(r)
}

func (h *history) startShrink(t *rapid.T) {
	size := h.drive.Size() - rigSegment*rapid.Int64Range(0, 4).Draw(t, "by")
	if h.shrinks > 0 || size < 4*rigSegment {
		return
	}
	h.shrinks++
	durable := rapid.Bool().Draw(t, "size is saved")
	h.Shrink(size, func(err error) {
		switch h.shrinks--; {
		case err == nil && h.drive.Size() != size:
			t.Fatalf("the drive has %d bytes, and not %d", h.drive.Size(), size)
		case err == nil && durable:
			h.size = size
		case err != nil && !errors.Is(err, device.ErrNoSpace) && !errors.Is(err, errInjected):
			t.Fatalf("%v", err)
		}
	})
}

// compare reads everything. A sector of a change that was in flight may be old or new.
func (h *history) compare(t *rapid.T) {
	got := h.readAll()
	for _, c := range h.inFlight {
		for at := c.offset; at < c.offset+c.length && !c.read; at += device.SectorSize {
			if sector := got[at:][:device.SectorSize]; bytes.Count(sector, []byte{c.to}) == len(sector) {
				copy(h.want[at:], sector)
			}
		}
	}
	h.inFlight, h.shrinks = nil, 0
	for at := int64(0); at < rigSize; {
		length, hole := h.Volume.Extent(at, rigSize-at)
		want := h.want[at:][:length]
		if !bytes.Equal(got[at:][:length], want) || hole && bytes.Count(want, []byte{0}) < len(want) {
			t.Fatalf("the %d bytes at %d have changed, or are wrongly a hole", length, at)
		}
		at += length
	}
}

func TestVolumeAgreesWithAByteArrayThroughKills(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := &history{rig: newRig(t), want: make([]byte, rigSize)}
		if rapid.Bool().Draw(t, "filled") {
			h.want = h.fill()
		}
		run := func(t *rapid.T) {
			h.queue.RunUntil(h.queue.Now().Add(time.Duration(rapid.IntRange(0, 8).Draw(t, "time")) * 75 * time.Microsecond))
		}
		for range 4 {
			t.Repeat(map[string]func(*rapid.T){
				"request": h.start, "another": h.start, "a third": h.start, "run": run,
				"shrink": func(t *rapid.T) { h.startShrink(t); run(t) },
				"kill":   func(t *rapid.T) { run(t); h.boot(); h.compare(t) },
				"fail": func(t *rapid.T) {
					h.failSave, h.saveLands, h.failMove = rapid.Bool().Draw(t, "save"), rapid.Bool().Draw(t, "lands"), rapid.Bool().Draw(t, "move")
				},
			})
			if h.queue.Run(); len(h.inFlight) > 0 || h.shrinks > 0 {
				t.Fatalf("%d requests and %d shrinks hang", len(h.inFlight), h.shrinks)
			}
			h.compare(t)
			h.must(h.drive.Check())
		}
	})
}

func TestShrinkSurvivesAKillAfterEveryEvent(t *testing.T) {
	for events, ended := 0, false; !ended; events++ {
		r := newRig(t)
		want := r.fill()
		for _, s := range []int64{1, 4, 5, 9, 22} {
			r.release(s, 1)
			clear(want[s*rigSegment:][:rigSegment])
		}
		r.Shrink(19*rigSegment, func(err error) { r.must(err); ended = true })
		for range events {
			r.queue.Step()
		}
		r.boot()
		if !bytes.Equal(r.readAll(), want) {
			t.Fatalf("a kill after %d events changed the contents", events)
		}
		r.must(r.shrink(19))
		r.size = r.drive.Size()
		if r.boot(); !bytes.Equal(r.readAll(), want) {
			t.Fatalf("the shrink after a kill after %d events changed the contents", events)
		}
	}
}

func TestShrinkRemapsOnlyWhatLiesPastTheEndAndProgramsNoData(t *testing.T) {
	r := newRig(t)
	r.fill()
	r.release(2, 4)
	r.release(23, 1)
	before := r.drive.Stats()
	r.must(r.shrink(19))
	after := r.drive.Stats()
	if after.RemappedBytes != 4*rigSegment || after.FlashBytes.Host != before.FlashBytes.Host || r.Size() != rigSize {
		t.Errorf("remapped %d bytes, programmed %d, and the volume has %d", after.RemappedBytes, after.FlashBytes.Host-before.FlashBytes.Host, r.Size())
	}
}

func TestAFullVolumeRefusesWritesUntilTrimmed(t *testing.T) {
	r := newRig(t)
	want := r.fill()
	if err := r.shrink(23); !errors.Is(err, device.ErrNoSpace) {
		t.Fatalf("shrinking past the data: %v", err)
	}
	r.release(3, 1)
	clear(want[3*rigSegment:][:rigSegment])
	r.must(r.shrink(23))
	// This write starts in a segment that has a slot, and must not change that either.
	data := bytes.Repeat([]byte{99}, 1024)
	const at = 3*rigSegment - 512
	if err := r.do(device.Write, at, data); !errors.Is(err, device.ErrNoSpace) || !bytes.Equal(r.readAll(), want) {
		t.Fatalf("a write with no slot left gave %v, or changed the contents", err)
	}
	for half := range int64(2) {
		r.must(r.do(device.Trim, 10*rigSegment+half*rigSegment/2, make([]byte, rigSegment/2)))
	}
	clear(want[10*rigSegment:][:rigSegment])
	r.must(r.do(device.Write, at, data))
	copy(want[at:], data)
	if r.boot(); !bytes.Equal(r.readAll(), want) {
		t.Error("the write into a trimmed segment's slot changed other bytes")
	}
}

func TestAWriteInPiecesIsRefusedWhole(t *testing.T) {
	for round := range int64(8) {
		r := newRig(t)
		r.wear = ftl.Wear{Endurance: 10 + round/2, Spread: 0.7}
		r.boot()
		r.fill()
		r.release(0, 1)
		r.must(r.shrink(23)) // The last two segments now lie apart.
		const at = 22 * rigSegment
		d := r.disk
		var err error
		for b := byte(1); err == nil; b++ {
			if round%2 == 1 { // The write then meets the write limit, and not wear-out.
				r.must(r.do(device.Trim, at+rigSegment, make([]byte, rigSegment)))
			}
			before := bytes.Clone(d.bytes)
			if err = r.do(device.Write, at, bytes.Repeat([]byte{b}, 2*rigSegment)); err != nil && !bytes.Equal(d.bytes, before) {
				t.Errorf("round %d: a write took effect, and gave %v", round, err)
			}
		}
		r.must(r.drive.Check())
	}
}

func TestVolumeRefusesWrongArguments(t *testing.T) {
	r := newRig(t)
	for _, size := range []int64{0, -rigSegment, rigSegment + 4096, rigSize + rigSegment} {
		if err := r.await(func(done func(error)) { r.Shrink(size, done) }); !errors.Is(err, device.ErrInvalid) {
			t.Errorf("shrink to %d: %v", size, err)
		}
	}
	if err := r.await(func(done func(error)) { r.Release(rigSize-512, 1024, done) }); !errors.Is(err, device.ErrRange) {
		t.Errorf("release past the end: %v", err)
	}
	if err := r.do(device.Read, rigSize, make([]byte, 512)); !errors.Is(err, device.ErrRange) {
		t.Errorf("read past the end: %v", err)
	}
}

func TestNewVolumeShowsWhatTheDriveHeld(t *testing.T) {
	r := newRig(t)
	want := r.fill()
	r.saved = nil
	if r.boot(); !bytes.Equal(r.readAll(), want) {
		t.Error("the contents differ")
	}
}

func TestVolumeAllocatesNothingForARequest(t *testing.T) {
	r := newRig(t)
	r.fill()
	r.release(0, 1)
	r.must(r.shrink(23))
	split := &device.Request{Offset: 22 * rigSegment, Length: 2 * rigSegment, Data: make([]byte, 2*rigSegment), Done: func(*device.Request) {}}
	if n := testing.AllocsPerRun(100, func() { r.Submit(split); r.queue.Run() }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestDamagedRecordsAreRefused(t *testing.T) {
	r := newRig(t)
	open := func(record []byte) error { _, err := NewVolume(r.queue, r.drive, record, nil); return err }
	for i := range r.saved {
		flipped := bytes.Clone(r.saved)
		if flipped[i] ^= 4; open(flipped) == nil || open(r.saved[:i]) == nil {
			t.Errorf("damage at byte %d went unseen", i)
		}
	}
	if err := open(sealed([]byte{2, 0, 0, 0})); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version: %v", err)
	}
	if err := open(r.record([]run{{0, 0, 2}, {5, 1, 1}}, nil)); !errors.Is(err, errMapMismatch) {
		t.Errorf("two segments in one slot: %v", err)
	}
}

func sealed(body []byte) []byte { return seal(append([]byte(recordMagic), body...)) }

func FuzzVolumeRecord(f *testing.F) {
	r := newRig(f)
	record := r.record([]run{{0, 3, 2}, {7, 20, 3}}, []run{{21, 0, 2}})
	f.Add(record[len(recordMagic) : len(record)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		v, err := NewVolume(r.queue, r.drive, sealed(body), nil)
		if err != nil {
			return
		}
		for segment, slot := range v.slotOf {
			if slot != none && int(v.segmentIn[slot]) != segment {
				t.Fatalf("segment %d shares slot %d", segment, slot)
			}
		}
	})
}
