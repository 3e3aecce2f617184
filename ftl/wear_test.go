package ftl

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"flashemu/device"
)

func aged(t *testing.T, cycles int64, change func(*Config)) *Drive {
	t.Helper()
	c := tlc(64*mib, 0.25)
	if c.Wear.InitialCycles = cycles; change != nil {
		change(&c)
	}
	return filled(t, c)
}

// retriesOf tells a page's retries by the time that it takes to read.
func retriesOf(t *testing.T, d *Drive, offset int64) int {
	t.Helper()
	return int(mustDo(t, d, device.Read, offset, 4*kib)/pageReadTime) - 1
}

func TestEachRetryCostsAPageRead(t *testing.T) {
	for cycles, retries := range map[int64]int64{0: 0, 10: 1, 100: 3, 150: 4, 200: 5, 300: 6} {
		d := aged(t, cycles, nil)
		took := mustDo(t, d, device.Read, 0, 4*kib)
		if want := time.Duration(1+retries) * pageReadTime; took != want || d.Counts().ReadRetries != retries {
			t.Errorf("%d cycles: %v and %d retries, want %v and %d", cycles, took, d.Counts().ReadRetries, want, retries)
		}
	}
}

func TestRetriesHoldTheDie(t *testing.T) {
	deep := job{depth: 512, ios: 20_000, readPercent: 100}
	if young, old := deep.run(t, aged(t, 0, nil)).iops, deep.run(t, aged(t, 100, nil)).iops; !within(young/old, 4, 0.05) {
		t.Errorf("three retries cut IOPS from %.0f to %.0f", young, old)
	}
}

func TestPastTheRetryLimitReadsFail(t *testing.T) {
	d := aged(t, 300, func(c *Config) { c.ECC.MaxRetries = 5 })
	took, err := do(d, device.Request{Op: device.Read, Length: 4 * kib})
	if !errors.Is(err, device.ErrIO) || took != 6*pageReadTime || d.Counts().UncorrectableReads != 1 {
		t.Errorf("%v after %v, %+v", err, took, d.Counts())
	}
}

func TestRetentionAgesOnlyTheDataThatIsThere(t *testing.T) {
	d := aged(t, 100, nil)
	if err := d.AddRetention(365); err != nil {
		t.Fatal(err)
	}
	mustDo(t, d, device.Write, mib, 4*kib)
	if old, fresh := retriesOf(t, d, 0), retriesOf(t, d, mib); old != 5 || fresh != 3 {
		t.Errorf("%d retries for year-old data and %d for new, want 5 and 3", old, fresh)
	}
	d.ClearRetention()
	if got := retriesOf(t, d, 0); got != 3 {
		t.Errorf("%d retries once cleared", got)
	}
	d.queue.RunUntil(d.queue.Now().Add(365 * day))
	if got := retriesOf(t, d, 0); got != 5 {
		t.Errorf("%d retries after a year on the drive's clock", got)
	}
}

func TestRefreshRewritesOldData(t *testing.T) {
	d := aged(t, 100, func(c *Config) { c.Wear.RefreshDays = 90 })
	if err := d.AddRetention(365); err != nil {
		t.Fatal(err)
	}
	d.queue.Run()
	if got, moved := retriesOf(t, d, 0), d.Stats().FlashBytes.Refresh; got != 3 || moved != d.Size() {
		t.Errorf("%d retries after refreshing %d bytes", got, moved)
	}
}

func TestReadDisturbanceAndReclaim(t *testing.T) {
	hammer := job{depth: 1, ios: 120_000, readPercent: 100, footprint: 4 * kib}
	d := aged(t, 7, func(c *Config) { c.Errors.Beta = 0 })
	hammer.run(t, d)
	if hit, beside := retriesOf(t, d, 0), retriesOf(t, d, 4*kib); hit != 1 || beside != 0 {
		t.Errorf("%d retries in the block that was read, and %d in the next", hit, beside)
	}
	d = aged(t, 7, func(c *Config) { c.Errors.Beta, c.Wear.ReadReclaim = 0, 10_000 })
	hammer.run(t, d)
	if s := d.Stats(); s.ReadRetries != 0 || s.FlashBytes.Refresh == 0 {
		t.Errorf("with read reclaim: %d retries, %d bytes rewritten", s.ReadRetries, s.FlashBytes.Refresh)
	}
}

