package ftl

import (
	"slices"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// runAdminOp runs a remap or a shrink to its end, and gives how long it took.
func runAdminOp(t *testing.T, d *Drive, start func(done func(error))) time.Duration {
	t.Helper()
	began, took := d.queue.Now(), time.Duration(-1)
	start(func(err error) {
		if took = d.queue.Now().Sub(began); err != nil {
			t.Fatal(err)
		}
	})
	if d.queue.Run(); took < 0 || d.Check() != nil {
		t.Fatalf("took %v: %v", took, d.Check())
	}
	return took
}

func TestRemapProgramsNothingUntilItsLogIsFull(t *testing.T) {
	c := tlc(64*mib, 0.25)
	c.RemapLog = RemapLog{Size: 16 * kib, EntryTime: 100}
	d := filled(t, c)
	entries, _ := private.Of(d).Map()
	pages := slices.Clone(entries[8192:][:2048])

	took := runAdminOp(t, d, func(done func(error)) { d.Remap(0, 32*mib, 8*mib, done) })
	s := d.Stats()
	if !slices.Equal(entries[:2048], pages) || slices.Max(entries[8192:][:2048]) != 0 || s.Mapped != 56*mib {
		t.Errorf("the pages did not move with the map; %d bytes are mapped", s.Mapped)
	}
	if s.FlashBytes != (FlashBytes{}) || s.FlashReads != 0 || s.RemapLogBytes != 16*kib || took != 2048*100 {
		t.Errorf("took %v: %+v, %d bytes of log", took, s.FlashBytes, s.RemapLogBytes)
	}

	took = runAdminOp(t, d, func(done func(error)) { d.Remap(32*mib, 48*mib, 4*mib, done) })
	if s = d.Stats(); s.FlashBytes != (FlashBytes{Metadata: 8 * kib}) || s.RemapLogBytes != 16*kib || took < 500*us {
		t.Errorf("with the log full, took %v: %+v, %d bytes of log", took, s.FlashBytes, s.RemapLogBytes)
	}

	if wearOut(d, d.mapper.logicalUnits, 8*d.mapper.logicalUnits); d.Stats().RemapLogBytes != 0 {
		t.Errorf("erases left %d bytes in the log", d.Stats().RemapLogBytes)
	}
}

// slowMover leaves it to the test when a move ends.
type slowMover struct {
	memory
	finish func()
}

func (m *slowMover) Move(dst, src, length int64, done func(error)) {
	m.finish = func() { done(copyAndZero(m.memory, dst, src, length)) }
}

func TestOnlyRequestsThatTouchARemapWaitForIt(t *testing.T) {
	store := &slowMover{memory: make(memory, 32*mib)}
	d := newDrive(t, tlc(32*mib, 0.25), store)
	var order []string
	submit := func(name string, op device.Op, offset int64, data []byte) {
		d.Submit(&device.Request{Op: op, Offset: offset, Length: 4 * kib, Data: data, Done: func(*device.Request) { order = append(order, name) }})
	}
	written, read := slices.Repeat([]byte{9}, 4*kib), make([]byte, 4*kib)
	submit("before", device.Write, mib, written)
	d.Remap(0, mib, mib, func(error) { order = append(order, "remap") })
	submit("after", device.Read, 0, read)
	submit("elsewhere", device.Read, 2*mib, nil)
	d.queue.Run()
	store.finish()
	d.queue.Run()
	if !slices.Equal(order, []string{"elsewhere", "before", "remap", "after"}) || !slices.Equal(read, written) {
		t.Errorf("order %q, first byte %d", order, read[0])
	}
}

// The saved map fills the drive, all of it since trimmed, and the data written
// after that needs the room.
func TestRecoveryDropsWhatWasTrimmedAndKeepsTheRest(t *testing.T) {
	c := tlc(32*mib, 0.1)
	c.Policy, c.GC, c.Wear.Endurance = weights{invalid: 0.4, aging: 0.3, retireRBER: 1}, scoredGC, 20
	store := make(memory, c.Size)
	d := newDrive(t, c, store)
	for d.Stats().Capacity > 20*mib {
		wearOut(d, 100, 1)
	}
	write := func(offset int64) {
		if _, err := do(d, device.Request{Op: device.Write, Offset: offset, Length: 16 * mib, Data: slices.Repeat([]byte{1}, 16*mib)}); err != nil {
			t.Fatal(err)
		}
	}
	write(0)
	entries, _ := private.Of(d).Map()
	saved, snapshot := slices.Clone(entries), private.Of(d).Snapshot()
	mustDo(t, d, device.Trim, 0, 16*mib)
	write(16 * mib)

	d = newDrive(t, c, store)
	entries, _ = private.Of(d).Map()
	copy(entries, saved)
	if err := private.Of(d).Recover(snapshot); err != nil || d.Check() != nil {
		t.Fatal(err, d.Check())
	}
	if s := d.Stats(); slices.Contains(entries[4096:], 0) || s.Variance.InUse != 16*mib || s.WornOut {
		t.Errorf("%+v", s.Variance)
	}
}
