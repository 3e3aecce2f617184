package stack

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// scrub gives the report of a scrub that has run to its end.
func (g *faultRig) scrub(check bool) *result.Scrub {
	mustAsk(g.t, g.testHost, control.Scrub, control.ScrubArgs{Check: check})
	g.stack.Queue.Run()
	return g.stack.Stat(false).Array.Scrub
}

// rebuild replaces a member that has failed.
func (g *faultRig) rebuild(member int) {
	mustAsk(g.t, g.testHost, control.Replace, control.Replacement{Member: member})
	g.stack.Queue.Run()
}

func (g *faultRig) expectSoundArray() {
	g.t.Helper()
	g.expectContents()
	if report, state := g.scrub(true), g.stack.Stat(false).State; report.Mismatched > 0 || report.Unreadable > 0 || state != result.Healthy {
		g.t.Errorf("the array is %s, and a scrub finds %+v", state, report)
	}
}

func TestAnArraysFaultsAreListedWhereTheyLie(t *testing.T) {
	g := arrayRig(t)
	got := g.inject("slow 2", "stall 1ms 1s", "slow 3 --member 1", "unreadable 12m 4k", "hang --member 2", "")
	if want := "stall 1ms 1s; unreadable 12MiB 4KiB; slow 2 --member 0; slow 3 --member 1; slow 2 --member 2; hang --member 2"; strings.Join(got, "; ") != want {
		t.Errorf("the faults are %q", got)
	}
	if stat := g.stack.Stat(false); !slices.Equal(stat.Faults, got[:2]) || !slices.Equal(stat.Members[1].Faults, []string{"slow 3", "stall 1ms 1s"}) {
		t.Errorf("stat has %q, and %q for a member", stat.Faults, stat.Members[1].Faults)
	}
	if _, err := ask(g.testHost, control.Inject, fault.Fault{Kind: fault.Unreadable, Offset: 12 * mib, Length: 512, Member: new(0)}); err == nil {
		t.Error("a member takes a range past its end")
	}
	if got := g.inject("clear --member 2", "clear slow", "clear unreadable"); !slices.Equal(got, []string{"stall 1ms 1s --member 0", "stall 1ms 1s --member 1"}) {
		t.Errorf("the faults are %q", got)
	}
	if got := g.inject("clear"); got != nil {
		t.Errorf("%q are left", got)
	}
}

func TestAnArrayOutlivesABadMember(t *testing.T) {
	for _, words := range []string{"dead", "write-error 0 8m"} {
		g := arrayRig(t)
		g.inject(words + " --member 1")
		g.want[5]++
		g.expect(nil, g.run(device.Write, 0, g.want), g.run(device.Flush, 0, nil))
		g.expectContents()
		if m := g.stack.Stat(false).Members[1]; m.State != result.Failed {
			t.Errorf("%s: the member is %s", words, m.State)
		}
		g.rebuild(1)
		g.expectSoundArray()
		g.inject("hang --member 1") // The new drive takes faults too.
		g.expectWaiting(g.start(device.Flush, 0, nil))
	}
}

func TestTwoDeadMembersLoseNothingOnceCleared(t *testing.T) {
	g := arrayRig(t)
	g.inject("dead --member 0", "dead --member 1")
	g.expect(device.ErrIO, g.read(0, mib), g.run(device.Write, 0, g.want), g.run(device.Flush, 0, nil))
	g.inject("clear")
	g.expectContents()
}

func TestFailingAHungMemberFreesTheArray(t *testing.T) {
	for _, fail := range []func(g *faultRig){
		func(g *faultRig) { mustAsk(t, g.testHost, control.Fail, 2) },
		func(g *faultRig) { g.inject("fail --member 2") },
	} {
		g := arrayRig(t)
		g.inject("hang --member 2")
		g.want[0]++
		write, read := g.start(device.Write, 0, g.want[:512*kib]), g.start(device.Read, 512*kib, make([]byte, 512*kib))
		g.expectWaiting(write, read)
		if err := g.stack.Checkpoint(image.Directly); err != nil {
			t.Error(err)
		}
		fail(g)
		g.expectContents()
		if g.expect(nil, write, read); !bytes.Equal(read.Data, g.want[512*kib:]) {
			t.Error("the held read is wrong")
		}
		g.rebuild(2)
		g.expectSoundArray()
	}
}

func TestAnArrayHealsAMember(t *testing.T) {
	g := arrayRig(t)
	g.inject("unreadable 0 1m heal --member 0")
	g.expectContents()
	if g.scrub(false); g.inject("") != nil {
		t.Errorf("%q is left", g.inject(""))
	}
	g.expectSoundArray()
}

func TestACorruptMemberShowsAndDoesNotSpread(t *testing.T) {
	g := arrayRig(t)
	g.inject("corrupt 0 8m --member 0")
	if r, report := g.read(0, mib), g.scrub(true); r.Err != nil || bytes.Equal(r.Data, g.want) || report.Mismatched != report.Stripes {
		t.Errorf("a read gives %v or the right bytes, and a scrub finds %+v", r.Err, report)
	}
	if _, err := ask(g.testHost, control.Scrub, control.ScrubArgs{}); err == nil || !strings.Contains(err.Error(), "--check") {
		t.Errorf("a repair gives %v", err)
	}
	for offset := int64(0); offset < mib; offset += 60 * kib { // Each reads old data or parity.
		g.want[offset]++
		g.expect(nil, g.run(device.Write, offset, g.want[offset:][:4*kib]))
	}
	g.inject("unreadable 0 128k heal --member 1")
	g.expect(nil, g.read(0, mib))
	g.inject("fail --member 1")
	g.rebuild(1)
	g.inject("clear")
	g.expectSoundArray()
}

func TestSuspendingLiftsTheFaultsOfMembers(t *testing.T) {
	g := arrayRig(t)
	g.inject("hang --member 0", "stall 1h 2h --member 1", "delay 1 1h --member 2", "write-error 0 8m --member 0", "corrupt 0 8m --member 1")
	g.want[0]++
	write := g.start(device.Write, 0, g.want)
	g.expectWaiting(write)

	resume := g.stack.suspendFaults()
	g.pass(time.Second)
	g.expect(nil, write)
	g.expectSoundArray()

	resume()
	g.expectWaiting(g.start(device.Flush, 0, nil))
}
