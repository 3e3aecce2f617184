package fault

import (
	"encoding/json"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
)

const mib = 1 << 20

// newSet gives the faults of one drive of 64 MiB, which keeps no contents.
func newSet(t testing.TB) (*Set, *ftl.Drive) {
	t.Helper()
	p, err := profile.Load(profile.Choice{Size: 64 * mib})
	if err != nil {
		t.Fatal(err)
	}
	queue := new(device.Queue)
	d, err := ftl.New(queue, p.Built(), nil)
	if err != nil {
		t.Fatal(err)
	}
	s := NewSet(queue, 1)
	s.SetTop(Target{Device: d, Drive: d})
	return s, d
}

func apply(s *Set, words string) error {
	f, err := Parse(strings.Fields(words))
	if err != nil {
		return err
	}
	return s.Apply(f)
}

func play(t *testing.T, s *Set, text string) {
	t.Helper()
	sc, err := Source{"test", []byte(text)}.Parse()
	if err == nil {
		err = s.Play(sc, func(err error) { t.Error(err) })
	}
	if err != nil {
		t.Fatal(err)
	}
}

// The JSON of the first five is that of released programs.
func TestWordsAndTheirJSON(t *testing.T) {
	for _, c := range []struct{ typed, listed, json string }{
		{"Slow 10x", "slow 10", `{"kind":"slow","factor":10}`},
		{"stall 50ms 1s --member 2", "", `{"kind":"stall","member":2,"stall_ns":50000000,"every_ns":1000000000}`},
		{"unreadable 1m 4096", "unreadable 1MiB 4KiB", `{"kind":"unreadable","offset":1048576,"length":4096}`},
		{"retention 30d", "retention 30", `{"kind":"retention","days":30}`},
		{"clear slow-die", "", `{"kind":"slow-die","clear":true}`},
		{"slow-die 3 2.5 OVER 5m", "slow-die 3 2.5 over 5m0s", `{"kind":"slow-die","factor":2.5,"over_ns":300000000000,"die":3}`},
		{"unreadable 0 512 heal", "", `{"kind":"unreadable","length":512,"heal":true}`},
		{"delay 1% 20ms", "delay 0.01 20ms", `{"kind":"delay","share":0.01,"delay_ns":20000000}`},
		{"--member=0 dead", "dead --member 0", `{"kind":"dead","member":0}`},
	} {
		f, err := Parse(strings.Fields(c.typed))
		if c.listed == "" {
			c.listed = c.typed
		}
		if text, _ := json.Marshal(f); err != nil || f.String() != c.listed || string(text) != c.json {
			t.Errorf("%q is %q, %s, %v", c.typed, f, text, err)
		}
	}
}

func TestMistakesChangeNothing(t *testing.T) {
	s, _ := newSet(t)
	for words, want := range map[string]string{
		"melt":                  "a fault is one of: slow FACTOR [over DURATION], ",
		"clear melt":            `no fault "melt"`,
		"clear hang dead":       "one kind",
		"clear fail":            "cannot be cleared",
		"hang 5s":               "write this fault as: hang",
		"corrupt 0 4k heal":     "write this fault as: corrupt OFFSET LENGTH",
		"slow 2 over":           "slow FACTOR [over DURATION]",
		"slow 2 over 9000h":     "a year",
		"slow 0":                "does nothing",
		"slow 0.5":              "use 1 to",
		"slow-die 9999 2":       "no die 9999",
		"stall 1s 1s":           "shorter than its period",
		"delay 5 1ms":           "like 5%",
		"delay 0 1ms":           "does nothing",
		"delay 1 2h":            "at most 1h",
		"delay 1 5":             "with a unit",
		"write-error 64MiB 512": "not a range",
		"corrupt 0 0":           "not a range",
		"corrupt 100 512":       "sector",
		"retention 0":           "out of range",
		"dead --member 0":       "this is one drive",
		"dead --member":         "number of one member",
		"fail":                  "this is one drive",
	} {
		if err := apply(s, words); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", words, err, want)
		}
	}
	for i := range int64(maxRanges + 1) {
		if err := s.Apply(Fault{Kind: Corrupt, Offset: i * 512, Length: 512}); (err != nil) != (i == maxRanges) {
			t.Fatalf("range %d: %v", i, err)
		}
	}
	if got := s.List(nil); len(got) != maxRanges {
		t.Errorf("%d faults are in force", len(got))
	}
}

