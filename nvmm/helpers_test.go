package nvmm

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

const (
	sector = device.SectorSize
	kib    = 1 << 10
	mib    = 1 << 20
)

func config(size, cache int64) Config {
	return Config{
		Size: size, History: 1, SegmentSize: 4 * kib, CacheSize: cache, Ways: 4, WritebackBuffer: 32,
		AccessTime: 50, Bandwidth: 32e9,
	}
}

// fakeDrive reads in 50 µs and writes in 500 µs, any number at once.
type fakeDrive struct {
	queue *device.Queue
	size  int64
	// bytes counts by operation.
	bytes [device.WriteZeroes + 1]int64
	fails [device.WriteZeroes + 1]error
}

func (d *fakeDrive) Size() int64 { return d.size }

func (d *fakeDrive) Submit(r *device.Request) {
	if err := r.Check(d.size); err != nil {
		panic(err)
	}
	d.bytes[r.Op] += r.Length
	r.Err = d.fails[r.Op]
	d.queue.After([...]time.Duration{50, 500, 1, 1, 1}[r.Op]*time.Microsecond, (*reply)(r))
}

// A host has three files, a page cache before them, and a process that can die.
type host struct {
	contents, table, sums *file
	// killAfter counts the changes down to a kill, if it is above 0.
	killAfter int
	// full makes so many writes fail, after skip that do not.
	skip, full int
	// unsynced holds the changed sectors, in order.
	unsynced []change
	synced   int
}

type killed struct{}

type change struct {
	file *file
	at   int64
	data []byte
}

type file struct {
	host         *host
	cached, disk []byte
	written      int64
}

func newHost(c Config) *host {
	h := new(host)
	h.contents = &file{host: h, cached: make([]byte, c.DriveSize()), disk: make([]byte, c.DriveSize())}
	h.table = &file{host: h, cached: make([]byte, c.tableSize()), disk: make([]byte, c.tableSize())}
	h.sums = &file{host: h, cached: make([]byte, c.sumsAt(c.DriveSize())), disk: make([]byte, c.sumsAt(c.DriveSize()))}
	return h
}

func (f *file) Read(p []byte, offset int64) error {
	copy(p, f.cached[offset:][:len(p)])
	return nil
}

func (f *file) Write(p []byte, offset int64) error {
	if h := f.host; h.full > 0 {
		if h.skip--; h.skip < 0 {
			h.full--
			return device.ErrNoSpace
		}
	}
	f.written += int64(len(p))
	f.change(p, offset)
	return nil
}

// change may be cut short between any two pages of the contents, or sectors of the others.
func (f *file) change(p []byte, offset int64) {
	for h, first := f.host, offset; len(p) > 0; {
		at := offset &^ (sector - 1)
		whole := f.cached[at:min(at+sector, int64(len(f.cached)))]
		if f != h.contents || offset == first || offset%maxSumBlock == 0 {
			if h.killAfter--; h.killAfter == 0 {
				panic(killed{})
			}
		}
		n := copy(whole[offset-at:], p)
		h.unsynced = append(h.unsynced, change{f, at, slices.Clone(whole)})
		p, offset = p[n:], offset+int64(n)
	}
}

func (f *file) Zero(offset, length int64) error {
	f.change(make([]byte, length), offset)
	return nil
}

func (f *file) Extent(offset, limit int64) (length int64, hole bool) {
	empty := func(at int64) bool {
		b := f.cached[at:min(at+sector, offset+limit)]
		return bytes.Count(b, []byte{0}) == len(b)
	}
	for hole = empty(offset); length < limit && empty(offset+length) == hole; {
		length += sector
	}
	return min(length, limit), hole
}

// options has a sync that takes time, and covers only what came before it.
func (h *host) options(queue *device.Queue, nonce uint64) private.VolumeOptions {
	return private.VolumeOptions{Contents: h.contents, Table: h.table, Sums: h.sums, Boot: "a", Nonce: nonce, Sync: func(done func(error)) {
		upTo := h.synced + len(h.unsynced)
		queue.After(200*time.Microsecond, device.EventFunc(func() {
			if h.killAfter--; h.killAfter == 0 {
				panic(killed{})
			}
			h.syncTo(upTo)
			done(nil)
		}))
	}}
}

func (h *host) syncTo(n int) {
	for ; h.synced < n; h.synced, h.unsynced = h.synced+1, h.unsynced[1:] {
		c := h.unsynced[0]
		if c.file != h.sums {
			copy(c.file.disk[c.at:], c.data)
		}
	}
}

// losePower keeps any of the unsynced sectors, and none of the others. The boot ID
// stays, as when a file system is shut down and mounted again.
func (h *host) losePower(random *rand.Rand) {
	odds := map[*file]float64{h.contents: random.Float64(), h.table: random.Float64() * 2, h.sums: random.Float64() * 2}
	for _, c := range h.unsynced {
		if random.Float64() < odds[c.file] {
			copy(c.file.disk[c.at:], c.data)
		}
	}
	copy(h.contents.cached, h.contents.disk)
	copy(h.table.cached, h.table.disk)
	copy(h.sums.cached, h.sums.disk)
	h.unsynced = nil
}

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A rig is a volume with calls that wait.
type rig struct {
	*Volume
	t     failer
	fake  *fakeDrive
	host  *host
	opens uint64
}

// newRig keeps nothing if h is nil.
func newRig(t failer, c Config, h *host) *rig {
	t.Helper()
	r := &rig{t: t, host: h}
	r.must(r.begin(create, c))
	return r
}

func (r *rig) begin(how func(*device.Queue, device.Device, Config, private.VolumeOptions) (*Volume, error), c Config) error {
	queue, opts := new(device.Queue), private.VolumeOptions{}
	if r.opens++; r.host != nil {
		opts = r.host.options(queue, r.opens)
	}
	r.fake = &fakeDrive{queue: queue, size: c.DriveSize()}
	v, err := how(queue, r.fake, c, opts)
	if err == nil {
		r.Volume = v
		for v.holding && queue.Step() {
		}
	}
	return err
}

func (r *rig) reopen() error { return r.begin(reopen, r.config) }

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("%v", err)
	}
}

// until leaves the work in the background as it then stands.
func (r *rig) until(done func() bool) {
	r.t.Helper()
	for !done() {
		if !r.queue.Step() {
			r.t.Fatalf("the volume went idle with work to do")
		}
	}
}

func (r *rig) do(op device.Op, offset, length int64, data []byte) error {
	r.t.Helper()
	done := false
	request := device.Request{Op: op, Offset: offset, Length: length, Data: data, Done: func(*device.Request) { done = true }}
	r.Bytes().Submit(&request)
	r.until(func() bool { return done })
	return request.Err
}

func (r *rig) write(offset, length int64, b byte) {
	r.t.Helper()
	r.must(r.do(device.Write, offset, length, bytes.Repeat([]byte{b}, int(length))))
}

func (r *rig) all() []byte {
	r.t.Helper()
	p := make([]byte, r.Size())
	r.must(r.do(device.Read, 0, r.Size(), p))
	return p
}

func (r *rig) checkpoint() (token Token) {
	r.t.Helper()
	r.Checkpoint(func(t Token, err error) { r.must(err); token = t })
	r.until(func() bool { return token != "" })
	return token
}

func (r *rig) rollback(token Token) (err error) {
	r.t.Helper()
	done := false
	r.Rollback(token, func(failure error) { err, done = failure, true })
	r.until(func() bool { return done })
	return err
}
