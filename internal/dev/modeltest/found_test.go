package modeltest

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/sim/aging"
)

// found has the faults that took hundreds of random histories to find, as scripts. A
// seed would not do, as any new step changes what it draws.
var found = map[string]func(*history){
	"a write that fails leaves written zeros in use": func(h *history) {
		h.create(small(false, "ftl.capacity=variant"))
		h.do(device.Request{Op: device.Write, Offset: miB, Length: 4 * kiB})
		h.do(device.Request{Op: device.WriteZeroes, NoHole: true, Length: 64 * kiB})
		h.disk.full, h.disk.free = true, 0
		// The long trim sends the write to the background.
		h.submit(device.Request{Op: device.Trim, Offset: miB, Length: miB})
		h.do(device.Request{Op: device.Write, Length: 64 * kiB})
	},
	"an elastic volume is saved at the second try": func(h *history) {
		h.create(small(true, "ftl.capacity=variant"))
		h.disk.full, h.disk.free = true, 0
		h.makeElastic()
		h.drain()
		h.disk.mend()
		h.makeElastic()
	},
	"written zeros go out of use with their segment's slot": func(h *history) {
		h.create(small(true, "ftl.capacity=variant"))
		h.makeElastic()
		ask(h, control.Shrink, control.ShrinkArgs{Size: miB}, func(_ result.Stat, err error, _ bool) { h.must("shrink", err) })
		h.drain()
		h.do(device.Request{Op: device.WriteZeroes, NoHole: true, Length: miB})
		h.do(device.Request{Op: device.Write, Offset: miB, Length: 4 * kiB})
		h.do(device.Request{Op: device.Trim, Length: miB})
	},
	"a remap that cannot be completed gives EIO": func(h *history) {
		h.create(small(true))
		h.disk.fails = func(call string, f *file) bool { return call == "sync" && f.listing != "" } // Folders.
		h.move(control.RemapArgs{Src: miB, Length: 64 * kiB})
		h.drain()
		h.do(device.Request{Op: device.Write, Length: 4 * kiB})
		h.disk.mend()
	},
	"flash memory opens on a full disk with no copy of its table": func(h *history) {
		h.create(small(true, "memory.cache_size=1MiB"))
		h.must("close", h.end(h.stack.Close))
		h.must("removing the copy", os.Remove(filepath.Join(h.path(), "pages.copy")))
		h.disk.full, h.disk.free = true, 0
		h.open()
	},
	"flash memory trusts no version whose record alone reached the disk": func(h *history) {
		h.create(small(true, "memory.cache_size=1MiB", "memory.history=2"))
		for range 4 { // A power loss may spare the contents.
			h.do(device.Request{Op: device.Write, Length: 256 * kiB})
			h.checkpoint()
			h.drain()
			h.do(device.Request{Op: device.Write, Length: 256 * kiB})
			pages, err := os.Open(filepath.Join(h.path(), "pages"))
			h.must("opening the table", err)
			h.must("syncing it", errors.Join(h.disk.Fsync(int(pages.Fd())), pages.Close()))
			h.survive(func() { h.crashNow(powerLoss) })
			h.check()
		}
	},
	"a folder that a killed process left unsynced is synced": func(h *history) {
		h.create(small(true, "ftl.capacity=variant"))
		for i := range int64(8) { // A power loss may spare the folder.
			h.must("close", h.end(h.stack.Close))
			h.must("opening it halfway", os.Remove(filepath.Join(h.path(), "clean")))
			h.open()
			h.do(device.Request{Op: device.Write, Offset: i * 4 * kiB, Length: 4 * kiB, FUA: true})
			h.survive(func() { h.crashNow(powerLoss) })
		}
	},
	"recover repairs an array's records after a failed sync": func(h *history) {
		h.create(smallArray(h))
		h.fail(0)
		h.disk.fails = func(call string, f *file) bool { return call == "sync" && f.name == "array.records" }
		if h.end(h.stack.Close) == nil {
			h.failf("the close succeeded")
		}
		h.disk.mend()
		h.newProcess()
		s, err := stack.Open(h.path(), image.Salvage)
		h.must("recover", err)
		h.must("recover", s.Close())
		h.open()
	},
	"a worn-out drive maps what its saved map lacks": func(h *history) {
		h.create(small(true, "wear.endurance=3"))
		h.do(device.Request{Op: device.Write, Length: 2 * miB, FUA: true})
		h.ageUntil(aging.Goal{Kind: aging.WornOut})
		h.drain()
		h.save()
		h.drain()
		h.must("tearing the map", os.WriteFile(filepath.Join(h.path(), "map"), bytes.Repeat([]byte{1}, page), 0))
		h.survive(func() { h.crashNow(kill) })
	},
	"a power cut puts no preconditioned unit in use": func(h *history) {
		p := small(false, "ftl.capacity=variant")
		p.precondition = stack.Fill
		h.create(p)
		h.stack.EnablePowerLoss(sector)
		for range 4 { // Some cuts keep the trim.
			h.do(device.Request{Op: device.Trim, Length: miB})
			h.cutPower()
			h.must("filling it again", h.stack.Drives[0].Fill(h.ctx))
		}
	},
	"a replacement that fails leaves no half-made member": func(h *history) {
		h.create(smallArray(h))
		h.fail(0)
		h.drain()
		h.disk.full, h.disk.free = true, 0
		ask(h, control.Replace, control.Replacement{}, func(_ control.Replaced, err error, _ bool) {
			if _, missing := os.Stat(filepath.Join(h.path(), "member0", "state")); err == nil || missing != nil {
				h.failf("replace gave %v, and the old member %v", err, missing)
			}
		})
		h.drain()
	},
}

func TestFound(t *testing.T) {
	for name, script := range found {
		t.Run(name, func(t *testing.T) {
			if h := play(t, 0, func(h *history) { script(h); h.drain(); h.finish() }); h.failure != nil {
				t.Error(h.report())
			}
		})
	}
}

// small is a drive of 2 MiB. create leaves it empty.
func small(hasImage bool, set ...string) plan {
	p := single(2*miB, append(set, "geometry.channels=1", "geometry.dies_per_channel=1", "ftl.overprovision=1")...)
	p.image, p.precondition = hasImage, stack.None
	return p
}

func smallArray(h *history) plan {
	p, ok := array(h, "[[member]]\nsize='2MiB'\ncount=3\nset=['geometry.channels=1','ftl.overprovision=1']\n")
	if !ok {
		h.failf("the array was refused")
	}
	p.image, p.precondition = true, stack.None
	return p
}

func (h *history) do(r device.Request) {
	h.submit(r)
	h.drain()
}
