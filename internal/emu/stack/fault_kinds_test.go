package stack

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
)

const kib = 1024

// A faultRig is a stack whose first MiB holds want.
type faultRig struct {
	*testHost
	t    *testing.T
	want []byte
}

func newFaultRig(t *testing.T, h *testHost) *faultRig {
	g := &faultRig{h, t, make([]byte, mib)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(g.want)
	g.expect(nil, g.run(device.Write, 0, g.want), g.run(device.Flush, 0, nil))
	return g
}

// arrayRig has a RAID 5 array in an image, and so with a write-ahead log.
func arrayRig(t *testing.T) *faultRig {
	path := filepath.Join(t.TempDir(), "array.img")
	im, err := image.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	s, err := New(im, smallArray(t, ""))
	if err == nil {
		err = s.Close()
	}
	if err == nil {
		s, err = Open(path, image.ReadWrite)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Image.Abandon)
	return newFaultRig(t, &testHost{stack: s})
}

func onEveryStack(t *testing.T, test func(t *testing.T, g *faultRig)) {
	t.Run("drive", func(t *testing.T) { test(t, newFaultRig(t, scratchDrive(t))) })
	t.Run("memory", func(t *testing.T) { test(t, newFaultRig(t, scratchDrive(t, "memory.cache_size=256KiB"))) })
	t.Run("array", func(t *testing.T) { test(t, arrayRig(t)) })
	t.Run("elastic", func(t *testing.T) {
		h := scratchDrive(t, "ftl.capacity=variant")
		mustAsk(t, h, control.Elastic, control.None{})
		test(t, newFaultRig(t, h))
	})
}

func (g *faultRig) inject(lines ...string) (faults []string) {
	g.t.Helper()
	for _, line := range lines {
		f, err := fault.Parse(strings.Fields(line))
		if err != nil {
			g.t.Fatal(err)
		}
		faults = mustAsk(g.t, g.testHost, control.Inject, f)
	}
	return faults
}

// A tracked is a request that knows how often it has completed, and how long it took.
type tracked struct {
	device.Request
	completions int
	took        time.Duration
}

// start submits a request. For a trim or write-zeroes, data only gives the length.
func (g *faultRig) start(op device.Op, offset int64, data []byte) *tracked {
	r, queue := &tracked{}, g.stack.Queue
	began := queue.Now()
	r.Request = device.Request{Op: op, Offset: offset, Length: int64(len(data)), Done: func(*device.Request) {
		r.completions, r.took = r.completions+1, queue.Now().Sub(began)
	}}
	if op <= device.Write {
		r.Data = data
	}
	g.stack.Submit(&r.Request)
	return r
}

func (g *faultRig) pass(d time.Duration) { g.stack.Queue.RunUntil(g.stack.Queue.Now().Add(d)) }

func (g *faultRig) run(op device.Op, offset int64, data []byte) *tracked {
	r := g.start(op, offset, data)
	g.stack.Queue.Run()
	return r
}

func (g *faultRig) read(offset, length int64) *tracked {
	return g.run(device.Read, offset, make([]byte, length))
}

// expect checks that the requests have completed once, with that error.
func (g *faultRig) expect(err error, requests ...*tracked) {
	g.t.Helper()
	for i, r := range requests {
		if r.completions != 1 || !errors.Is(r.Err, err) {
			g.t.Errorf("request %d, a %v at %d, completed %d times with %v; want %v", i, r.Op, r.Offset, r.completions, r.Err, err)
		}
	}
}

func (g *faultRig) expectWaiting(requests ...*tracked) {
	g.t.Helper()
	if g.pass(time.Second); slices.ContainsFunc(requests, func(r *tracked) bool { return r.completions > 0 }) {
		g.t.Error("a request did not wait")
	}
}

func (g *faultRig) expectContents() {
	g.t.Helper()
	if r := g.read(0, mib); r.Err != nil || !bytes.Equal(r.Data, g.want) {
		g.t.Errorf("the contents differ, or cannot be read: %v", r.Err)
	}
}

func TestAWriteErrorChangesNothing(t *testing.T) {
	onEveryStack(t, func(_ *testing.T, g *faultRig) {
		g.inject("write-error 68k 512")
		for _, op := range []device.Op{device.Write, device.WriteZeroes, device.Trim} {
			g.expect(device.ErrIO, g.run(op, 0, make([]byte, 128*kib)))
		}
		g.expect(device.ErrInvalid, g.run(device.Write, 68*kib, make([]byte, 100)))
		g.expect(nil, g.run(device.Flush, 68*kib, make([]byte, 512)), g.run(device.Trim, 64*kib, make([]byte, 4*kib)), g.run(device.Write, 68*kib+512, make([]byte, 512)))
		clear(g.want[64*kib : 68*kib])
		clear(g.want[68*kib+512 : 69*kib])
		g.expectContents()
	})
}

func TestCorruptChangesItsRangeAloneAndAlike(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		g.inject("corrupt 66k 4k", "corrupt 63k 4k", "corrupt 4m 512")
		whole, part := g.read(0, mib), g.read(64*kib, 4*kib)
		g.expect(nil, whole, part)
		for i, b := range whole.Data {
			if inside := i >= 63*kib && i < 70*kib; (b != g.want[i]) != inside {
				t.Fatalf("byte %d is %d, and was %d", i, b, g.want[i])
			}
		}
		if !bytes.Equal(part.Data, whole.Data[64*kib:68*kib]) {
			t.Error("two reads differ")
		}
		before, isHole := g.stack.Extent(4*mib-4*kib, 8*kib)
		if _, hole := g.stack.Extent(4*mib, 4*kib); hole || !isHole || before != 4*kib {
			t.Errorf("the hole before the range has %d bytes (%v), and the range is a hole: %v", before, isHole, hole)
		}
		g.expect(nil, g.run(device.Write, 65*kib, g.want[65*kib:][:512])) // It changes parity, or a part of a segment.
		g.inject("clear corrupt")
		g.expectContents()
	})
}