func TestSpreadMakesBlocksDiffer(t *testing.T) {
	d := aged(t, 150, func(c *Config) { c.Wear.Spread = 0.3 })
	if o := (job{depth: 1, ios: 500, readPercent: 100}).run(t, d); o.reads[0] > 4*pageReadTime || o.readPercentile(100) < 6*pageReadTime {
		t.Errorf("reads take %v to %v", o.reads[0], o.readPercentile(100))
	}
}

func TestWornOutDriveIsReadOnlyWithItsDataReadable(t *testing.T) {
	c := tlc(32*mib, 0.25)
	c.Wear.Endurance = 20
	data := bytes.Repeat([]byte("flash"), 32*mib/5+1)[:32*mib]
	d := newDrive(t, c, memory(slices.Clone(data)))
	wearOut(d, d.mapper.logicalUnits, 1<<40)
	s := d.Stats()
	if !s.WornOut || s.Retired == 0 || s.Capacity >= d.Size() || slices.Max(s.EraseCounts) != 20 || d.Check() != nil {
		t.Fatalf("%+v, %v", s, d.Check())
	}
	for _, op := range []device.Op{device.Write, device.Trim, device.WriteZeroes} {
		if _, err := do(d, device.Request{Op: op, Length: 4 * kib}); !errors.Is(err, device.ErrReadOnly) {
			t.Errorf("%v: %v", op, err)
		}
	}
	got := make([]byte, len(data))
	if _, err := do(d, device.Request{Op: device.Read, Length: d.Size(), Data: got}); err != nil || !bytes.Equal(got, data) {
		t.Errorf("reading it all: %v", err)
	}
}

// Retention closes the open superblocks, also the one that a worn-out drive's last,
// unfinished relocation was filling. Its image must still open.
func TestRetentionOnAWornOutDriveLeavesItSound(t *testing.T) {
	d := filled(t, tlc(32*mib, 0.25))
	m := d.mapper
	m.beginRelocation(greedy(m), byGC)
	m.relocate(1)
	for len(m.freeList) > 0 {
		m.closeEarly(&m.hostPointer)
		m.allocateUnits(&m.hostPointer, 1)
	}
	for id := 0; !m.wornOut(); id++ {
		m.blocks[id].Worn = true
		m.wornCount++
	}
	if err := errors.Join(d.Check(), d.AddRetention(3), d.Check()); err != nil {
		t.Fatal(err)
	}
}

func TestLevellingSpreadsTheWearOfASmallFootprint(t *testing.T) {
	mostErases := func(policy string) (int64, int64) {
		c := tlc(32*mib, 0.25)
		c.WearLeveling, c.Wear.Endurance = policy, 100
		d := filled(t, c)
		wearOut(d, d.mapper.logicalUnits/20, 20*d.mapper.logicalUnits)
		return slices.Max(d.Stats().EraseCounts), d.Stats().FlashBytes.Levelling
	}
	unlevelled, moved := mostErases("none")
	if moved != 0 {
		t.Errorf("none moved %d bytes", moved)
	}
	for _, policy := range []string{"obp:4,8", "dp:5", "pwl:10"} {
		if most, moved := mostErases(policy); most > unlevelled/2 || moved == 0 {
			t.Errorf("%s: at most %d erases, against %d without; moved %d bytes", policy, most, unlevelled, moved)
		}
	}
	if _, moved := mostErases("pwl:95"); moved != 0 {
		t.Errorf("pwl:95 moved %d bytes on a young drive", moved)
	}
}

func TestAllocationOrder(t *testing.T) {
	for policy, want := range map[string]superblockID{"fifo": 0, "youngest": 2} {
		c := tlc(32*mib, 0.25)
		c.Allocation = policy
		m := newDrive(t, c, nil).mapper
		m.blocks[0].Erases, m.blocks[1].Erases = 1, 1
		if got := m.nextToFill(); got != want {
			t.Errorf("%s takes superblock %d, want %d", policy, got, want)
		}
	}
}

