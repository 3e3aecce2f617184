package crashtest

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

const sector = device.SectorSize

type memory []byte

func (m memory) Read(p []byte, offset int64) error   { copy(p, m[offset:]); return nil }
func (m memory) Write(p []byte, offset int64) error  { copy(m[offset:], p); return nil }
func (m memory) Zero(offset, length int64) error     { clear(m[offset:][:length]); return nil }
func (m memory) Extent(_, limit int64) (int64, bool) { return limit, false }

// An outcome has a byte for each sector, and the count of marks before the cut.
type outcome struct {
	sectors string
	marks   int64
}

// old fills the drive before the run.
const old = 0xff

// A script is a run, drawn at random. Beside the history it works out, from the block
// contract alone, all that a cut at any moment could leave.
type script struct {
	history
	sectors, marks int64
	sent           []*sent
	inFlight       []func()
	allowed        map[outcome]bool
}

type sent struct {
	first, count          int64
	value                 byte
	acknowledged, durable bool
}

func drawScript(t *rapid.T, sectors int64, steps int) *script {
	s := &script{sectors: sectors, allowed: map[outcome]bool{}}
	s.history = history{data: make(memory, int64(steps)*sectors*sector), printed: func() int64 { return s.marks }}
	s.protected = rapid.IntRange(0, 4).Draw(t, "protected") == 4
	for range rapid.IntRange(1, steps).Draw(t, "steps") {
		switch op := rapid.SampledFrom([]string{"write", "write", "end", "end", "flush", "trim", "fua", "mark"}).Draw(t, "step"); {
		case op == "mark":
			s.marks++
		case op == "flush":
			s.flush()
		case op != "end":
			first := rapid.Int64Range(0, sectors-1).Draw(t, "first")
			s.write(op, first, rapid.Int64Range(1, sectors-first).Draw(t, "count"))
		case len(s.inFlight) > 0:
			i := rapid.IntRange(0, len(s.inFlight)-1).Draw(t, "request")
			s.inFlight[i]()
			s.inFlight = slices.Delete(s.inFlight, i, i+1)
		}
		s.allow()
	}
	s.addCut()
	return s
}

func (s *script) write(op string, first, count int64) {
	w := &sent{first: first, count: count}
	r := &device.Request{Op: device.Trim, Offset: first * sector, Length: count * sector, FUA: op == "fua"}
	if op != "trim" {
		w.value = byte(len(s.sent) + 1)
		r.Op, r.Data = device.Write, bytes.Repeat([]byte{w.value}, int(r.Length))
	}
	end := s.begin(r)
	s.sent = append(s.sent, w)
	s.inFlight = append(s.inFlight, func() { end(); w.acknowledged, w.durable = true, r.FUA || s.protected })
}

// flush covers what had been acknowledged when it was sent, once it has ended.
func (s *script) flush() {
	covered := slices.DeleteFunc(slices.Clone(s.sent), func(w *sent) bool { return !w.acknowledged })
	end := s.begin(&device.Request{Op: device.Flush})
	s.inFlight = append(s.inFlight, func() {
		end()
		for _, w := range covered {
			w.durable = true
		}
	})
}

// allow notes what a cut could leave now: in each sector the last durable write, or any later one.
func (s *script) allow() {
	disks := []string{""}
	for at := range s.sectors {
		values := map[byte]bool{old: true}
		for _, w := range s.sent {
			if at >= w.first && at < w.first+w.count {
				if w.durable {
					clear(values)
				}
				values[w.value] = true
			}
		}
		var longer []string
		for _, disk := range disks {
			for value := range values {
				longer = append(longer, disk+string([]byte{value}))
			}
		}
		disks = longer
	}
	for _, disk := range disks {
		s.allowed[outcome{disk, s.marks}] = true
	}
}

// outcomeOf reads a state as a check would.
func (s *script) outcomeOf(t *rapid.T, st state) outcome {
	disk := make([]byte, s.sectors*sector)
	shown := stateStore{memory(bytes.Repeat([]byte{old}, len(disk))), &s.history, s.spans(st)}
	if err := shown.Read(disk, 0); err != nil {
		t.Fatal(err)
	}
	var values []byte
	for whole := range slices.Chunk(disk, sector) {
		_, hole := shown.Extent(int64(len(values))*sector, sector)
		if bytes.Count(whole, whole[:1]) != sector || hole != (whole[0] == 0) {
			t.Fatalf("sector %d is torn, or wrongly taken for a hole (%v)", len(values), hole)
		}
		values = append(values, whole[0])
	}
	return outcome{string(values), s.cuts[st.cut].marks}
}

func TestEveryStateIsOneThatTheContractAllows(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScript(t, 4, 30)
		c := newChooser(&s.history, 100, len(s.cuts)-1, sector, rapid.Uint64().Draw(t, "seed"))
		for range 100 {
			st, more := c.next()
			if !more {
				break
			}
			shrunk := shrink(st, 3, func(state) bool { return c.random.IntN(2) == 0 })
			for _, got := range []outcome{s.outcomeOf(t, st), s.outcomeOf(t, shrunk)} {
				if !s.allowed[got] {
					t.Fatalf("no power cut leaves %x after %d marks", got.sectors, got.marks)
				}
			}
		}
	})
}

// Contents that come up after more marks stand for those after fewer, as the check may
// then demand all that it could before.
func TestEveryAllowedStateComesUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScript(t, 3, 7)
		c := newChooser(&s.history, 0, len(s.cuts)-1, sector, 1)
		missing := maps.Clone(s.allowed)
		for draws := 0; len(missing) > 0; draws++ {
			if draws == 1e6 {
				t.Fatalf("%d of %d states never came up: %v", len(missing), len(s.allowed), missing)
			}
			for got := s.outcomeOf(t, c.draw()); got.marks >= 0; got.marks-- {
				delete(missing, got)
			}
		}
	})
}

func TestShrinkingLeavesTheLostWritesThatMatter(t *testing.T) {
	h := history{printed: func() int64 { return 0 }}
	for i := range int64(200) {
		h.begin(&device.Request{Op: device.Trim, Offset: i * sector, Length: sector})()
	}
	h.addCut()
	got := shrink(h.stateAt(0, false), shrinkTries, func(s state) bool { return !s.volatile[17].Kept && !s.volatile[140].Kept })
	if !slices.Equal(got.lost(), []int{17, 140}) {
		t.Errorf("the writes %v are still lost", got.lost())
	}
}

func TestACheckGetsWholeMarks(t *testing.T) {
	run := test{marks: []byte("one\ntwo\nend"), runEnd: 3, history: history{cuts: []cut{{marks: 0}, {marks: 6}, {marks: 11}, {marks: 11}}}}
	for cut, want := range []string{"", "one\n", "one\ntwo\n", "one\ntwo\nend\n"} {
		if got := string(run.marksAt(cut)); got != want {
			t.Errorf("cut %d has the marks %q, want %q", cut, got, want)
		}
	}
}