func TestOnlyASuccessfulWriteHealsAndOnlyItsSectors(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		g.inject("unreadable 4k 8k heal", "unreadable 64k 4k", "write-error 4k 512")
		g.expect(device.ErrIO, g.run(device.Write, 4*kib, g.want[4*kib:12*kib]), g.read(8*kib, 512))
		g.inject("clear write-error")
		g.expect(nil, g.run(device.Write, 5*kib, g.want[5*kib:6*kib]), g.read(5*kib, kib), g.run(device.Write, 64*kib, g.want[64*kib:68*kib]))
		g.expect(device.ErrIO, g.read(5*kib-512, kib), g.read(6*kib, 512), g.read(64*kib, 512))
		g.expect(nil, g.run(device.Trim, 0, make([]byte, 16*kib)), g.read(0, 16*kib))
		if got := g.inject(""); !slices.Equal(got, []string{"unreadable 64KiB 4KiB"}) {
			t.Errorf("the faults are %q", got)
		}
	})
}

func TestClearingFreesRequestsAtOnce(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		for i, words := range []string{"hang", "delay 100% 20s", "stall 20s 1m"} {
			g.pass(1234 * time.Millisecond)
			g.inject(words)
			g.want[0] = byte(i)
			write, read := g.start(device.Write, 0, g.want[:512*kib]), g.start(device.Read, 0, make([]byte, mib))
			flush := g.start(device.Flush, 0, nil)
			g.expectWaiting(read) // A memory's cache may take the others past a stall of its drive.
			g.inject("clear")
			cleared := g.stack.Queue.Now()
			if g.stack.Queue.Run(); g.stack.Queue.Now().Sub(cleared) > time.Second/2 {
				t.Errorf("%s leaves events for %v", words, g.stack.Queue.Now().Sub(cleared))
			}
			g.expect(nil, write, read, flush)
			g.expectContents()
		}
	})
}

func TestDeadFailsEverythingAtOnce(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		g.inject("hang")
		held := g.start(device.Write, 0, make([]byte, 4*kib))
		g.inject("delay 1 1h")
		delayed := g.start(device.Write, 0, make([]byte, 4*kib))
		g.inject("dead")
		for op := range device.WriteZeroes + 1 {
			r := g.run(op, 0, make([]byte, 4*kib))
			if g.expect(device.ErrIO, r, held, delayed); r.took != 10*time.Microsecond || delayed.took != r.took {
				t.Errorf("a %v took %v, and the delayed write %v", op, r.took, delayed.took)
			}
		}
		if _, hole := g.stack.Extent(4*mib, 4*kib); hole {
			t.Error("a dead drive has a hole")
		}
		g.inject("clear")
		g.expectContents()
	})
}

func TestDelayPicksItsShareBySeed(t *testing.T) {
	g := newFaultRig(t, scratchDrive(t))
	plain := g.read(0, 4*kib).took
	var picks [2][]int
	for run := range picks {
		g.inject("delay 10% 7ms")
		for i := range 2000 {
			if took := g.read(0, 4*kib).took; took == plain+7*time.Millisecond {
				picks[run] = append(picks[run], i)
			} else if took != plain {
				t.Fatalf("a read took %v, and %v without the fault", took, plain)
			}
		}
	}
	if n := len(picks[0]); n < 160 || n > 240 || !slices.Equal(picks[0], picks[1]) {
		t.Errorf("%d and then %d of 2,000 reads were delayed, or not the same ones", n, len(picks[1]))
	}
	long := g.inject("delay 1 1s")
	first := g.start(device.Read, 0, make([]byte, 4*kib))
	g.inject("delay 1 1ms")
	if second := g.read(0, 4*kib); first.took != plain+time.Second || second.took != plain+time.Millisecond {
		t.Errorf("under %q a read took %v, and the next %v", long, first.took, second.took)
	}
}

