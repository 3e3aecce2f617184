package ftl

import (
	"strings"
	"testing"

	"flashemu/device"
)

// segmentSpan is the host's bytes that one segment of the default drive maps.
const segmentSpan = 4 * mib

// withShortSegments gives the tiny drives of the random histories many segments.
func withShortSegments(d *Drive) *Drive {
	d.cache = newMapCache(d.mapper, 2)
	return d
}

// checkIdleMapCache runs the drive to rest, and verifies its cache.
func checkIdleMapCache(t failer, d *Drive) {
	cache := d.cache
	if cache == nil {
		return
	}
	d.queue.Run()
	var ringed, cached int64
	for s := cache.slots[cache.head()].older; s != cache.head(); s = cache.slots[s].older {
		if ringed++; !cache.slots[s].cached || cache.slots[cache.slots[s].older].newer != s {
			t.Fatalf("segment %d is wrongly in the ring", s)
		}
	}
	for s, at := range cache.slots {
		if cached += oneIf(at.cached); at.load != nil || at.dirty && !at.cached {
			t.Fatalf("segment %d is left as %+v", s, at)
		}
	}
	if ringed != cache.used || cached != cache.used || cache.used > cache.room || cache.log.programs != 0 || cache.log.patches != 0 {
		t.Fatalf("%d in the ring, %d cached, %d counted, room for %d; log %+v", ringed, cached, cache.used, cache.room, cache.log)
	}
}

func cachedTLC(size, segments int64) Config {
	c := tlc(size, 0.25)
	c.MapCache = segments * 4 * kib
	return c
}

func TestMapCacheKeepsTheMostRecentlyUsed(t *testing.T) {
	d := filled(t, cachedTLC(64*mib, 2))
	for i, step := range []struct {
		segment int64
		misses  bool
	}{{0, true}, {0, false}, {1, true}, {0, false}, {2, true}, {0, false}, {1, true}} {
		want := pageReadTime
		if step.misses {
			want *= 2
		}
		if took := mustDo(t, d, device.Read, step.segment*segmentSpan, 4*kib); took != want {
			t.Errorf("read %d took %v, want %v", i, took, want)
		}
	}
	if s := d.Stats(); s.MapHits != 3 || s.MapMisses != 4 || s.FlashReads != 11 || s.FlashBytes.Metadata != 0 {
		t.Errorf("%+v", s)
	}
}

func TestRequestsShareOneMapRead(t *testing.T) {
	d := filled(t, cachedTLC(64*mib, 2))
	for page := range int64(4) {
		d.Submit(&device.Request{Offset: page * 4 * kib, Length: 4 * kib, Done: func(*device.Request) {
			if took := d.age(); took != 2*pageReadTime {
				t.Errorf("read %d took %v", page, took)
			}
		}})
	}
	if d.queue.Run(); d.Counts().FlashReads != 5 {
		t.Errorf("%d flash reads, want 5", d.Counts().FlashReads)
	}
}

func TestChangedSegmentsAreWrittenBackWhenDisplaced(t *testing.T) {
	for _, op := range []device.Op{device.Write, device.Trim, device.WriteZeroes} {
		d := filled(t, cachedTLC(64*mib, 1))
		want := pageReadTime
		if op == device.Write {
			want += pageProgramTime
		}
		if took := mustDo(t, d, op, 0, 4*kib); took != want {
			t.Errorf("%v took %v, want %v", op, took, want)
		}
		mustDo(t, d, op, 4*kib, 4*kib)
		mustDo(t, d, device.Flush, 0, 0)
		before := d.Stats().FlashBytes.Metadata
		mustDo(t, d, device.Read, segmentSpan, 4*kib)
		mustDo(t, d, device.Read, 2*segmentSpan, 4*kib)
		if after := d.Stats().FlashBytes.Metadata; before != 0 || after != 4*kib {
			t.Errorf("%v: %d bytes of metadata while cached, and %d after", op, before, after)
		}
	}
}

func TestBlankSegmentsCostNothing(t *testing.T) {
	d := newDrive(t, cachedTLC(64*mib, 1), nil)
	took := mustDo(t, d, device.Trim, 0, 64*mib) + mustDo(t, d, device.Read, 0, 64*mib) + mustDo(t, d, device.Write, 0, 4*kib)
	if s := d.Stats(); took != pageProgramTime || s.FlashReads != 0 || s.FlashBytes.Metadata != 0 {
		t.Errorf("took %v; %+v", took, s)
	}
}

func TestMapWritesAmplifyAndWear(t *testing.T) {
	load := job{depth: 64, ios: 30_000}
	whole, cached := steady(t, cachedTLC(256*mib, 0)), steady(t, cachedTLC(256*mib, 4))
	fast, slow := load.run(t, whole), load.run(t, cached)
	checkIdleMapCache(t, cached)
	s := cached.Stats()
	// Nearly every miss displaces a changed segment, and collection changes more.
	if writeBacks := s.FlashBytes.Metadata / (4 * kib); !within(float64(s.MapMisses), 30_000*60/64, 0.02) || writeBacks < 3*s.MapMisses/2 {
		t.Errorf("%d misses and %d write-backs", s.MapMisses, writeBacks)
	}
	if slow.iops > 0.6*fast.iops || !within(float64(s.FlashBytes.GC), float64(whole.Stats().FlashBytes.GC), 0.03) {
		t.Errorf("%.0f IOPS against %.0f; %+v against %+v", slow.iops, fast.iops, s.FlashBytes, whole.Stats().FlashBytes)
	}
	m := cached.mapper
	if erased := m.counters.Erases * m.perSuperblock * m.unit; !within(float64(erased), waf(cached)*float64(s.FlashBytes.Host), 0.02) {
		t.Errorf("%d bytes were erased for %+v", erased, s.FlashBytes)
	}
}

// Writes into a large buffer must not outrun the write-backs that they cause.
func TestMapLogHoldsTheHostBack(t *testing.T) {
	c := cachedTLC(64*mib, 1)
	c.BufferSize, c.Flash.Features.ReadFirst = 8*mib, true
	d := filled(t, c)
	job{depth: 8, ios: 1500}.run(t, d)
	if n := d.cache.log.programs; n > relocationDepth*64+8 {
		t.Errorf("%d programs of the map are in flight", n)
	}
}

func TestNoClockNoMapTraffic(t *testing.T) {
	d := steady(t, cachedTLC(64*mib, 1))
	wearOut(d, d.mapper.logicalUnits, 10_000)
	if s := d.Stats(); s.MapMisses != 0 || s.FlashBytes.Metadata != 0 || d.queue.Step() {
		t.Errorf("%+v", s)
	}
}

func TestMapCacheMustHoldASegment(t *testing.T) {
	c := tlc(64*mib, 0.25)
	c.MapCache = kib
	if err := c.Validate(); err == nil || !strings.Contains(err.Error(), "ftl.map_cache") {
		t.Errorf("got %v", err)
	}
}
