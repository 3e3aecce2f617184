package cvss_test

import (
	"bytes"
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim/aging"
)

const (
	page = 4096
	size = 16 << 20
)

var paper = cvss.Policy{RetireRBER: 0.05, RetryLimit: cvss.NoRetryLimit, InvalidityWeight: 0.4, AgingWeight: 0.3, ReadWeight: 0.3}

// A rig is a small drive with contents.
type rig struct {
	*ftl.Drive
	t     *testing.T
	queue *device.Queue
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, set ...string) rig {
	t.Helper()
	set = append([]string{"geometry.channels=1", "ftl.capacity=variant"}, set...)
	s, err := stack.New(image.Temporary(image.Scratch), stack.Plan{Drive: profile.Choice{Size: size, Set: set}})
	must(t, err)
	r := rig{s.Drives[0].Drive, t, s.Queue}
	t.Cleanup(func() {
		s.Image.Abandon()
		must(t, r.Check())
	})
	return r
}

func (r rig) do(op device.Op, offset, length int64, data []byte) error {
	request := device.Request{Op: op, Offset: offset, Length: length, Data: data, Done: func(*device.Request) {}}
	r.Submit(&request)
	r.queue.Run()
	return request.Err
}

func (r rig) write(offset, length int64, value byte) error {
	return r.do(device.Write, offset, length, bytes.Repeat([]byte{value}, int(length)))
}

func (r rig) holds(offset, length int64, value byte) bool {
	data := make([]byte, length)
	must(r.t, r.do(device.Read, offset, length, data))
	return bytes.Count(data, []byte{value}) == len(data)
}

func (r rig) age(goal string, footprint float64) aging.Outcome {
	plan := aging.Plan{Factor: 1, Load: aging.DefaultLoad()}
	plan.Load.Footprint.Fraction = footprint
	var err error
	plan.Goal, err = aging.ParseGoal(goal)
	must(r.t, err)
	outcome, err := aging.Run(context.Background(), r.Drive, plan, aging.Hooks{})
	must(r.t, err)
	return outcome
}

