package cuckoo

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

var errPower = errors.New("the power failed")

// cachingDrive completes requests in any order, and keeps writes in a volatile
// cache until a flush.
type cachingDrive struct {
	seen, durable []byte
	cached        []int64
	pending       []*device.Request
	random        *rand.Rand
	// power is how many requests complete before it fails.
	power int
}

func newDrive(size int64, seed uint64) *cachingDrive {
	return &cachingDrive{seen: make([]byte, size), durable: make([]byte, size), random: rand.New(rand.NewPCG(seed, 0)), power: math.MaxInt}
}

func (d *cachingDrive) Size() int64              { return int64(len(d.seen)) }
func (d *cachingDrive) Submit(r *device.Request) { d.pending = append(d.pending, r) }

func (d *cachingDrive) Wait() error {
	if d.power--; d.power < 0 {
		return errPower
	}
	i := d.random.IntN(len(d.pending))
	r := d.pending[i]
	d.pending = slices.Delete(d.pending, i, i+1)
	switch r.Err = r.Check(d.Size()); {
	case r.Err != nil:
	case r.Op == device.Read:
		copy(r.Data, d.seen[r.Offset:])
	case r.Op == device.Flush:
		d.settle(1)
	default:
		d.write(r)
		if r.FUA {
			copy(d.durable[r.Offset:], r.Data)
		}
	}
	r.Done(r)
	return nil
}

func (d *cachingDrive) write(r *device.Request) {
	copy(d.seen[r.Offset:], r.Data)
	for at := r.Offset; at < r.Offset+r.Length; at += device.SectorSize {
		d.cached = append(d.cached, at)
	}
}

// settle makes each cached sector durable with the given chance.
func (d *cachingDrive) settle(chance float64) {
	for _, at := range d.cached {
		if d.random.Float64() < chance {
			copy(d.durable[at:at+device.SectorSize], d.seen[at:])
		}
	}
	d.cached = nil
}

