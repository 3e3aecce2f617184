package wal

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/store"
)

// Power loss and a full disk are tried with a whole array, in package raid.

const targetSize = 3 * bucketSize

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A testFile is on a disk with a fixed amount free.
type testFile struct {
	*store.File
	free    int64
	syncErr error
}

func (f *testFile) HostFree() int64 { return f.free }
func (f *testFile) Sync() error     { return f.syncErr }

// A rig is a log with one target, whose checkpoints run on a goroutine.
type rig struct {
	*Log
	t           testing.TB
	wal, target *testFile
	view        device.Store
	ended       chan func()
}

func newRig(t testing.TB, free int64) *rig {
	create := func(size int64) *testFile {
		f, err := store.Create(filepath.Join(t.TempDir(), "file"), size)
		must(t, err)
		t.Cleanup(func() { _ = f.Close() })
		return &testFile{File: f, free: free}
	}
	g := &rig{t: t, wal: create(FileSize), target: create(targetSize), ended: make(chan func(), 1)}
	g.reopen()
	return g
}

func (g *rig) reopen() {
	if g.Log != nil && g.running {
		<-g.ended
	}
	var err error
	g.Log, err = Open(g.wal)
	must(g.t, err)
	g.view = g.Attach(7, g.target)
	must(g.t, g.Start(func(work, done func()) { go func() { work(); g.ended <- done }() }))
}

func (g *rig) wait() (err error) {
	for g.Wait(func(e error) { err = e }); g.running; {
		(<-g.ended)()
	}
	return err
}

func (g *rig) write(offset int64, text string) error {
	return g.Commit([]Change{{7, offset, int64(len(text)), []byte(text)}}, false)
}

func (g *rig) expect(s device.Store, want []byte) {
	g.t.Helper()
	got := make([]byte, len(want))
	if must(g.t, s.Read(got, 0)); !bytes.Equal(got, want) {
		g.t.Fatalf("read %.20q, want %.20q", got, want)
	}
}

func TestViewMatchesAByteArray(t *testing.T) {
	g, want, random := newRig(t, 64<<20), make([]byte, targetSize), rand.New(rand.NewPCG(1, 2))
	for i := range 3000 {
		c := Change{Target: 7, Offset: random.Int64N(targetSize/512) * 512}
		c.Length = min(512+512*random.Int64N(1<<random.IntN(11)), targetSize-c.Offset)
		if clear(want[c.Offset:][:c.Length]); random.IntN(3) > 0 {
			c.Data = want[c.Offset:][:c.Length]
			for at := 0; at < len(c.Data); at += 512 {
				le.PutUint64(c.Data[at:], random.Uint64())
			}
		}
		for err := g.Commit([]Change{c}, false); err != nil; err = g.Commit([]Change{c}, false) {
			if !errors.Is(err, ErrBusy) || g.wait() != nil {
				t.Fatal(err)
			}
		}
		if g.running && random.IntN(10) == 0 {
			(<-g.ended)()
		}
		if n, hole := g.view.Extent(c.Offset, targetSize-c.Offset); n <= 0 || hole && bytes.Count(want[c.Offset:][:n], []byte{0}) != int(n) {
			t.Fatalf("the extent at %d is %d bytes, hole %v", c.Offset, n, hole)
		}
		if i%300 == 0 {
			g.reopen()
		}
		if i%50 == 0 {
			g.expect(g.view, want)
		}
	}
	must(t, errors.Join(g.wait(), g.Close()))
	g.expect(g.target, want)
	if n, hole := g.wal.Extent(segmentStart(0)+keptRoom, bucketSize); n != bucketSize || !hole {
		t.Error("a closed log keeps its room")
	}
}

func TestRecordsPastATornOneNeverComeBack(t *testing.T) {
	g := newRig(t, 1<<40)
	must(t, g.write(0, "a"))
	torn := g.next.offset
	must(t, errors.Join(g.write(1, "b"), g.write(2, "c"), g.wal.Zero(torn, 8)))
	g.reopen()
	g.expect(g.view, []byte("a\x00\x00"))
	must(t, g.write(1, "b")) // The same bytes in the same place.
	g.reopen()
	g.expect(g.view, []byte("ab\x00"))
}

func TestAFailedCheckpointKeepsItsChanges(t *testing.T) {
	g := newRig(t, 1<<40)
	must(t, g.write(0, "kept"))
	g.target.syncErr = device.ErrIO
	if err := g.wait(); !errors.Is(err, device.ErrIO) || !errors.Is(g.write(0, "more"), ErrBusy) || g.Close() == nil {
		t.Fatalf("the checkpoint gave %v, and the log goes on", err)
	}
	must(t, g.target.Zero(0, pageSize)) // The host drops the pages.
	g.target.syncErr = nil
	g.reopen()
	must(t, g.wait())
	g.expect(g.target, []byte("kept"))
}

// A killed process may have moved the head in the page cache alone. The records that the
// head on the disk names must not be overwritten before that is synced.
func TestStartNeedsASync(t *testing.T) {
	g := newRig(t, 1<<40)
	g.wal.syncErr = device.ErrIO
	if err := g.Start(g.background); !errors.Is(err, device.ErrIO) {
		t.Errorf("Start gave %v", err)
	}
}

func TestADroppedTargetIsLeftAlone(t *testing.T) {
	g := newRig(t, 1<<40)
	must(t, g.write(0, "x"))
	g.Drop(7)
	must(t, g.wait())
	if g.expect(g.target, []byte{0}); !errors.Is(g.view.Read(make([]byte, 1), 0), device.ErrIO) {
		t.Error("its view gives stale bytes")
	}
}

func TestDamagedHead(t *testing.T) {
	g := newRig(t, 1<<40)
	must(t, g.write(0, "x"))
	head := make([]byte, headSize)
	must(t, errors.Join(g.wal.Read(head, 0), g.wal.Write([]byte{0xff}, 20)))
	g.reopen()
	g.expect(g.view, []byte("x"))
	must(t, g.wal.Write([]byte{0xff}, device.SectorSize+20))
	if g.reopen(); !g.Blank() {
		t.Error("a log with no head is not blank")
	}
	head[len(magic)]++
	must(t, g.wal.Write(le.AppendUint32(head, crc32.Checksum(head, castagnoli)), 0))
	if _, err := Open(g.wal); err == nil || !strings.Contains(err.Error(), "use a later flashemu") {
		t.Errorf("a later version gave %v", err)
	}
}

func TestCommitAllocatesNothing(t *testing.T) {
	g, changes := newRig(t, 1<<40), []Change{{7, 0, pageSize, make([]byte, pageSize)}}
	if n := testing.AllocsPerRun(100, func() { must(t, g.Commit(changes, false)) }); n > 0 {
		t.Errorf("a commit made %v allocations", n)
	}
}

// Whatever passes its checksum is refused or served, without a panic.
func FuzzRecord(f *testing.F) {
	f.Add(append(appendFields(appendFields(nil, 7, 0, -512), 7, 3, 2), "hi"...))
	f.Fuzz(func(t *testing.T, changes []byte) {
		g := newRig(t, 1<<40)
		must(t, g.Append())
		p := append(appendFields(nil, int64(fieldsSize+len(changes)+checksumSize), g.next.sequence, 0), changes...)
		must(t, g.wal.Write(le.AppendUint32(p, crc32.Update(g.next.checksum, castagnoli, p)), g.next.offset))
		if l, err := Open(g.wal); err == nil {
			must(t, l.Attach(7, g.target).Read(make([]byte, pageSize), 0))
		}
	})
}
