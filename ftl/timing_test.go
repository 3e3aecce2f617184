package ftl

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"flashemu/device"
)

const (
	pageReadTime    = 54_396 * time.Nanosecond  // command, sense, transfer
	pageProgramTime = 504_396 * time.Nanosecond // command, transfer, program
)

func TestSingleRequests(t *testing.T) {
	for name, test := range map[string]struct {
		op             device.Op
		offset, length int64
		want           time.Duration
	}{
		"read of a page":                  {device.Read, 0, 4 * kib, pageReadTime},
		"read of a sector moves the page": {device.Read, 512, 512, pageReadTime},
		"read over all channels":          {device.Read, 0, 32 * kib, pageReadTime},
		"write of a page":                 {device.Write, 0, 4 * kib, pageProgramTime},
		"write of a sector reads first":   {device.Write, 512, 512, pageReadTime + pageProgramTime},
		"trim":                            {device.Trim, 512, 64 * kib, 0},
		"zeroes over whole pages":         {device.WriteZeroes, 0, 64 * kib, 0},
		"zeroes over part of a page":      {device.WriteZeroes, 512, 64*kib - 512, pageReadTime + pageProgramTime},
		"flush with no buffer":            {device.Flush, 0, 0, 0},
	} {
		if got := mustDo(t, filled(t, tlc(64*mib, 0.25)), test.op, test.offset, test.length); got != test.want {
			t.Errorf("%s took %v, want %v", name, got, test.want)
		}
	}
}

func TestUnwrittenPagesTouchNoFlash(t *testing.T) {
	d := newDrive(t, tlc(64*mib, 0.25), nil)
	if took := mustDo(t, d, device.Read, 0, mib); took != 0 || d.Counts().FlashReads != 0 || d.Counts().UnwrittenBytesRead != mib {
		t.Errorf("took %v, %+v", took, d.Counts())
	}
	if took := mustDo(t, d, device.Write, 512, 512); took != pageProgramTime {
		t.Errorf("part of an unwritten page took %v to write", took)
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	d := newDrive(t, tlc(64*mib, 0.25), nil)
	for want, r := range map[error]device.Request{
		device.ErrRange:   {Op: device.Write, Offset: 64*mib - 512, Length: 1024},
		device.ErrInvalid: {Op: device.Read, Offset: 100, Length: 512},
	} {
		if _, err := do(d, r); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestWriteBuffer(t *testing.T) {
	c := tlc(64*mib, 0.25)
	c.BufferSize = 16 * kib
	d := filled(t, c)
	if write, read := mustDo(t, d, device.Write, 0, 16*kib), mustDo(t, d, device.Read, 0, 4*kib); write != 0 || read != 0 {
		t.Errorf("a write into the buffer took %v, and a read from it %v", write, read)
	}
	if took := mustDo(t, d, device.Write, mib, 4*kib); took != pageProgramTime {
		t.Errorf("a write into the full buffer took %v", took)
	}
	if took := mustDo(t, d, device.Flush, 0, 0); took != pageProgramTime {
		t.Errorf("the flush took %v", took)
	}
	if took := mustDo(t, d, device.Read, 0, 4*kib); took != pageReadTime {
		t.Errorf("a read after the flush took %v", took)
	}
	if took, _ := do(d, device.Request{Op: device.Write, Length: 4 * kib, FUA: true}); took != pageProgramTime {
		t.Errorf("a FUA write took %v", took)
	}
}

func TestControllerAndLink(t *testing.T) {
	c := tlc(64*mib, 0.25)
	c.Host = Host{ReadTime: 10 * us, WriteTime: 20 * us, LinkBandwidth: 409_600_000}
	d := filled(t, c)
	if read, write := mustDo(t, d, device.Read, 0, 4*kib), mustDo(t, d, device.Write, 0, 4*kib); read != pageReadTime+20*us || write != pageProgramTime+30*us {
		t.Errorf("a read took %v and a write %v", read, write)
	}
	for want, host := range map[float64]Host{
		100_000: {LinkBandwidth: 409_600_000},
		70_000:  {IOPS: 70_000},
		50_000:  {PacketRate: 500_000, PacketSize: 512},
	} {
		c.Host = host
		if got := (job{depth: 64, ios: 10_000, readPercent: 100}).run(t, filled(t, c)).iops; !within(got, want, 0.01) {
			t.Errorf("%+v allows %.0f IOPS, want %.0f", host, got, want)
		}
	}
}

func TestDeepQueuesApproachTheDiesBound(t *testing.T) {
	bound := 64 / pageReadTime.Seconds()
	if got := (job{depth: 2048, ios: 200_000, readPercent: 100}).run(t, filled(t, tlc(256*mib, 0.07))).iops; got > bound || got < 0.9*bound {
		t.Errorf("%.0f IOPS against a bound of %.0f", got, bound)
	}
}

func TestSameSeedSameResult(t *testing.T) {
	run := func() (outcome, Stats) {
		d := steady(t, tlc(64*mib, 0.25))
		return job{depth: 16, ios: 5000, readPercent: 50}.run(t, d), d.Stats()
	}
	first, firstStats := run()
	second, secondStats := run()
	if !reflect.DeepEqual(first, second) || !reflect.DeepEqual(firstStats, secondStats) {
		t.Error("two runs differ")
	}
}

func TestRequestsDoNotAllocate(t *testing.T) {
	c := tlc(64*mib, 0.25)
	c.BufferSize = mib
	d := steady(t, c)
	r := &device.Request{Length: 16 * kib, Done: func(*device.Request) {}}
	round := func() {
		for _, op := range []device.Op{device.Write, device.Read, device.Flush, device.Trim, device.Write} {
			r.Op, r.Offset = op, (r.Offset+7*mib+512)%(60*mib)
			d.Submit(r)
			d.queue.Run()
		}
	}
	testing.AllocsPerRun(2000, round)
	if allocations := testing.AllocsPerRun(500, round); allocations != 0 {
		t.Errorf("%v allocations for five requests", allocations)
	}
}
