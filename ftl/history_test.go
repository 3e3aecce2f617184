package ftl

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/internal/base/private"
)

func pick[T any](t *rapid.T, name string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, name)
}

// anyConfig draws a tiny drive with any mix of features, and with no more spare
// room than Validate demands, or little more.
func anyConfig(t *rapid.T) Config {
	c := tlc(mib, 0)
	g := &c.Flash.Geometry
	*g = flash.Geometry{
		Channels: pick(t, "channels", 1, 2), DiesPerChannel: pick(t, "dies", 1, 3), PlanesPerDie: pick(t, "planes", 1, 2),
		PagesPerBlock: pick(t, "pages", 1, 2, 5), PageSize: pick[int64](t, "page", 512, 2048, 8192),
	}
	c.MappingUnit = min(g.PageSize, pick[int64](t, "unit", 0, 1024, 4096))
	c.Flash.Timing.Read = pick(t, "read", []time.Duration{50 * us}, []time.Duration{us, 900 * us})
	c.Flash.Timing.Suspend = pick(t, "suspend", 0, 20*us)
	on := func(name string) bool { return rapid.Bool().Draw(t, name) }
	c.Flash.Features = flash.Features{
		CommandBus: on("sca"), IndependentPlanes: on("independent"), Overlap: on("overlap"), ReadFirst: on("readFirst"),
		DataFirst: on("dataFirst"), PageReuse: on("pageReuse"),
		MultiPlane: on("multiPlane"), ProgramSuspends: pick(t, "programSuspends", 0, 3), EraseSuspends: pick(t, "eraseSuspends", 0, 100),
	}
	c.GC = pick(t, "gc", "greedy", "cost-benefit", "fifo")
	c.GCHeadroom = pick(t, "headroom", 0, 0.0625, 0.99, 2)
	c.Allocation = pick(t, "allocation", "youngest", "fifo")
	c.WearLeveling = pick(t, "levelling", "none", "obp:0,0", "obp:2,4", "dp:0", "dp:2", "pwl:0")
	c.Wear = Wear{
		Endurance: pick[int64](t, "endurance", 1, 4, 30, 1e6), Spread: pick(t, "spread", 0, 0.5),
		RefreshDays: pick(t, "refresh", 0, 1.0), ReadReclaim: pick[int64](t, "reclaim", 0, 10),
	}
	c.MapCache = pick[int64](t, "mapCache", 0, 0, 1, 3) * segmentSize(c)
	c.ECC.MaxRetries = 1000
	if c.ECC.SectorCode = on("sectorCode"); c.ECC.SectorCode {
		c.ECC.Fallback, c.ECC.DecodeTime = 0.2, us
	}
	c.Host = pick(t, "host", Host{}, Host{ReadTime: us, WriteTime: 2 * us, IOPS: 1e5, LinkBandwidth: 1e8, PacketRate: 1e6, PacketSize: 512})
	anyVariance(t, &c)

	s := newShape(c)
	superblock := s.perSuperblock * s.unit
	c.BufferSize = pick[int64](t, "buffer", 0, 1, 5) * s.perGroup * s.unit
	c.Size = rapid.Int64Range(1, 8).Draw(t, "superblocks")*superblock - pick[int64](t, "short", 0, 512)
	c.Size = max(c.Size, 512)
	physical := (s.superblocksFor(newShape(c).logicalUnits) + pick[int64](t, "extra", 0, 1, 6)) * superblock
	c.Overprovision = float64(physical)/float64(c.Size) - 1
	return c
}

// A history drives one drive, and a plain array beside it.
type history struct {
	drive    *Drive
	store    memory
	want     []byte
	written  []bool // by sector: it holds the host's data
	random   *rand.Rand
	inFlight int
	// patchwork is a map whose entries are from different moments.
	patchwork []uint32
	// effects wait for the drive to decide. size and remapped follow from those
	// applied, and shrinks counts the shrinks among the others.
	effects                 []effect
	size, remapped, shrinks int64
}