func TestFaults(t *testing.T) {
	d := aged(t, 0, nil)
	set := func(f Faults) {
		t.Helper()
		if err := d.SetFaults(f); err != nil {
			t.Fatal(err)
		}
	}
	set(Faults{Slow: 2, SlowDies: map[int]float64{1: 5}})
	if all, one := mustDo(t, d, device.Read, 0, 4*kib), mustDo(t, d, device.Read, 4*kib, 4*kib); all != pageReadTime+50*us || one != pageReadTime+450*us {
		t.Errorf("slow drive %v, slow die %v", all, one)
	}
	set(Faults{Stall: 10_000 * us, StallEvery: 40_000 * us})
	if o := (job{depth: 1, ios: 20_000, readPercent: 100}).run(t, d); !within(o.iops, 0.75/pageReadTime.Seconds(), 0.02) || o.readPercentile(100) < 10_000*us {
		t.Errorf("with stalls: %.0f IOPS, at most %v", o.iops, o.readPercentile(100))
	}
	set(Faults{Unreadable: []Range{{8 * kib, 512}}})
	_, inside := do(d, device.Request{Offset: 4 * kib, Length: 8 * kib})
	_, beside := do(d, device.Request{Offset: 8*kib + 512, Length: 8 * kib})
	if !errors.Is(inside, device.ErrIO) || beside != nil {
		t.Errorf("in the range: %v; beside it: %v", inside, beside)
	}
	set(Faults{})
	if took := mustDo(t, d, device.Read, 8*kib, 4*kib); took != pageReadTime {
		t.Errorf("once cleared, a read takes %v", took)
	}
	for _, f := range []Faults{{Slow: 0.5}, {SlowDies: map[int]float64{64: 2}}, {Stall: us}, {Unreadable: []Range{{64 * mib, 512}}}} {
		if d.SetFaults(f) == nil {
			t.Errorf("accepted %+v", f)
		}
	}
}

func TestClearingAStallFreesItsRequestsInOrder(t *testing.T) {
	d := aged(t, 0, nil)
	var order []int
	submit := func(n int) {
		d.Submit(&device.Request{Offset: 4 * kib, Length: 4 * kib, Done: func(*device.Request) { order = append(order, n) }})
	}
	submit(0) // It meets the stall as it leaves.
	if err := d.SetFaults(Faults{Stall: 20 * time.Second, StallEvery: time.Minute}); err != nil {
		t.Fatal(err)
	}
	start := d.queue.Now()
	driveHooks{d}.StallFrom(start)
	submit(1)
	if d.queue.RunUntil(start.Add(time.Second)); order != nil {
		t.Fatalf("%v completed in a stall", order)
	}
	if err := d.SetFaults(Faults{}); err != nil {
		t.Fatal(err)
	}
	submit(2)
	if d.queue.Run(); !slices.Equal(order, []int{0, 1, 2}) || d.queue.Now().Sub(start) > time.Second+2*pageReadTime {
		t.Errorf("%v completed after %v", order, d.queue.Now().Sub(start))
	}
}

// Whether its own writes wear a drive out or aging does, those in flight complete.
func TestWearingOutRefusesOnlyWritesThatChangeNothing(t *testing.T) {
	for _, byAging := range []bool{false, true} {
		c := tlc(32*mib, 0.25)
		c.Wear.Endurance = 2
		store := make(memory, c.Size)
		d := newDrive(t, c, store)
		want, taken := make([]byte, c.Size), int64(0)
		for round := 1; !d.Stats().WornOut; round++ {
			data := bytes.Repeat([]byte{byte(round)}, mib)
			for offset := int64(0); offset < c.Size; offset += mib {
				d.Submit(&device.Request{Op: device.Write, Offset: offset, Length: mib, Data: data, Done: func(r *device.Request) {
					if r.Err == nil {
						taken += int64(copy(want[offset:], data))
					}
				}})
			}
			if byAging {
				wearOut(d, d.mapper.logicalUnits, 1<<40)
			}
			d.queue.Run()
		}
		s := d.Stats()
		if !bytes.Equal(store, want) || s.HostBytesWritten != taken || s.Mapped != c.Size || !byAging && s.FlashBytes.Host != taken || d.Check() != nil {
			t.Errorf("by aging %v: %d bytes were acknowledged; contents agree: %v; %+v, %v", byAging, taken, bytes.Equal(store, want), s.Counts, d.Check())
		}
	}
}
