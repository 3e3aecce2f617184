package raid

import (
	"fmt"
	"testing"
	"time"

	"flashemu/device"
)

// Whenever a member wears out, a write is either refused and changes nothing, or is
// made in full.
func TestWornOutMembersRefuseWritesAndCanBeReplaced(t *testing.T) {
	shape := Shape{5, 3, pageSize, Static}
	for c := range 4 {
		logged, tells := c&1 != 0, c&2 != 0
		t.Run(fmt.Sprintf("logged=%v,tells=%v", logged, tells), func(t *testing.T) {
			g := newBareRig(t, shape, equal(3, 2*maxOpsPerJob*pageSize))
			if logged {
				g = newRig(t, shape, equal(3, 2*maxOpsPerJob*pageSize), Options{})
			}
			want := g.fill()
			for i, m := range g.members {
				if tells {
					m.drive = wearGauge{drive: g.drives[i]}
				}
			}
			// They wear out when the array has taken a write and begun half of it.
			copy(want[sector:], noise(2, g.Size()-2*sector))
			g.queue.After(0, device.EventFunc(func() {
				g.drives[0].writeErr, g.drives[2].writeErr = device.ErrReadOnly, device.ErrReadOnly
			}))
			must(t, g.do(device.Write, sector, g.Size()-2*sector, want[sector:g.Size()-sector]))
			counted := *g.count
			for _, op := range []device.Op{device.Write, device.Trim, device.WriteZeroes} {
				expectErr(t, g.do(op, pageSize, 3*pageSize, noise(3, 3*pageSize)), device.ErrReadOnly)
			}
			if s := g.Status(); !s.ReadOnly || g.degraded() || s.Counters != counted {
				t.Fatalf("after the refusals: %+v", s)
			}
			must(t, g.do(device.Flush, 0, 0, nil))
			g.expectEveryFailure(want)

			for _, i := range []int{0, 2} {
				must(t, g.Fail(i))
				g.replace(i)
				g.queue.Run()
			}
			must(t, g.do(device.Write, 0, sector, want[:sector]))
			g.expectSound()
			g.expectEveryFailure(want)
		})
	}
}

func TestMendingAndScrubbingFailNoWornOutMember(t *testing.T) {
	g, want := small(t, 5)
	g.members[0].drive = wearGauge{drive: g.drives[0]}
	g.drives[0].writeErr, g.drives[0].unreadable[0] = device.ErrReadOnly, true
	expectErr(t, g.do(device.Write, 8*kiB, sector, noise(2, sector)), device.ErrReadOnly)
	g.expect(want)
	if r := g.scrubbed(true); r != (ScrubReport{Checked: g.stripes, Stripes: g.stripes, Unreadable: 1}) || g.degraded() || g.count.Mended > 0 {
		t.Errorf("scrub found %+v, and the array is %+v", r, g.Status())
	}
}

func TestABackdatedRequestSeesNoNegativeTime(t *testing.T) {
	m, now := newMember(Member{Speed: quick}, new(memberState)), device.Time(time.Second)
	m.wrote(now, 0.001)
	m.wrote(now.Add(-30*time.Millisecond), 0.001)
	if got := m.writingAt(now); got != 0.002/writeMemory {
		t.Errorf("the member writes for %v of the time", got)
	}
}