func TestFieldsOfOtherKindsAreIgnored(t *testing.T) {
	s, _ := newSet(t)
	for die := range 2 {
		if err := s.Apply(Fault{Kind: Hang, Factor: 1, Die: die, Heal: true}); err != nil {
			t.Fatal(err)
		}
	}
	if got := s.List(nil); !slices.Equal(got, []string{"hang"}) {
		t.Errorf("the faults are %q", got)
	}
}

func TestNoFaultNoAllocation(t *testing.T) {
	s, _ := newSet(t)
	play(t, s, "0 dead\n0 slow 2\n0 clear")
	r := &device.Request{Op: device.Read, Length: 4096, Done: func(*device.Request) {}}
	if n := testing.AllocsPerRun(100, func() { s.Top.Submit(r); s.queue.Run() }); n != 0 || s.Top.active || r.Err != nil {
		t.Errorf("%v allocations, and %v", n, r.Err)
	}
}

func TestARampStartsFromTheFactorInForce(t *testing.T) {
	s, d := newSet(t)
	s.queue.RunUntil(device.Time(time.Hour))
	play(t, s, "1s slow 3\n2s slow 11 over 4s\n4s slow 1 over 2s\n7s slow-die 1 5 over 10s\n12s clear slow-die")
	for _, c := range []struct {
		seconds, slow, die float64
		listed             []string
	}{
		{0.5, 0, 0, []string{"scenario test (0 of 5 steps done)"}},
		{1, 3, 0, []string{"slow 3", "scenario test (1 of 5 steps done)"}},
		{3, 5, 0, []string{"slow 11 over 4s (now 5)", "scenario test (2 of 5 steps done)"}},
		{5, 4, 0, nil},
		{6, 0, 0, []string{"scenario test (3 of 5 steps done)"}},
		{9.5, 0, 2, nil},
	} {
		s.queue.RunUntil(device.Time(time.Hour.Seconds()*1e9 + c.seconds*1e9))
		if got := d.Faults(); got.Slow != c.slow || got.SlowDies[1] != c.die || c.listed != nil && !slices.Equal(s.List(nil), c.listed) {
			t.Errorf("at %v s: %+v, listed as %q", c.seconds, got, s.List(nil))
		}
	}
	if s.queue.Run(); s.queue.Now() != device.Time(time.Hour+12*time.Second) || s.List(nil) != nil || s.Unfinished() != "" {
		t.Errorf("the last event is at %d, and leaves %q", s.queue.Now(), s.List(nil))
	}
}

// An event that was left behind would age the drive, when its queue is drained for saving.
func TestStoppingAScenarioLeavesNoEvent(t *testing.T) {
	for words, left := range map[string][]string{"clear": nil, "clear scenario": {"hang"}, "": {"hang"}} {
		s, _ := newSet(t)
		play(t, s, "0s hang\n1000h dead")
		if words == "" {
			if !s.End() || apply(s, "dead") == nil {
				t.Error("a set that has ended takes a fault")
			}
		} else if err := apply(s, words); err != nil {
			t.Fatal(err)
		}
		if got := s.List(nil); s.queue.Next() != device.Never || !slices.Equal(got, left) {
			t.Errorf("%q leaves %q, and an event at %d", words, got, s.queue.Next())
		}
	}
}

func TestAScenarioAsPeopleSaveIt(t *testing.T) {
	const clean = "0s slow 2\n1m30s dead --member 1\n"
	wide := []byte{0xff, 0xfe}
	for _, b := range []byte(clean) {
		wide = append(wide, b, 0)
	}
	want := []Step{{1, 0, Fault{Kind: Slow, Factor: 2}}, {2, 90 * time.Second, Fault{Kind: Dead, Member: new(1)}}}
	for _, text := range []string{clean, string(wide), "\ufeff0\tfault SLOW 2 # caf\xe9\r\n  90S  Dead\u00a0--member=1\r\n\r\n"} {
		if sc, err := (Source{"f", []byte(text)}).Parse(); err != nil || !reflect.DeepEqual(sc.Steps, want) {
			t.Errorf("%q: %+v, %v", text, sc, err)
		}
	}
}

