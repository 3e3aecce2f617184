package ftl

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/flash"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	us  = time.Microsecond
)

// tlc is the default drive's timing and parallelism at a size, with 512
// superblocks.
func tlc(size int64, overprovision float64) Config {
	return Config{
		Size: size, Overprovision: overprovision, Seed: 1,
		GC: "greedy", GCHeadroom: 0.0625, Allocation: "youngest", WearLeveling: "none",
		Flash: flash.Config{
			Geometry: flash.Geometry{
				Channels: 8, DiesPerChannel: 8, PlanesPerDie: 1, PageSize: 4 * kib, PagesPerErase: 1024,
				PagesPerBlock: max(1, int(float64(size)*(1+overprovision)/(64*4*kib)/512)),
			},
			Timing: flash.Timing{
				Read: []time.Duration{50 * us}, Program: []time.Duration{500 * us}, Erase: 5000 * us,
				Command: 300, ChannelBandwidth: 1e9,
			},
		},
		Errors: flash.ErrorModel{
			Epsilon: 0.00148, Alpha: 5.16375983e-7, K: 2.05, Beta: 1.08e-5, M: 1, N: 0.5,
			Gamma: 6.51773564e-9, P: 0.435025976, Q: 1.71,
		},
		ECC:  flash.ECC{Bits: 50, MaxRetries: 8},
		Wear: Wear{Endurance: 300},
	}
}

// memory is a store in a plain array.
type memory []byte

func (m memory) Read(p []byte, offset int64) error  { copy(p, m[offset:]); return nil }
func (m memory) Write(p []byte, offset int64) error { copy(m[offset:], p); return nil }
func (m memory) Zero(offset, length int64) error    { clear(m[offset:][:length]); return nil }

func (m memory) Extent(offset, _ int64) (int64, bool) {
	return device.SectorSize, bytes.Count(m[offset:][:device.SectorSize], []byte{0}) == device.SectorSize
}

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func newDrive(t failer, c Config, store device.Store) *Drive {
	t.Helper()
	d, err := New(new(device.Queue), c, store)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return d
}

func filled(t testing.TB, c Config) *Drive {
	t.Helper()
	d := newDrive(t, c, nil)
	if err := d.Fill(context.Background()); err != nil {
		t.Fatal(err)
	}
	return d
}

func steady(t testing.TB, c Config) *Drive {
	t.Helper()
	d := newDrive(t, c, nil)
	if err := d.Steady(context.Background(), nil); err != nil {
		t.Fatal(err)
	}
	return d
}

// do runs one request to its end, and gives how long it took.
func do(d *Drive, r device.Request) (time.Duration, error) {
	start, done := d.queue.Now(), false
	r.Done = func(*device.Request) { done = true }
	for d.Submit(&r); !done; {
		if !d.queue.Step() {
			panic("the drive hangs")
		}
	}
	return d.queue.Now().Sub(start), r.Err
}

func mustDo(t testing.TB, d *Drive, op device.Op, offset, length int64) time.Duration {
	t.Helper()
	took, err := do(d, device.Request{Op: op, Offset: offset, Length: length})
	if err != nil {
		t.Fatal(err)
	}
	return took
}

// job is a closed loop of random requests.
type job struct {
	depth, ios  int
	readPercent int
	bytes       int64 // 0 is 4 KiB
	footprint   int64 // 0 is the whole drive
}

type outcome struct {
	iops  float64
	reads []time.Duration // sorted
}

func (o outcome) readPercentile(p float64) time.Duration {
	return o.reads[int(p/100*float64(len(o.reads)-1))]
}

func (j job) run(t testing.TB, d *Drive) (o outcome) {
	t.Helper()
	if j.bytes == 0 {
		j.bytes = 4 * kib
	}
	if j.footprint == 0 {
		j.footprint = d.Size()
	}
	random := rand.New(rand.NewPCG(uint64(d.queue.Now()), 7))
	start, issued, completed := d.queue.Now(), 0, 0
	for range j.depth {
		var sent device.Time
		r := &device.Request{Length: j.bytes}
		issue := func() {
			if issued++; issued > j.ios {
				return
			}
			r.Op, r.Offset, sent = device.Write, random.Int64N(j.footprint/j.bytes)*j.bytes, d.queue.Now()
			if random.IntN(100) < j.readPercent {
				r.Op = device.Read
			}
			d.Submit(r)
		}
		r.Done = func(*device.Request) {
			if completed++; r.Err != nil {
				t.Fatal(r.Err)
			}
			if r.Op == device.Read {
				o.reads = append(o.reads, d.queue.Now().Sub(sent))
			}
			issue()
		}
		issue()
	}
	for completed < j.ios {
		if !d.queue.Step() {
			t.Fatal("the drive hangs")
		}
	}
	slices.Sort(o.reads)
	o.iops = float64(j.ios) / d.queue.Now().Sub(start).Seconds()
	return o
}

// wearOut writes with no clock, at random within the first units, until it has
// written so many or the drive is worn out.
func wearOut(d *Drive, units, writes int64) {
	random := rand.New(rand.NewPCG(3, 4))
	batch := make([]logical, 256)
	for ; writes > 0 && !d.mapper.wornOut(); writes -= int64(len(batch)) {
		for i := range batch {
			batch[i] = logical(random.Int64N(units))
		}
		d.mapper.writeUntimed(batch)
	}
}

// waf is the write amplification factor: bytes programmed over those for the host.
func waf(d *Drive) float64 {
	b := d.Stats().FlashBytes
	return float64(b.Host+b.GC+b.Levelling+b.Refresh+b.Metadata) / float64(b.Host)
}

func within(got, want, tolerance float64) bool {
	return got >= want*(1-tolerance) && got <= want*(1+tolerance)
}
