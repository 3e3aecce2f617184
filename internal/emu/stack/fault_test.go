package stack

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
)

const mib = 1 << 20

func scratchDrive(t *testing.T, set ...string) *testHost {
	t.Helper()
	s, err := New(image.Temporary(image.Scratch), Plan{Drive: profile.Choice{Size: 64 * mib, Set: set}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Image.Abandon)
	return &testHost{stack: s}
}

func mustAsk[A, R any](t *testing.T, h *testHost, verb control.Verb[A, R], args A) R {
	t.Helper()
	answer, err := ask(h, verb, args)
	if err != nil {
		t.Fatal(err)
	}
	return answer
}

// timed runs a request on one of the stack's devices.
func (h *testHost) timed(dev device.Device, op device.Op, offset, length int64) (took time.Duration, err error) {
	queue, start := h.stack.Queue, h.stack.Queue.Now()
	dev.Submit(&device.Request{Op: op, Offset: offset, Length: length, Data: bytes.Repeat([]byte{1}, int(length)), Done: func(r *device.Request) {
		took, err = queue.Now().Sub(start), r.Err
	}})
	queue.Run()
	return took, err
}

func TestAnUnreadableRangeIsTheHostsAndFollowsTheData(t *testing.T) {
	const bad = 63*mib + 512
	for name, c := range map[string]struct {
		set  string
		move func(*testHost)
	}{
		"drive":  {"ftl.capacity=fixed", func(*testHost) {}},
		"memory": {"memory.cache_size=1MiB", func(h *testHost) { mustAsk(t, h, control.Checkpoint, control.None{}) }},
		"elastic": {"ftl.capacity=variant", func(h *testHost) {
			mustAsk(t, h, control.Elastic, control.None{})
			mustAsk(t, h, control.Shrink, control.ShrinkArgs{Size: 32 * mib})
		}},
	} {
		h := scratchDrive(t, c.set)
		s := h.stack
		write := func() {
			_, err := h.timed(s, device.Write, 63*mib, 8192)
			if _, flushed := h.timed(s, device.Flush, 0, 0); err != nil || flushed != nil {
				t.Fatalf("%s: %v, %v", name, err, flushed)
			}
		}
		write()
		mustAsk(t, h, control.Inject, fault.Fault{Kind: fault.Unreadable, Offset: bad, Length: 512})
		c.move(h)
		write()
		mustAsk(t, h, control.Inject, fault.Fault{Kind: fault.Unreadable, Offset: 40 * mib, Length: 4096}) // It holds no data.
		if _, err := ask(h, control.Inject, fault.Fault{Kind: fault.Unreadable, Offset: 64 * mib, Length: 512}); err == nil {
			t.Errorf("%s takes a range past its end", name)
		}
		if took, err := h.timed(s, device.Read, 63*mib, 8192); !errors.Is(err, device.ErrIO) || took < 9*50*time.Microsecond {
			t.Errorf("%s: a read of the range gives %v after %v", name, err, took)
		}
		for offset, fails := range map[int64]bool{bad: true, 40 * mib: true, bad - 512: false, bad + 512: false, 512: false} {
			if _, err := h.timed(s, device.Read, offset, 512); (err != nil) != fails {
				t.Errorf("%s: a read at %d gives %v", name, offset, err)
			}
		}
		if stat := s.Stat(false); stat.UncorrectableReads != 3 || stat.ReadRetries != 2*8 || len(stat.Faults) != 2 || !slices.Contains(stat.Faults, "unreadable 40MiB 4KiB") {
			t.Errorf("%s: %d reads failed, with %d retries, under %q", name, stat.UncorrectableReads, stat.ReadRetries, stat.Faults)
		}
		mustAsk(t, h, control.Inject, fault.Fault{Clear: true})
		if _, err := h.timed(s, device.Read, bad, 512); err != nil {
			t.Errorf("%s, once cleared: %v", name, err)
		}
	}
}

func TestALoadOnMemoryMeetsAnUnreadableRange(t *testing.T) {
	h := scratchDrive(t, "memory.cache_size=1MiB")
	dev := h.stack.BeginLoad(0)
	if err := h.stack.Faults.Apply(fault.Fault{Kind: fault.Unreadable, Offset: 65 * mib, Length: 512}); err == nil {
		t.Error("it takes a range past its end")
	}
	mustAsk(t, h, control.Inject, fault.Fault{Kind: fault.Unreadable, Offset: 64, Length: 64})
	for offset, fails := range map[int64]bool{0: false, 64: true, 128: false} {
		r := device.Request{Offset: offset, Length: 64, Done: func(*device.Request) {}}
		dev.Submit(&r)
		if h.stack.Queue.Run(); (r.Err != nil) != fails {
			t.Errorf("a read at %d gives %v", offset, r.Err)
		}
	}
}