func TestScoresFollowThePaper(t *testing.T) {
	s := ftl.Ratios{Invalid: 0.5, Aging: 0.9, Read: 0.2}
	if normal, degraded := paper.Victim(s, false), paper.Victim(s, true); math.Abs(normal-0.53) > 1e-12 || math.Abs(degraded-0.23) > 1e-12 {
		t.Errorf("victim scores %v and, degraded, %v", normal, degraded)
	}
	for _, c := range []struct{ forHost, degraded, wantsWorn bool }{{true, false, true}, {false, false, false}, {true, true, false}, {false, true, true}} {
		if got := paper.Fill(s, c.forHost, c.degraded) > paper.Fill(ftl.Ratios{}, c.forHost, c.degraded); got != c.wantsWorn {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestSuperblocksRetireAtTheThreshold(t *testing.T) {
	// RBER passes 5% at 267 cycles, and reads need a second retry from 51.
	for set, want := range map[string]int64{"cvss.retire_rber=5%": 267, "cvss.retry_limit=1": 51, "cvss.retire_rber=1": 300} {
		r := newRig(t, set)
		r.age("cycles=20", 0.01)
		if s := r.Stats(); slices.Max(s.EraseCounts) != want || s.Retired == 0 || s.Capacity >= size || s.WornOut ||
			s.Variance.Young+s.Variance.MiddleAged+s.Retired != int64(len(s.EraseCounts)) || s.Variance.Young == 0 {
			t.Errorf("%s: most erases %d, %d retired, capacity %d, %+v", set, slices.Max(s.EraseCounts), s.Retired, s.Capacity, s.Variance)
		}
	}
}

func TestVariantOutlastsFixedWithASmallFootprint(t *testing.T) {
	var written [2]int64
	for i, capacity := range []string{"fixed", "variant"} {
		r := newRig(t, "ftl.capacity="+capacity, "ftl.wear_leveling=none", "wear.endurance=40")
		must(t, r.Fill(context.Background()))
		r.age("worn-out", 0.05)
		written[i] = r.Stats().HostBytesWritten
	}
	if written[1] < 2*written[0] {
		t.Errorf("fixed took %d bytes, and variant %d", written[0], written[1])
	}
}

func TestReadsDrawCollectionToASuperblock(t *testing.T) {
	r := newRig(t)
	must(t, r.write(0, size, 1))
	entries, _ := private.Of(r).Map()
	hot, cold := entries[0], entries[100]
	for i := range int64(600) {
		r.holds(0, page, 1)
		must(t, r.write(size/2+i*67*page%(size/2), page, 2))
	}
	if entries[0] == hot || entries[100] != cold {
		t.Errorf("the unit that was read went from %d to %d, and another from %d to %d", hot, entries[0], cold, entries[100])
	}
}

func TestWritesThatCannotFitChangeNothing(t *testing.T) {
	r := newRig(t, "wear.endurance=30")
	must(t, r.write(0, page, 1))
	r.age("cycles=8", 0.02)
	space := r.Stats().Variance.Space
	if space.InUse != page || space.WriteLimit <= space.Capacity || space.WriteLimit > size-2*page {
		t.Fatalf("%+v", space)
	}

	// All are submitted at once, so most still wait for flash when the last comes.
	var refused int64
	for offset := int64(0); offset < size; offset += page {
		r.Submit(&device.Request{Op: device.Write, Offset: offset, Length: page, Data: bytes.Repeat([]byte{2}, page), Done: func(done *device.Request) {
			if errors.Is(done.Err, device.ErrNoSpace) {
				refused += page
			} else {
				must(t, done.Err)
			}
		}})
	}
	r.queue.Run()
	limit := space.WriteLimit
	if refused != size-limit || !r.holds(0, limit, 2) || !r.holds(limit, size-limit, 0) || r.Stats().Variance.Degraded == "" {
		t.Fatalf("%d bytes were refused, with a limit of %d: %+v", refused, limit, r.Stats().Variance)
	}
	if err := r.write(limit-page, 2*page, 3); !errors.Is(err, device.ErrNoSpace) || !r.holds(limit-page, page, 2) {
		t.Errorf("a write that half fits: %v", err)
	}

	var err error
	for i := int64(0); err == nil; i++ {
		err = r.write(i*7*page%limit, page, 2)
	}
	if !errors.Is(err, device.ErrNoSpace) || !r.Stats().WornOut || r.Stats().Mapped != limit || !r.holds(0, limit, 2) {
		t.Fatalf("overwrites ended with %v: %+v", err, r.Stats().Variance)
	}
	must(t, r.do(device.Trim, page, size-page, nil))
	if must(t, r.write(page, page, 4)); r.Stats().WornOut || r.Stats().Variance.Degraded != "" || !r.holds(0, page, 2) {
		t.Errorf("after a trim: %+v", r.Stats().Variance)
	}
}

func TestAgingStopsBeforeTheHostsDataWouldNotFit(t *testing.T) {
	const data = size / 2
	r := newRig(t, "wear.endurance=30")
	must(t, r.write(size-data, data, 7))
	outcome := r.age("worn-out", 1)
	s := r.Stats()
	if s.Capacity < data || s.Capacity > data*11/10 || s.WornOut || !strings.Contains(strings.Join(outcome.Warnings, ""), "trim some") {
		t.Errorf("capacity %d, %+v, %q", s.Capacity, s.Variance, outcome.Warnings)
	}
	if must(t, r.write(size-page, page, 7)); !r.holds(size-data, data, 7) {
		t.Error("the data has changed")
	}
}

func TestDegradedModeSlowsTheLossOfCapacity(t *testing.T) {
	retired := map[string]int64{}
	for _, why := range []string{"", "watermark", "manager"} {
		r := newRig(t, "wear.endurance=40")
		p := paper
		if p.ShrinkFailed = why == "manager"; why == "watermark" {
			p.Watermark = 2 * size
		}
		must(t, r.SetPolicy(p))
		r.age("drive-writes=10", 0.1)
		retired[why] = r.Stats().Retired
		if got := r.Stats().Variance.Degraded; !strings.Contains(got, why) || why == "" && got != "" {
			t.Errorf("want degraded for %q, got %q", why, got)
		}
	}
	if retired[""] < 20 || retired["watermark"] != 0 || retired["manager"] != 0 {
		t.Errorf("retired superblocks: %v", retired)
	}
}

func TestAThresholdThatWouldLoseTheDataIsRefused(t *testing.T) {
	r := newRig(t, "wear.initial_cycles=100")
	must(t, r.write(0, size/2, 1))
	p := paper
	for rber, want := range map[float64]string{0.005: "looser limit", 0.001: "new block", 2: "out of range"} {
		p.RetireRBER = rber
		if err := r.SetPolicy(p); err == nil || !strings.Contains(err.Error(), want) || r.Config().Policy != ftl.Policy(paper) {
			t.Errorf("%v: %v", rber, err)
		}
	}
}