// Compensation dates a request back, perhaps to before the fault was injected.
func TestARequestThatIsDatedBackMeetsTheFault(t *testing.T) {
	const lead = 5 * time.Millisecond
	for words, least := range map[string]time.Duration{"stall 1s 1m": time.Second, "delay 1 1s": time.Second - lead} {
		g := newFaultRig(t, scratchDrive(t))
		g.pass(time.Second)
		g.inject(words)
		queue := g.stack.Queue
		injected, took := queue.Now(), time.Duration(0)
		queue.SubmitAt(injected.Add(-lead), g.stack, &device.Request{Length: 4 * kib, Done: func(*device.Request) { took = queue.Now().Sub(injected) }})
		if queue.Run(); took < least || took > least+time.Millisecond {
			t.Errorf("%s: the reply came %v after the fault, want %v", words, took, least)
		}
	}
}

func TestSuspendedFaultsAffectNoRequest(t *testing.T) {
	onEveryStack(t, func(t *testing.T, g *faultRig) {
		sound := g.read(0, mib).took
		g.inject("stall 1h 2h")
		stalled := g.start(device.Read, 0, make([]byte, mib))
		g.inject("hang")
		held := g.start(device.Write, 0, g.want)
		g.inject("delay 1 1h", "slow 100", "slow-die 0 100", "unreadable 0 4k", "corrupt 4k 4k", "write-error 0 4k", "retention 300000")
		delayed := g.start(device.Write, 0, g.want)
		g.expectWaiting(stalled, held, delayed)

		resume, resumeInner := g.stack.suspendFaults(), g.stack.suspendFaults()
		resumeInner()
		resumeInner()
		g.inject("dead", "clear retention", "retention 7")
		g.pass(time.Second)
		g.expect(nil, stalled, held, delayed, g.run(device.Flush, 0, nil))
		g.expectContents()
		if took := g.read(0, mib).took; took > 2*sound {
			t.Errorf("a read takes %v, and took %v with no fault", took, sound)
		}

		resume()
		g.expect(device.ErrIO, g.read(512*kib, 4*kib))
		if got := g.inject(""); len(got) != 10 || !slices.Contains(got, "retention 7") {
			t.Errorf("the faults are %q", got)
		}
	})
}

func TestSuspendingLiftsRetention(t *testing.T) {
	g := newFaultRig(t, scratchDrive(t, "wear.initial_cycles=250"))
	g.inject("retention 300000")
	g.expect(device.ErrIO, g.read(0, 4*kib))
	resume := g.stack.suspendFaults()
	g.expectContents()
	resume()
	g.expect(device.ErrIO, g.read(0, 4*kib))
}

// Held requests have not begun, so other verbs go ahead of them.
func TestVerbsDuringAHang(t *testing.T) {
	ones := bytes.Repeat([]byte{1}, 4*kib)
	for set, verb := range map[string]func(g *faultRig){
		"ftl.capacity=fixed": func(g *faultRig) {
			mustAsk(t, g.testHost, control.Remap, control.RemapArgs{Dst: 2 * mib, Src: 0, Length: 4 * kib})
		},
		"ftl.capacity=variant": func(g *faultRig) {
			mustAsk(t, g.testHost, control.Elastic, control.None{})
			mustAsk(t, g.testHost, control.Shrink, control.ShrinkArgs{Size: 32 * mib})
		},
		"memory.cache_size=1MiB": func(g *faultRig) {
			mustAsk(t, g.testHost, control.Rollback, mustAsk(t, g.testHost, control.Checkpoint, control.None{}))
		},
	} {
		g := newFaultRig(t, scratchDrive(t, set))
		g.inject("hang")
		low, high := g.start(device.Write, 0, ones), g.start(device.Write, 63*mib, ones)
		verb(g)
		g.expectWaiting(low, high)
		g.inject("clear")
		copy(g.want, ones)
		g.expectContents()
		if g.expect(nil, low, high); !bytes.Equal(g.read(63*mib, 4*kib).Data, ones) {
			t.Errorf("%s: a held write is lost", set)
		}
	}
}

func TestARangeIsCutToAShrunkDrive(t *testing.T) {
	g := newFaultRig(t, scratchDrive(t))
	g.inject("unreadable 31m 2m", "corrupt 40m 1m")
	if stat := mustAsk(t, g.testHost, control.Shrink, control.ShrinkArgs{Size: 32 * mib}); !slices.Equal(stat.Faults, []string{"unreadable 31MiB 1MiB"}) {
		t.Errorf("the faults are %q", stat.Faults)
	}
}
