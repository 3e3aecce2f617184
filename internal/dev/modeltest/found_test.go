package modeltest

import (
	"os"
	"path/filepath"
	"testing"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/stack"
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
	"a replacement that fails leaves no half-made member": func(h *history) {
		p, ok := array(h, "[[member]]\nsize='2MiB'\ncount=3\nset=['geometry.channels=1','ftl.overprovision=1']\n")
		if !ok {
			h.failf("the array was refused")
		}
		p.image, p.precondition = true, stack.None
		h.create(p)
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
func small(image bool, set ...string) plan {
	p := single(2*miB, append(set, "geometry.channels=1", "geometry.dies_per_channel=1", "ftl.overprovision=1")...)
	p.image, p.precondition = image, stack.None
	return p
}

func (h *history) do(r device.Request) {
	h.submit(r)
	h.drain()
}
