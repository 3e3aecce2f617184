package stack

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/power"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
)

// start submits a request whose data is one repeated byte, and runs the stack until it
// is answered, but no further.
func (h *testHost) start(op device.Op, offset, length int64, value byte) ([]byte, error) {
	done := false
	r := device.Request{Op: op, Offset: offset, Length: length, Done: func(*device.Request) { done = true }}
	if op <= device.Write {
		r.Data = bytes.Repeat([]byte{value}, int(length))
	}
	for h.stack.Submit(&r); !done && h.stack.Queue.Step(); {
	}
	return r.Data, r.Err
}

func (h *testHost) mustStart(t *testing.T, op device.Op, offset, length int64, value byte) []byte {
	t.Helper()
	data, err := h.start(op, offset, length, value)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func (h *testHost) wantBytes(t *testing.T, offset, length int64, value byte) {
	t.Helper()
	if n := bytes.Count(h.mustStart(t, device.Read, offset, length, 0xee), []byte{value}); int64(n) != length {
		t.Errorf("%d of the %d bytes at %d are %d", n, length, offset, value)
	}
}

func poweredImage(t *testing.T, plan Plan) *testHost {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	im, err := image.Create(path)
	var s *Stack
	if err == nil {
		s, err = New(im, plan)
	}
	if err == nil && s.Close() == nil {
		s, err = Open(path, image.ReadWrite)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Image.Abandon)
	s.EnablePowerLoss(device.SectorSize)
	return &testHost{stack: s}
}

func sata(set ...string) Plan {
	return Plan{Drive: profile.Choice{Profile: "sata", Size: 64 * mib, Set: set}}
}

func TestEveryStackLosesWhatItShould(t *testing.T) {
	for name, build := range map[string]func(*testing.T) *testHost{
		"drive":  func(t *testing.T) *testHost { return poweredImage(t, sata()) },
		"memory": func(t *testing.T) *testHost { return poweredImage(t, sata("memory.cache_size=256KiB")) },
		"array":  func(t *testing.T) *testHost { return poweredImage(t, smallArray(t, "")) },
		"degraded": func(t *testing.T) *testHost {
			h := poweredImage(t, smallArray(t, ""))
			mustAsk(t, h, control.Fail, 0)
			return h
		},
		"elastic": func(t *testing.T) *testHost {
			h := poweredImage(t, sata("ftl.capacity=variant"))
			mustAsk(t, h, control.Elastic, control.None{})
			return h
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := build(t)
			h.mustStart(t, device.Write, 0, 4*mib, 1)
			h.mustStart(t, device.Flush, 0, 0, 0)
			h.mustStart(t, device.Write, 512, mib, 2)
			h.mustStart(t, device.Trim, mib, 2*mib, 0)
			h.mustStart(t, device.Write, 3*mib, 2*mib, 3)
			if cut := mustAsk(t, h, control.PowerCut, control.PowerCutArgs{}); cut.LostBytes != 5*mib-512 || cut.KeptBytes != 0 {
				t.Errorf("%+v", cut)
			}
			if _, err := h.start(device.Read, 0, 512, 0); !errors.Is(err, device.ErrIO) {
				t.Errorf("a read with no power gave %v", err)
			}
			if _, err := ask(h, control.Discard, control.DiscardArgs{}); !usage.Is(err) {
				t.Errorf("a verb with no power gave %v", err)
			}
			mustAsk(t, h, control.PowerOn, control.PowerOnArgs{})
			h.wantBytes(t, 0, 4*mib, 1)
			h.wantBytes(t, 4*mib, mib, 0)

			// The first write has long been programmed, and the last has just been acknowledged.
			h.mustStart(t, device.Write, 0, 2*mib, 4)
			h.stack.Queue.Run()
			h.mustStart(t, device.Write, 3*mib, 4096, 5)
			mustAsk(t, h, control.PowerCut, control.PowerCutArgs{Lose: "buffered"})
			if stat := mustAsk(t, h, control.PowerOn, control.PowerOnArgs{}); stat.UnsafeShutdowns != 2 {
				t.Errorf("%d unsafe shutdowns", stat.UnsafeShutdowns)
			}
			h.wantBytes(t, 0, mib, 4)
			h.wantBytes(t, 3*mib, 4096, 1)
		})
	}
}

