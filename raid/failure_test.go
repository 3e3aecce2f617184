package raid

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"flashemu/device"
)

func small(t tester, level int) (*rig, []byte) {
	g := newRig(t, Shape{level, level - 2, 8 * kiB, Static}, equal(level-2, 128*kiB), Options{})
	want := g.fill()
	g.emptyLog()
	return g, want
}

func expectMessage(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("error %v, want %q", err, want)
	}
}

func TestTooManyFailuresGiveEIO(t *testing.T) {
	for level := 5; level <= 6; level++ {
		g, want := small(t, level)
		for i := range level - 3 {
			must(t, g.Fail(i))
		}
		must(t, g.reopen())
		p := make([]byte, g.shape.Chunk)
		for chunk := range g.chunks {
			err := g.do(device.Read, chunk*g.shape.Chunk, g.shape.Chunk, p)
			if member, _ := g.locate(chunk); member < level-3 {
				expectErr(t, err, device.ErrIO)
			} else if err != nil || !bytes.Equal(p, want[chunk*g.shape.Chunk:][:len(p)]) {
				t.Fatalf("chunk %d is on a good member and reads wrong (%v)", chunk, err)
			}
		}
		expectErr(t, g.do(device.Write, 0, g.Size(), want), device.ErrIO)
		expectErr(t, g.do(device.Flush, 0, 0, nil), device.ErrIO)
		expectMessage(t, g.replaceable(0, giB), "cannot be rebuilt")
		if !g.Status().Broken {
			t.Error("the status does not say that the array is broken")
		}
	}
}

func TestUnreadableRangeIsReadAroundAndMended(t *testing.T) {
	g, want := small(t, 5)
	g.drives[0].unreadable[0] = true
	g.expect(want)
	if len(g.drives[0].unreadable) != 0 || g.count.Mended != 1 {
		t.Errorf("%d ranges were mended, want 1", g.count.Mended)
	}
	g.drives[1].unreadable[0] = true // What a write to the first chunk would read.
	must(t, g.do(device.Write, 0, sector, want[:sector]))
	g.expect(want)
	g.expectSound()

	g.drives[0].unreadable[0], g.drives[2].unreadable[0] = true, true
	expectErr(t, g.do(device.Read, 0, sector, make([]byte, sector)), device.ErrIO)
}

func TestRebuildPastAnUnreadableRange(t *testing.T) {
	g, want := small(t, 5)
	must(t, g.Fail(0))
	g.drives[2].unreadable[0] = true
	g.replace(0)
	g.queue.Run()
	must(t, g.reopen())
	if m := g.Status().Members[0]; m.Rebuilding || m.Failure != "" || m.LostChunks != 1 {
		t.Fatalf("the member is %+v, want it rebuilt but for one chunk", m)
	}
	expectErr(t, g.do(device.Read, 0, sector, make([]byte, sector)), device.ErrIO)
	if r := g.scrubbed(true); r.Unrecoverable != 1 {
		t.Errorf("scrub found %+v", r)
	}
	must(t, g.do(device.Write, 0, 16*kiB, want[:16*kiB]))
	g.expect(want)
	g.expectSound()
}

func TestRebuildResumesAndYieldsToTheHost(t *testing.T) {
	g := newRig(t, Shape{5, 3, pageSize, Static}, equal(3, 4*saveEvery*pageSize), Options{TimingOnly: true})
	expectMessage(t, g.replaceable(1, giB), "fail it first")
	expectMessage(t, g.Fail(3), "0 to 2")
	must(t, g.Fail(1))
	expectMessage(t, g.replaceable(1, pageSize), "need 16777216")
	g.replace(1)
	expectMessage(t, g.Scrub(true), "needs every member")
	g.load(200, 4, func(r *device.Request) { r.Length = pageSize })
	if n := len(g.members[1].rebuild.inFlight); n != sweepBusy {
		t.Errorf("%d stripes are being rebuilt under load, want %d", n, sweepBusy)
	}
	for g.members[1].Rebuilt < 2*saveEvery+100 {
		g.queue.Step()
	}
	must(t, g.reopen())
	if m := g.Status().Members[1]; !m.Rebuilding || m.RebuiltBytes/pageSize/saveEvery != 2 {
		t.Errorf("after a kill the member is %+v", m)
	}
	if g.queue.Run(); g.degraded() {
		t.Error("the rebuild did not end")
	}
}

