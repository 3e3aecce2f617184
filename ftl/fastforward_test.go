package ftl

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/internal/base/private"
)

// fastForward takes any mix of an Ager's steps, with requests in flight.
func (h *history) fastForward(t *rapid.T) {
	m := h.drive.mapper
	a, err := private.Of(h.drive).Ager()
	if err != nil {
		t.Fatalf("%v", err)
	}
	defer a.Close()
	before := h.drive.Stats().EraseCounts
	for range pick(t, "steps", 1, 30, 300) {
		slot := h.random.IntN(len(m.blocks))
		switch kind := h.random.IntN(4); {
		case kind == 0 && !m.variant():
			a.Write([]uint32{h.random.Uint32N(uint32(m.logicalUnits))})
		case !a.Settle():
		case kind == 1:
			a.Erase(slot)
		default:
			a.Collect(slot, pickOf(h.random, nil, slices.Repeat([]bool{true}, len(m.blocks))))
		}
	}
	var sum int64
	for i, n := range h.drive.Stats().EraseCounts {
		if sum += n; n < before[i] {
			t.Fatalf("the erase count of superblock %d fell from %d to %d", i, before[i], n)
		}
	}
	var r private.Reading
	if a.Read(&r); r.Erases != sum {
		t.Fatalf("the erase counts add up to %d, and the drive has counted %d", sum, r.Erases)
	}
}

func TestWearRateFollowsTheFlashThroughFastForwardAndRestore(t *testing.T) {
	c := tlc(32*mib, 0.25)
	c.Wear.Spread = 0.2
	d := filled(t, c)
	original := slices.Clone(d.mapper.wearRate)
	a, err := private.Of(d).Ager()
	if err != nil {
		t.Fatal(err)
	}
	for slot := range d.mapper.blocks {
		if _, ok := a.Collect(slot, nil); !ok {
			t.Fatalf("slot %d was refused", slot)
		}
	}
	restored := newDrive(t, c, nil)
	copy(restored.mapper.l2p, d.mapper.l2p)
	if err := private.Of(restored).Restore(private.Of(d).Snapshot()); err != nil {
		t.Fatal(err)
	}
	if slices.Equal(d.mapper.wearRate, original) || !slices.Equal(d.mapper.wearRate, restored.mapper.wearRate) {
		t.Errorf("the wear rates were %v, became %v and were restored as %v", original, d.mapper.wearRate, restored.mapper.wearRate)
	}
	for id, rate := range d.mapper.wearRate {
		if flash := d.mapper.flashOf(superblockID(id)); rate != original[flash] {
			t.Errorf("flash %d has wear rate %v, and was made with %v", flash, rate, original[flash])
		}
	}
	broken := private.Of(d).Snapshot()
	broken.State.(*state).Superblocks[0].Shift++
	if private.Of(newDrive(t, c, nil)).Recover(broken) == nil {
		t.Error("two superblocks with one flash were accepted")
	}
}

func TestOneAgerAtATime(t *testing.T) {
	d := newDrive(t, tlc(32*mib, 0.25), nil)
	first, _ := private.Of(d).Ager()
	if _, err := private.Of(d).Ager(); err == nil {
		t.Error("a second Ager began")
	}
	first.Close()
	if _, err := private.Of(d).Ager(); err != nil {
		t.Error(err)
	}
}