func TestProtectionKeepsAcknowledgedWritesAndSparesFlushesTheWait(t *testing.T) {
	h := poweredImage(t, sata("buffer.power_loss_protection=true"))
	h.mustStart(t, device.Write, 0, 4096, 1)
	if took, _ := h.timed(h.stack, device.Flush, 0, 0); took > h.stack.Drives[0].Config().Flash.Timing.Program[0]/2 {
		t.Errorf("a flush took %v", took)
	}
	for _, lose := range []string{"", "unflushed"} {
		h.mustStart(t, device.Write, 0, 4096, byte(2+len(lose)))
		mustAsk(t, h, control.PowerCut, control.PowerCutArgs{Lose: lose})
		mustAsk(t, h, control.PowerOn, control.PowerOnArgs{})
		h.wantBytes(t, 0, 4096, 2)
	}
}

func TestACutSaysWhenThereIsNoBufferToLose(t *testing.T) {
	for buffer, want := range map[string]int{"0": 1, "1MiB": 0} {
		h := poweredImage(t, sata("buffer.size="+buffer))
		if cut := mustAsk(t, h, control.PowerCut, control.PowerCutArgs{Lose: "buffered"}); len(cut.Warnings) != want {
			t.Errorf("with a buffer of %s: %q", buffer, cut.Warnings)
		}
	}
}

func TestARemapIsNotTakenBack(t *testing.T) {
	h := poweredImage(t, sata())
	h.mustStart(t, device.Write, 0, mib, 1)
	h.mustStart(t, device.Flush, 0, 0, 0)
	h.mustStart(t, device.Write, 0, mib, 2)
	mustAsk(t, h, control.Remap, control.RemapArgs{Dst: 8 * mib, Length: mib})
	mustAsk(t, h, control.PowerCut, control.PowerCutArgs{})
	mustAsk(t, h, control.PowerOn, control.PowerOnArgs{})
	h.wantBytes(t, 0, mib, 0)
	h.wantBytes(t, 8*mib, mib, 2)
}

func TestAMemberWithNoPowerIsRebuilt(t *testing.T) {
	temporary, err := New(image.Temporary(image.Scratch), smallArray(t, ""))
	if err != nil {
		t.Fatal(err)
	}
	defer temporary.Image.Abandon()
	temporary.EnablePowerLoss(device.SectorSize)
	for _, h := range []*testHost{poweredImage(t, smallArray(t, "")), {stack: temporary}} {
		h.mustStart(t, device.Write, 0, 4*mib, 1)
		mustAsk(t, h, control.PowerCut, control.PowerCutArgs{Member: new(1)})
		if _, err := ask(h, control.PowerCut, control.PowerCutArgs{Member: new(2)}); !usage.Is(err) {
			t.Errorf("cutting more than parity covers gave %v", err)
		}
		h.mustStart(t, device.Write, mib, mib, 2)
		h.mustStart(t, device.Trim, 2*mib, mib, 0)
		mustAsk(t, h, control.PowerOn, control.PowerOnArgs{})
		h.stack.Queue.Run()
		if stat := h.stack.Stat(false); stat.State != "healthy" || stat.Members[1].UnsafeShutdowns != 1 || stat.Members[0].UnsafeShutdowns != 0 {
			t.Errorf("%+v", stat)
		}
		mustAsk(t, h, control.Fail, 0)
		for i, value := range []byte{1, 2, 0, 1} {
			h.wantBytes(t, int64(i)*mib, mib, value)
		}
	}
}

func TestACutTakesHeldWritesAndLeavesTheFaults(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		g.stack.EnablePowerLoss(device.SectorSize)
		g.expect(nil, g.run(device.Write, 0, make([]byte, 64*kib)))
		faults := g.inject("write-error 0 4k", "hang")
		held := g.start(device.Write, 128*kib, make([]byte, 64*kib))
		g.expectWaiting(held)
		if cut := mustAsk(t, g.testHost, control.PowerCut, control.PowerCutArgs{}); len(cut.Warnings) > 0 {
			t.Error(cut.Warnings)
		}
		g.expect(device.ErrIO, held)
		if stat := mustAsk(t, g.testHost, control.PowerOn, control.PowerOnArgs{}); !slices.Equal(stat.Faults, faults) {
			t.Errorf("the faults %q became %q", faults, stat.Faults)
		}
		g.inject("clear")
		g.expectContents()
	})
}