func (d *cachingDrive) restart() {
	for _, r := range d.pending {
		if r.Op == device.Write {
			d.write(r)
		}
	}
	d.settle(0.5)
	copy(d.seen, d.durable)
	d.pending, d.power = nil, math.MaxInt
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func valueOf(t *Table, n uint64) []byte {
	return bytes.Repeat(le.AppendUint64(nil, n), 16)[:t.ItemSize-KeySize]
}

func fill(table *Table, keys uint64) error {
	for key := uint64(1); key <= keys; key++ {
		table.Put(key, valueOf(table, ^key), func(error) {})
		if table.CommitDue() {
			if err := table.Commit(); err != nil {
				return err
			}
		}
	}
	return table.Commit()
}

func get(table *Table, key uint64) (value []byte) {
	table.Get(key, func(v []byte, err error) { value = slices.Clone(must(v, err)) })
	for table.inFlight > 0 {
		must(0, table.drive.Wait())
	}
	return value
}

func TestFillsAndLosesNoKey(t *testing.T) {
	for _, c := range []struct {
		name        string
		itemSize    int64
		load        float64
		first       bool
		least, most float64
	}{
		{"8 items to 0.9", 64, 0.9, false, 1.48, 1.52}, // The paper's 1.5.
		{"8 items to 0.9, first bucket preferred", 64, 0.9, true, 1.05, 1.3},
		{"the fewest items to the greatest load", 512 / MinItems, MaxLoad, false, 1.48, 1.52},
	} {
		t.Run(c.name, func(t *testing.T) {
			const size = 2 << 20
			d := newDrive(size, 1)
			table := must(Format(d, must(Plan(size, 512, c.itemSize, size/32))))
			table.Depth, table.PreferFirst = 8, c.first
			keys := uint64(math.Ceil(c.load * float64(table.Buckets*table.Items())))
			must(0, fill(table, keys))
			if table.Moves == 0 || table.Inserts != int64(keys) {
				t.Errorf("%d inserts of %d keys, %d moves", table.Inserts, keys, table.Moves)
			}
			table = must(Open(d, 512))
			for key := uint64(1); key <= keys; key++ {
				if !bytes.Equal(get(table, key), valueOf(table, ^key)) {
					t.Fatalf("key %d is lost", key)
				}
			}
			reads := float64(table.GetReads) / float64(table.Gets)
			t.Logf("%d keys, %.3f reads per lookup", keys, reads)
			if reads < c.least || reads > c.most {
				t.Errorf("%.3f reads per lookup, want %v to %v", reads, c.least, c.most)
			}
			if before := table.GetReads; get(table, keys+1) != nil || table.GetReads != before+2 {
				t.Error("an absent key must cost two reads and give nil")
			}
		})
	}
}

func TestCommitWritesABucketOnce(t *testing.T) {
	table := must(Format(newDrive(1<<20, 1), must(Plan(1<<20, 512, 64, 32<<10))))
	for n := range uint64(100) {
		table.Put(7, valueOf(table, n), func(error) {})
	}
	must(0, table.Commit())
	if table.BucketWrites != 1 || !bytes.Equal(get(table, 7), valueOf(table, 99)) {
		t.Errorf("100 puts of one key wrote %d buckets, and left %x", table.BucketWrites, get(table, 7))
	}
}

func TestFullTableKeepsItsKeys(t *testing.T) {
	d := newDrive(64<<10, 1)
	table := must(Format(d, must(Plan(64<<10, 512, 64, 2048))))
	if err := fill(table, 1e6); !errors.Is(err, ErrFull) {
		t.Fatalf("got %v", err)
	}
	keys := uint64(table.Puts)
	table = must(Open(d, 512))
	for key := uint64(1); key <= keys; key++ {
		if !bytes.Equal(get(table, key), valueOf(table, ^key)) {
			t.Fatalf("key %d of %d is lost", key, keys)
		}
	}
}

// history is the versions that a key may have after a loss of power: the last
// that was acknowledged, and any put since.
type history map[uint64][]uint64

func (h history) putUntilPowerFails(table *Table, d *cachingDrive, keys uint64, version *uint64) (err error) {
	for err == nil {
		if table.CommitDue() {
			err = table.Commit()
			continue
		}
		*version++
		key, v := 1+d.random.Uint64N(keys), *version
		h[key] = append(h[key], v)
		table.Put(key, valueOf(table, v), func(error) { h[key] = h[key][slices.Index(h[key], v):] })
		if d.random.IntN(3) == 0 {
			err = d.Wait()
		}
	}
	return err
}

func TestLossOfPowerLosesNoAcknowledgedPut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := newDrive(64<<10, rapid.Uint64().Draw(t, "seed"))
		table := must(Format(d, must(Plan(64<<10, 512, 64, 3072))))
		keys, version := uint64(0.93*float64(table.Buckets*table.Items())), uint64(0)
		h := history{}
		for key := range keys {
			h[key+1] = []uint64{0} // Version 0 is absence.
		}
		for range 4 {
			table.Depth, d.power = 4, rapid.IntRange(0, 2500).Draw(t, "requests")
			if err := h.putUntilPowerFails(table, d, keys, &version); !errors.Is(err, errPower) {
				t.Fatal(err)
			}
			d.restart()
			table = must(Open(d, 512))
			for key := uint64(1); key <= keys; key++ {
				got := le.Uint64(append(get(table, key), make([]byte, 8)...))
				if !slices.Contains(h[key], got) {
					t.Fatalf("key %d has version %d, want one of %v", key, got, h[key])
				}
				h[key] = []uint64{got}
			}
		}
		must(0, table.Scan(func(key uint64, value []byte, reachable bool) {
			if !reachable || len(h[key]) == 0 || le.Uint64(value) != h[key][0] {
				t.Fatalf("key %d is misplaced, stale or there twice", key)
			}
			h[key] = nil
		}))
	})
}

func TestOpenRefuses(t *testing.T) {
	for want, damage := range map[string]func([]byte){
		"no cuckoo table":  func(b []byte) { b[0] = 0 },
		"format version 2": func(b []byte) { b[len(magic)] = 2 },
		"damaged":          func(b []byte) { b[len(magic)+20]++ },
	} {
		d := newDrive(64<<10, 1)
		must(Format(d, must(Plan(64<<10, 512, 64, 512))))
		damage(d.seen)
		if _, err := Open(d, 512); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzOpen(f *testing.F) {
	d := newDrive(64<<10, 1)
	table := must(Format(d, must(Plan(64<<10, 512, 64, 1024))))
	table.Put(1, valueOf(table, 1), func(error) {})
	must(0, d.Wait())
	f.Add(d.seen[:1024])
	f.Fuzz(func(t *testing.T, start []byte) {
		d := newDrive(64<<10, 1)
		copy(d.seen, start)
		const length = len(magic) + 6*8
		le.PutUint32(d.seen[length:], crc32.ChecksumIEEE(d.seen[:length]))
		if table, err := Open(d, 512); err == nil {
			if table.Size() > d.Size() {
				t.Fatalf("%+v does not fit the drive", table.Layout)
			}
			_ = table.Scan(func(uint64, []byte, bool) {}) // It may fail, but not panic.
		}
	})
}