func TestScrubRepairs(t *testing.T) {
	for level := 5; level <= 6; level++ {
		g, want := small(t, level)
		// The first stripe's parity on RAID 5, which cannot place an error in data.
		g.drives[map[int]int{5: 2, 6: 0}[level]].pages[0][9]++
		g.drives[1].unreadable[6] = true
		if r := g.scrubbed(false); r.Mismatched != 1 || r.Unreadable != 1 || r.Repaired != 0 {
			t.Errorf("RAID %d: a check found %+v", level, r)
		}
		if r := g.scrubbed(true); r.Repaired != 2 {
			t.Errorf("RAID %d: a repair found %+v", level, r)
		}
		g.expectSound()
		g.expectEveryFailure(want)
	}
}

func TestWrongMembersAreDetected(t *testing.T) {
	for want, spoil := range map[string]func(*rig){
		"is missing":   func(g *rig) { g.drives[1] = nil },
		"has no label": func(g *rig) { g.drives[1] = g.newDrive(g.drives[1].Drive) },
		"belongs to another array": func(g *rig) {
			must(t, label{"other", 1, g.records.Generation, 0}.write(g.drives[1].label))
		},
		"is stale (a drive that has been replaced)": func(g *rig) {
			old := g.drives[1]
			must(t, g.Fail(1))
			g.replace(1)
			g.queue.Run()
			g.drives[1] = old
		},
		"is stale": func(g *rig) {
			d := g.drives[1]
			old := d.label.clone()
			must(t, g.newGeneration())
			d.label = old
		},
	} {
		g, data := small(t, 5)
		spoil(g)
		first := g.drives[0]
		g.drives[0] = nil
		expectMessage(t, g.reopen(), "member 0 is missing, and member 1 "+want)
		g.drives[0] = first
		must(t, g.reopen())
		if got := g.Status().Members[1].Failure; !strings.HasPrefix(got, want) {
			t.Errorf("the failure is %q, want %q", got, want)
		}
		g.expect(data)
	}

	g, data := small(t, 6)
	g.drives[0], g.drives[2] = g.drives[2], g.drives[0]
	expectMessage(t, g.reopen(), "the drive in place 0 is member 2")
	g.drives[0], g.drives[2] = g.drives[2], g.drives[0]
	old := g.store.clone()
	must(t, g.reopen())
	must(t, g.newGeneration())
	g.expect(data)
	g.emptyLog()
	g.store = old
	expectMessage(t, g.reopen(), "older than member 0")
}

func TestNewGenerationCutShortFailsNoMember(t *testing.T) {
	g, _ := small(t, 5)
	for pages := range 6 {
		g.host.pages = pages
		must(t, g.newGeneration())
		if must(t, g.reopen()); g.degraded() {
			t.Fatalf("after %d writes: %+v", pages, g.Status().Members)
		}
	}
}

func TestDamagedRecords(t *testing.T) {
	g, want := small(t, 5)
	g.store.pages[0][40]++
	must(t, g.reopen())
	g.expect(want)

	must(t, g.store.Write([]byte{5}, mapStart))
	expectMessage(t, g.reopen(), "map of moved chunks is damaged")
	g.store.pages[0][40]++
	g.store.pages[headerRoom/pageSize][40]++
	expectMessage(t, g.reopen(), "missing or damaged")
	g.store.pages[0][4] = 9
	expectMessage(t, g.reopen(), "format version 9")
}

// Whatever passes its checksum is refused or served, without a panic.
func FuzzRecords(f *testing.F) {
	g, _ := small(f, 5)
	head, err := json.Marshal(g.records.header)
	must(f, err)
	f.Add(head, append(appendFields(appendFields(nil, 0, 1, 0, sector), 1, int64(device.Write), 0, sector), noise(1, sector)...), []byte{})
	f.Fuzz(func(t *testing.T, head, entry, moved []byte) {
		g, _ := small(t, 5)
		must(t, g.store.Write(seal(append(make([]byte, frameHead), head...), headerMagic, formatVersion), 0))
		must(t, g.store.Write(seal(append(make([]byte, frameHead), entry...), journalMagic, formatVersion), g.journal.start))
		must(t, g.store.Write(moved, mapStart))
		if g.reopen() == nil {
			_ = g.do(device.Read, 0, pageSize, make([]byte, pageSize))
			g.queue.Run()
		}
	})
}