func TestCuttingAHungMemberFreesTheArrayAndKeepsItsBadSectors(t *testing.T) {
	g := arrayRig(t)
	g.stack.EnablePowerLoss(device.SectorSize)
	g.inject("corrupt 0 8MiB --member 2", "hang --member 2")
	write := g.start(device.Write, 0, g.want)
	g.expectWaiting(write)
	mustAsk(t, g.testHost, control.PowerCut, control.PowerCutArgs{Member: new(2)})
	g.expectContents()
	g.expect(nil, write)
	mustAsk(t, g.testHost, control.PowerOn, control.PowerOnArgs{})
	if g.stack.Queue.Run(); bytes.Equal(g.read(0, mib).Data, g.want) {
		t.Error("the member no longer corrupts")
	}
	g.inject("clear")
	g.expectSoundArray()
}

// A busyHost serves with timing off, and its device is mounted.
type busyHost struct{ *testHost }

func (busyHost) Replace(context.Context, func() error) error { return blockdev.InUseError{{}} }
func (busyHost) PrepareResize(int64) error                   { return blockdev.InUseError{{}} }

func (h busyHost) Stat(eraseCounts bool) (result.Stat, error) {
	stat, err := h.testHost.Stat(eraseCounts)
	stat.Serving = &result.Serving{Timing: "off"}
	return stat, err
}

func (h busyHost) ask(verb string, args any) (any, error) {
	verbs := control.Verbs{}
	h.stack.AddVerbs(verbs, h)
	text, _ := json.Marshal(args)
	return verbs[verb](context.Background(), text, func(float64) {})
}

func TestARefusedVerbMakesNothingDurable(t *testing.T) {
	cached, bare := poweredImage(t, sata("memory.cache_size=256KiB")), poweredImage(t, sata())
	for _, c := range []struct {
		h    *testHost
		verb string
		args any
	}{
		{cached, control.Rollback.Name, mustAsk(t, cached, control.Checkpoint, control.None{})},
		{bare, control.Shrink.Name, control.ShrinkArgs{Size: 32 * mib}},
		{bare, control.Remap.Name, control.RemapArgs{Dst: 64 * mib, Length: mib}},
	} {
		c.h.mustStart(t, device.Write, 0, 4096, 1)
		if _, err := (busyHost{c.h}).ask(c.verb, c.args); err == nil {
			t.Fatalf("%s was not refused", c.verb)
		}
		if cut := mustAsk(t, c.h, control.PowerCut, control.PowerCutArgs{}); cut.LostBytes != 4096 {
			t.Errorf("after %s: %+v", c.verb, cut)
		}
		mustAsk(t, c.h, control.PowerOn, control.PowerOnArgs{})
	}
}

func TestACutSaysThatTimingOffEmptiesTheBuffer(t *testing.T) {
	cut, err := busyHost{poweredImage(t, sata())}.ask(control.PowerCut.Name, control.PowerCutArgs{Lose: "buffered"})
	if err != nil || !strings.Contains(strings.Join(cut.(result.PowerCut).Warnings, ""), "--timing off") {
		t.Errorf("%+v, %v", cut, err)
	}
}

func TestPowerOnDoesNotBringBackAFailedMember(t *testing.T) {
	h := poweredImage(t, smallArray(t, ""))
	mustAsk(t, h, control.PowerCut, control.PowerCutArgs{Member: new(1)})
	mustAsk(t, h, control.Fail, 1)
	if _, err := ask(h, control.PowerOn, control.PowerOnArgs{}); !usage.Is(err) || !strings.Contains(err.Error(), "replace 1") {
		t.Errorf("power-on gave %v", err)
	}
}

// A server that stops does not wait for ever for a cut, which a slowdown can make long.
func TestClosingDuringACutLeavesASoundImage(t *testing.T) {
	h := poweredImage(t, sata("memory.cache_size=256KiB")) // Closing this runs the queue.
	h.mustStart(t, device.Write, 0, mib, 1)
	h.mustStart(t, device.Flush, 0, 0, 0)
	h.mustStart(t, device.Write, 0, 4096, 2)
	if err := errors.Join(h.stack.power.Cut(power.Options{Lose: power.Unflushed}, func(power.Report) {}), h.stack.Close()); err != nil {
		t.Fatal(err)
	}
	s, err := Open(h.stack.Image.Dir(), image.ReadWrite)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Image.Abandon()
	(&testHost{stack: s}).wantBytes(t, 4096, mib-4096, 1)
}