func TestAScenariosMistakesNameTheirLine(t *testing.T) {
	s, _ := newSet(t)
	var ranges strings.Builder
	for i := range maxRanges + 1 {
		ranges.WriteString("0s " + Fault{Kind: Corrupt, Offset: int64(i) * 512, Length: 512}.String() + "\n")
	}
	for _, c := range [][2]string{
		{"# nothing\n", "f has no faults"},
		{"\nslow 5", "f:2: a line begins with its time"},
		{"10 slow 5", "f:1: a line begins with its time, with a unit"},
		{"1s", "f:1: a fault must follow"},
		{"5s hang\n\n2s clear", "f:3: 2s is before the 5s of line 1"},
		{"9000h hang", "f:1: 9000h0m0s is past the limit"},
		{"0s hang\n1s stall 1s", "f:2: write this fault as: stall DURATION PERIOD"},
		{"0s hang\n1s corrupt 1GiB 4k", "f:2: 4096 bytes at"},
		{"0s hang\n1s dead --member 1", "f:2: --member applies to an array"},
		{"1s clear scenario", "f:1: a scenario cannot stop itself"},
		{"```\n1s hang", "f:1: remove the Markdown fence"},
		{"1s slow " + strings.Repeat("1", maxLine), "f:1: the line is longer"},
		{strings.Repeat("0 hang\n", maxSteps+1), "f:10001: the scenario has more than"},
		{strings.Repeat("\n", int(maxScenario)+1), "f: longer than the limit of 512 KiB"},
		{ranges.String(), "f:1025: 1025 corrupt ranges"},
	} {
		sc, err := Source{"f", []byte(c[0])}.Parse()
		if err == nil {
			err = s.Play(sc, nil)
		}
		if !usage.Is(err) || !strings.HasPrefix(err.Error(), c[1]) || s.List(nil) != nil {
			t.Errorf("%.30q gives %v and leaves %q, want %q", c[0], err, s.List(nil), c[1])
		}
	}
}

func TestTheExamplesParse(t *testing.T) {
	paths, _ := filepath.Glob("../../../examples/faults/*")
	for _, path := range paths {
		if _, err := ReadScenario(path); err != nil {
			t.Error(err)
		}
	}
	if len(paths) == 0 {
		t.Error("there is no example")
	}
}

func TestASectorSetIsASet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var set sectorSet
	plain := make([]bool, 3*64*pageWords)
	for range 2000 {
		first := random.Int64N(int64(len(plain)) - 200)
		end := first + random.Int64N(200)
		if got := set.hasAll(first, end); got == slices.Contains(plain[first:end], false) {
			t.Fatalf("hasAll(%d, %d) is %v", first, end, got)
		}
		want := set.count
		for end = first + (end-first)/8; first < end; end-- {
			if set.add(first, end); !plain[end-1] {
				want++
			}
			plain[end-1] = true
		}
		if set.count != want {
			t.Fatalf("it counts %d sectors, want %d", set.count, want)
		}
	}
}

// Whatever parses can be written out and read again. Whatever plays does so to its end,
// and once it is cleared every request has completed, once.
func FuzzScenario(f *testing.F) {
	f.Add([]byte("0s delay 50% 3ms\n1ms hang # comment\n2ms stall 1ms 5ms\n3ms dead\n4ms clear dead\n5ms slow 9 over 1h\n"))
	f.Add([]byte("0 unreadable 0 8k heal\r\n0 write-error 4k 512\r\n1s corrupt 0 1m\r\n2s retention 9d\r\n3s slow-die 1 2 over 1us"))
	f.Add([]byte("1s fail --member 1\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		sc, err := Source{"f", text}.Parse()
		if err != nil {
			return
		}
		for _, step := range sc.Steps {
			if again, err := Parse(strings.Fields(step.String())); err != nil || !reflect.DeepEqual(again, step.Fault) {
				t.Fatalf("%q reads as %+v, %v", step, again, err)
			}
		}
		s, d := newSet(t)
		if s.Play(sc, func(err error) { t.Error(err) }) != nil {
			return
		}
		pending := 0
		for _, step := range sc.Steps {
			s.queue.RunUntil(device.Time(step.At))
			for op := range device.WriteZeroes + 1 {
				pending++
				s.Top.Submit(&device.Request{Op: op, Length: 4096, Data: make([]byte, 4096), Done: func(*device.Request) { pending-- }})
			}
		}
		unfinished := s.playing != nil
		err = apply(s, "clear")
		if s.queue.Run(); err != nil || unfinished || pending != 0 || s.List(nil) != nil || d.Check() != nil {
			t.Fatalf("%d requests are left, and %q; %v, %v", pending, s.List(nil), err, d.Check())
		}
	})
}