func (h *history) submit(t *rapid.T) {
	sectors := h.drive.Size() / device.SectorSize
	first := h.random.Int64N(sectors)
	count := h.random.Int64N(1 + min(sectors-first, pickOf(h.random, int64(3), 20, sectors)))
	r := &device.Request{
		Op:     pickOf(h.random, device.Read, device.Read, device.Write, device.Write, device.Write, device.Flush, device.Trim, device.WriteZeroes),
		Offset: first * device.SectorSize, Length: count * device.SectorSize,
		FUA: h.random.IntN(4) == 0, NoHole: h.random.IntN(2) == 0,
	}
	if r.Op <= device.Write {
		r.Data = bytes.Repeat([]byte{byte(1 + h.random.IntN(255))}, int(r.Length))
	}
	h.issue(t, r)
}

func (h *history) issue(t *rapid.T, r *device.Request) {
	m, area := h.drive.mapper, h.want[r.Offset:][:r.Length]
	var expected []byte
	var accepted bool
	r.Err = errUndecided
	h.effects = append(h.effects, effect{decided: func() bool { return !errors.Is(r.Err, errUndecided) }, apply: func() {
		expected, accepted = slices.Clone(area), r.Err == nil
		if r.Op != device.Read && r.Op != device.Flush && accepted {
			clear(area)
			copy(area, r.Data)
			for i := range r.Length / device.SectorSize {
				h.written[r.Offset/device.SectorSize+i] = r.Op == device.Write
			}
		}
	}})
	inSubmit := true
	r.Done = func(*device.Request) {
		h.inFlight--
		h.settle()
		switch {
		case inSubmit:
			t.Fatalf("Done was called within Submit")
		case errors.Is(r.Err, device.ErrReadOnly) && m.readOnly() && !accepted && r.Op != device.Read:
		case errors.Is(r.Err, device.ErrNoSpace) && m.variant() && !accepted && r.Op != device.Read && !deallocates(r):
		case errors.Is(r.Err, device.ErrRange) && r.Offset+r.Length > h.size:
		case r.Err != nil:
			t.Fatalf("%v failed: %v", r.Op, r.Err)
		case r.Op == device.Read && !bytes.Equal(r.Data, expected):
			t.Fatalf("read of %d at %d gave other bytes", r.Length, r.Offset)
		}
	}
	h.inFlight++
	h.drive.Submit(r)
	inSubmit = false
	h.settle()
}

func pickOf[T any](random *rand.Rand, values ...T) T { return values[random.IntN(len(values))] }

// drain checks that all requests end, and that nothing is left in the drive.
func (h *history) drain(t *rapid.T) {
	for steps := 0; h.drive.queue.Step(); steps++ {
		if steps > 1e7 {
			t.Fatalf("the drive never falls idle")
		}
	}
	if h.inFlight != 0 {
		t.Fatalf("%d requests hang", h.inFlight)
	}
	if _, err := do(h.drive, device.Request{Op: device.Flush}); err != nil || h.drive.buffer.used != 0 {
		t.Fatalf("after a flush (%v) the buffer holds %d units", err, h.drive.buffer.used)
	}
	checkIdleMapCache(t, h.drive)
	h.checkWrittenIsMapped(t)
}

func (h *history) checkWrittenIsMapped(t *rapid.T) {
	m := h.drive.mapper
	for sector, written := range h.written[:h.size/device.SectorSize] {
		offset := int64(sector) * device.SectorSize
		if _, hole := h.drive.Extent(offset, device.SectorSize); written && hole {
			t.Fatalf("sector %d holds data, and is reported as a hole", sector)
		}
		if _, mapped := m.lookup(logical(offset >> m.unitShift)); written && !mapped {
			t.Fatalf("sector %d holds data, and is not mapped", sector)
		}
	}
}

