package raid

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"flashemu/device"
)

func TestWritesWaitForNoSync(t *testing.T) {
	g, want := small(t, 5)
	must(t, g.Fail(0))
	g.holdCheckpoints = true
	g.records.log.Checkpoint()
	syncs := g.wal.syncs
	for at := int64(0); at < g.Size(); at += 3 * sector {
		copy(want[at:], noise(byte(at/sector), sector))
		must(t, g.do(device.Write, at, sector, want[at:][:sector]))
	}
	if g.expect(want); g.wal.syncs != syncs || len(g.waits) > 0 {
		t.Errorf("the writes took %d syncs and %d waits", g.wal.syncs-syncs, len(g.waits))
	}
}

func TestAFullLogHoldsUpWritesAndNotReads(t *testing.T) {
	g, want := small(t, 5)
	g.host.free, g.holdCheckpoints = 20<<20, true
	answered := 0
	for range 4 {
		g.Submit(&device.Request{Op: device.Write, Length: g.Size(), Data: want, Done: func(r *device.Request) { must(t, r.Err); answered++ }})
	}
	if g.queue.Run(); answered == 4 {
		t.Fatal("the log took more than its share of the host's disk")
	}
	g.expect(want)
	g.queue.RunUntil(g.queue.Now().Add(time.Second))
	g.releaseCheckpoints()
	if g.queue.Run(); answered != 4 || len(g.waits) == 0 || slices.Max(g.waits).Round(10*time.Millisecond) != time.Second {
		t.Errorf("%d writes were answered, after waits of %v", answered, g.waits)
	}
	g.expectSound()
}

func TestAMembersWaitForTheHostIsNotTheModelsTime(t *testing.T) {
	took := func(wait time.Duration) (model time.Duration) {
		g, want := small(t, 5)
		for _, d := range g.drives[:2] {
			d.hostWait, d.held = wait, arrayHooks{g.Array}.Held
		}
		began := g.queue.Now()
		for range 50 {
			g.read(0, 16*kiB)
			must(t, g.do(device.Write, 0, sector, want[:sector]))
		}
		if model = g.queue.Now().Sub(began); g.members[0].slowness > 1.1 {
			t.Errorf("the member seems %v times as slow", g.members[0].slowness)
		}
		for _, d := range g.waits {
			model -= d
		}
		return model
	}
	if with, without := took(time.Millisecond), took(0); with != without {
		t.Errorf("less the waits that were reported, the requests took %v, and with none %v", with, without)
	}
}

func TestTheLogChangesNoModelledTime(t *testing.T) {
	run := func(g *rig) (device.Time, Counters) {
		next, data := mix(g, 50, true), noise(1, g.shape.Chunk)
		load := func() { g.load(1000, 16, func(r *device.Request) { next(r); r.Data = data }) }
		load()
		must(t, g.Fail(1))
		load()
		g.replace(1)
		load()
		return g.queue.Now(), *g.count
	}
	shape := Shape{5, 3, pageSize, Adaptive}
	end, counted := run(newRig(t, shape, pool1(4*pageSize), Options{}))
	if bareEnd, bare := run(newBareRig(t, shape, pool1(4*pageSize))); bareEnd != end || bare != counted || counted.Promotions == 0 {
		t.Errorf("with a log: %v, %+v\nwithout: %v, %+v", end, counted, bareEnd, bare)
	}
}

func TestTrimsWorkOnAFullDisk(t *testing.T) {
	const chunk = 4 * pageSize
	for name, c := range map[string]struct {
		// free is what the host reports, and early is written before the disk fills.
		free, early int64
	}{"full": {}, "over quota": {free: giB}, "filled while the log held a write": {early: pageSize}} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, Shape{5, 3, chunk, Static}, equal(3, 16*chunk), Options{})
			want := make([]byte, g.Size())
			write := func(offset, length int64) error {
				data := noise(byte(offset/pageSize), length)
				err := g.do(device.Write, offset, length, data)
				if err == nil {
					copy(want[offset:], data)
				}
				return err
			}
			must(t, write(0, 4*chunk))
			must(t, write(5*chunk, pageSize)) // Most of its parity chunk is a hole.
			g.emptyLog()
			must(t, write(8*chunk, c.early))
			g.host.full, g.host.free = true, c.free
			_ = write(10*chunk, pageSize) // Under a quota, it is the log that learns of it.
			g.records.log.Checkpoint()
			g.queue.Run()
			expectErr(t, write(12*chunk, 2*chunk), device.ErrNoSpace)
			g.expect(want)

			must(t, g.reopen())
			for _, trim := range [][2]int64{{12 * chunk, 2 * chunk}, {20 * chunk, pageSize}, {4 * chunk, chunk}, {sector, sector}, {chunk, 11 * chunk}} {
				must(t, g.do(device.Trim, trim[0], trim[1], nil))
				clear(want[trim[0]:][:trim[1]])
			}
			must(t, write(0, pageSize)) // It has its room.
			g.expectSound()
			g.expectEveryFailure(want)
		})
	}
}

func TestTrimOfAWriteThatFoundNoRoomWithoutALog(t *testing.T) {
	g := newBareRig(t, Shape{5, 3, pageSize, Static}, equal(3, 16*pageSize))
	g.host.full = true
	expectErr(t, g.do(device.Write, sector, 3*pageSize, noise(1, 3*pageSize)), device.ErrNoSpace)
	must(t, g.do(device.Trim, 0, 4*pageSize, nil))
	g.expect(make([]byte, g.Size()))
	g.expectSound()
}

func appendFields(p []byte, fields ...int64) []byte {
	for _, n := range fields {
		p = binary.LittleEndian.AppendUint64(p, uint64(n))
	}
	return p
}

// A build with no log was stopped after a write had reached the parity and not the
// data, beside a chunk that only parity holds.
func TestJournalOfAnEarlierBuildIsReplayed(t *testing.T) {
	for _, worn := range []bool{false, true} {
		g, want := small(t, 5)
		must(t, g.Fail(1))
		g.emptyLog()
		data, parity := noise(3, sector), slices.Clone(want[8*kiB:][:sector])
		for i := range parity {
			parity[i] ^= data[i]
		}
		copy(want, data)
		entry := appendFields(make([]byte, frameHead), 0, 1, 0, sector)
		entry = append(appendFields(entry, 0, int64(device.Write), 0, sector), data...)
		entry = append(appendFields(entry, 2, int64(device.Write), 0, sector), parity...)
		must(t, g.store.Write(seal(entry, journalMagic, formatVersion), g.journal.offset(3)))
		must(t, g.drives[2].Write(parity, 0))
		if worn {
			g.drives[0].writeErr = device.ErrReadOnly
		}
		must(t, g.reopen())
		g.expect(want)
		g.replace(1)
		g.queue.Run()
		if must(t, g.reopen()); g.degraded() || len(g.journal.incomplete) > 0 {
			t.Errorf("worn %v: after a rebuild the array is %+v", worn, g.Status())
		}
		g.expectEveryFailure(want)
	}
}

func TestAnOpenArrayIsMarkedAsNeedingItsLog(t *testing.T) {
	g, _ := small(t, 5)
	open := needsLog(g.store)
	must(t, arrayHooks{g.Array}.Stamp())
	g.emptyLog()
	if !open || needsLog(g.store) || !bytes.HasPrefix(g.store.pages[0][:], []byte(headerMagic+"\x01")) {
		t.Errorf("marked while open: %v; the header is now %q", open, g.store.pages[0][:8])
	}
}