// reopen replaces the drive with one loaded from its snapshot and a map.
func (h *history) reopen(t *rapid.T, entries []uint32, load func(private.Drive, *private.Snapshot) error) {
	text, err := json.Marshal(private.Of(h.drive).Snapshot())
	saved := new(private.Snapshot)
	if err = errors.Join(err, json.Unmarshal(text, saved)); err != nil {
		t.Fatalf("%v", err)
	}
	before := h.drive.Stats()
	h.lose()
	h.shrinks = 0
	h.drive, h.inFlight = withShortSegments(newDrive(t, h.drive.Config(), h.store)), 0
	into, _ := private.Of(h.drive).Map()
	copy(into, entries)
	if err := load(private.Of(h.drive), saved); err != nil {
		t.Fatalf("%v", err)
	}
	if after := h.drive.Stats(); after.Counts != before.Counts || after.FlashBytes != before.FlashBytes ||
		!slices.Equal(after.EraseCounts, before.EraseCounts) || after.Retired != before.Retired || h.drive.Size() != h.size {
		t.Fatalf("reopening changed\n%+v to\n%+v", before, after)
	}
}

func (h *history) actions() map[string]func(*rapid.T) {
	return map[string]func(*rapid.T){
		"submit": func(t *rapid.T) {
			for range pick(t, "requests", 1, 5, 40) {
				h.submit(t)
			}
		},
		"pass time": func(t *rapid.T) {
			h.drive.queue.RunUntil(h.drive.queue.Now().Add(pick(t, "time", 30*us, 700*us, 20000*us, 48*time.Hour)))
		},
		"drain":        h.drain,
		"fast-forward": h.fastForward,
		"age": func(t *rapid.T) {
			m := h.drive.mapper
			wearOut(h.drive, max(1, m.logicalUnits/pick[int64](t, "skew", 1, 5)), 1)
		},
		"retention": func(t *rapid.T) {
			if err := h.drive.AddRetention(3); err != nil {
				t.Fatalf("%v", err)
			}
		},
		"save part of the map": func(*rapid.T) {
			entries, _ := private.Of(h.drive).Map()
			from := h.random.IntN(len(entries))
			copy(h.patchwork[from:], entries[from:from+1+h.random.IntN(len(entries)-from)])
		},
		"restart": func(t *rapid.T) {
			h.drain(t)
			entries, _ := private.Of(h.drive).Map()
			h.reopen(t, entries, private.Drive.Restore)
		},
		"crash": func(t *rapid.T) {
			h.reopen(t, h.patchwork, private.Drive.Recover)
			h.checkWrittenIsMapped(t)
		},
		"": func(t *rapid.T) {
			if err := h.drive.Check(); err != nil {
				t.Fatalf("%v", err)
			}
		},
	}
}

// Whatever Validate accepts keeps its contents and its invariants, never runs
// out of free blocks and never hangs, through any history.
func TestRandomHistories(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := anyConfig(t)
		h := &history{
			store: make(memory, c.Size), want: make([]byte, c.Size), written: make([]bool, c.Size/device.SectorSize),
			size: c.Size, random: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
		}
		h.drive = withShortSegments(newDrive(t, c, h.store))
		h.patchwork = make([]uint32, h.drive.mapper.logicalUnits)
		t.Repeat(h.addAdminOps(h.actions()))
		h.drain(t)
		if !bytes.Equal(h.store, h.want) {
			t.Fatalf("the contents differ from the plain array")
		}
	})
}

func TestCheckerFindsFaults(t *testing.T) {
	for name, spoil := range map[string]func(*mapper){
		"two units at one PPA": func(m *mapper) { m.l2p[1] = m.l2p[0] },
		"lost unit":            func(m *mapper) { m.l2p[0] = 0 },
		"wrong count":          func(m *mapper) { m.valid[0]-- },
		"data in a free block": func(m *mapper) { m.blocks[0].State, m.freeList = free, append(m.freeList, 0) },
		"leaked superblock":    func(m *mapper) { m.freeList = m.freeList[1:] },
		"passed-over unit":     func(m *mapper) { m.relocation = relocation{Victim: 0, Cause: byGC, Scanned: 1, Then: noSuperblock} },
	} {
		d := filled(t, tlc(32*mib, 0.25))
		if err := d.Check(); err != nil {
			t.Fatal(err)
		}
		if spoil(d.mapper); d.Check() == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
}
