package aging

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
)

const small = 256 << 20

func empty(t testing.TB, size int64, set ...string) *ftl.Drive {
	t.Helper()
	p, err := profile.Load(profile.Choice{Profile: "tlc", Size: size, Set: set})
	if err != nil {
		t.Fatal(err)
	}
	d, err := ftl.New(new(device.Queue), p.Drive, nil)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func filled(t testing.TB, size int64, set ...string) *ftl.Drive {
	t.Helper()
	d := empty(t, size, set...)
	if err := d.Fill(context.Background()); err != nil {
		t.Fatal(err)
	}
	return d
}

func plan(t testing.TB, goal string, factor float64, load ...string) Plan {
	t.Helper()
	r := Request{Plan: Plan{Factor: factor}, LoadArgs: load}
	var err error
	if r.Goal, err = ParseGoal(goal); err == nil {
		err = r.Decode()
	}
	if err != nil {
		t.Fatal(err)
	}
	return r.Plan
}

func carryOut(t testing.TB, d *ftl.Drive, p Plan) Outcome {
	t.Helper()
	o, err := Run(context.Background(), d, p, Hooks{})
	if err = errors.Join(err, d.Check()); err != nil {
		t.Fatal(err)
	}
	return o
}

func age(t testing.TB, d *ftl.Drive, goal string, factor float64, load ...string) Outcome {
	t.Helper()
	return carryOut(t, d, plan(t, goal, factor, load...))
}

func flashBytes(d *ftl.Drive) int64 {
	by := d.Stats().FlashBytes
	return by.Host + by.GC + by.Levelling + by.Refresh + by.Metadata
}

func meanErases(d *ftl.Drive) float64 {
	var sum int64
	counts := d.Stats().EraseCounts
	for _, n := range counts {
		sum += n
	}
	return float64(sum) / float64(len(counts))
}

func waf(d *ftl.Drive) float64 {
	return float64(flashBytes(d)) / float64(d.Counts().HostBytesWritten)
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= tolerance) {
		t.Errorf("%s is %.5g, want %.5g within %v%%", what, got, want, 100*tolerance)
	}
}

func warned(t *testing.T, o Outcome, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(o.Warnings, "\n"), text) {
		t.Errorf("want a warning with %q, got %q", text, o.Warnings)
	}
}

func TestRunsStopOnTheirGoal(t *testing.T) {
	for _, factor := range []float64{1, 8, Auto} {
		d := filled(t, small, "wear.initial_cycles=20", "ftl.wear_leveling=obp")
		age(t, d, "cycles=60", factor)
		if mean := meanErases(d); mean < 60 || mean > 60.01 {
			t.Errorf("factor %v: cycles=60 stopped at %v", factor, mean)
		}
		for goal, want := range map[string]int64{"written=1000001k": 1000004 * units.KiB, "drive-writes=3.5": small * 7 / 2} {
			before := d.Counts().HostBytesWritten
			age(t, d, goal, factor)
			if got := d.Counts().HostBytesWritten - before; got != want {
				t.Errorf("factor %v: %s wrote %d, want %d", factor, goal, got, want)
			}
		}
	}
}

func TestGoalThatIsMetOrOutOfReach(t *testing.T) {
	d := filled(t, small, "wear.initial_cycles=290")
	unchanged := func(goal, warning string) {
		before := d.Stats()
		warned(t, age(t, d, goal, Auto), warning)
		if !reflect.DeepEqual(before, d.Stats()) {
			t.Errorf("%s changed the drive", goal)
		}
	}
	unchanged("cycles=100", "290.0 already")
	warned(t, age(t, d, "cycles=400", 8), "wore out before cycles=400")
	unchanged("written=1G", "worn out already")
}

func TestPredictionKeepsTheCountersConsistent(t *testing.T) {
	for _, policy := range []string{"none", "obp", "dp", "pwl"} {
		for _, grouped := range []bool{false, true} {
			d := filled(t, small, "ftl.wear_leveling="+policy, "wear.spread=0.03")
			p := plan(t, "worn-out", 8, "--bs=16k", "--dist=hotcold:0.7/0.3")
			p.Grouped = grouped
			o, s := carryOut(t, d, p), d.Stats()
			if !s.WornOut || s.Mapped != small || s.PredictedErases != o.Predicted || o.Factor() < 4 {
				t.Errorf("%s: %+v at a factor of %v", policy, s, o.Factor())
			}
			if s.FlashBytes.Host != s.HostBytesWritten || (s.FlashBytes.Levelling > 0) != (policy != "none") {
				t.Errorf("%s: the host wrote %d, and the flash %+v", policy, s.HostBytesWritten, s.FlashBytes)
			}
			near(t, policy+": requests", float64(s.HostWrites), float64(s.HostBytesWritten)/(16<<10), 1e-4)
			near(t, policy+": flash written", float64(flashBytes(d)), meanErases(d)*small*(1+d.Config().Overprovision), 0.01)
		}
	}
}

func TestRetirementIsAtRatedEndurance(t *testing.T) {
	d := filled(t, small, "ftl.wear_leveling=none")
	age(t, d, "worn-out", 50, "--footprint=5%")
	s, worn := d.Stats(), int64(0)
	for _, n := range s.EraseCounts {
		if n == 300 {
			worn++
		}
	}
	if worn != s.Retired || slices.Max(s.EraseCounts) != 300 || slices.Min(s.EraseCounts) != 0 {
		t.Errorf("%d retired, with erase counts %v", s.Retired, s.EraseCounts)
	}
}

// The slices of a served drive fall elsewhere than those of an image.
func TestTheResultDoesNotDependOnSlices(t *testing.T) {
	direct, served := filled(t, small), filled(t, small)
	p := plan(t, "cycles=80", Auto, "--dist=zipf:0.9")
	carryOut(t, direct, p)
	tasks := make(chan func())
	defer close(tasks)
	go func() {
		for f := range tasks {
			f()
		}
	}()
	_, err := Run(context.Background(), served, p, Hooks{Do: func(f func()) error {
		done := make(chan struct{})
		tasks <- func() { f(); close(done) }
		<-done
		return nil
	}})
	if err != nil || !reflect.DeepEqual(direct.Stats(), served.Stats()) {
		t.Errorf("%v: got\n%+v, want\n%+v", err, served.Stats(), direct.Stats())
	}
}

func TestAgingInStepsIsLikeAgingAtOnce(t *testing.T) {
	once, steps := filled(t, small), filled(t, small)
	age(t, once, "drive-writes=2", 1)
	for range 40 {
		age(t, steps, "drive-writes=0.05", 1)
	}
	near(t, "write amplification", waf(steps), waf(once), 0.02)
}

func TestAnEmptyDriveIsSimulatedUntilItHasFilled(t *testing.T) {
	truth, d := empty(t, small), empty(t, small)
	age(t, truth, "cycles=100", 1)
	warned(t, age(t, d, "cycles=100", 100), "not 100")
	near(t, "mapped", float64(d.Stats().Mapped), small, 0.005)
	near(t, "host bytes", float64(d.Counts().HostBytesWritten), float64(truth.Counts().HostBytesWritten), 0.04)
}

func TestTrimsAndReadsAreLeftOut(t *testing.T) {
	d := filled(t, small)
	p := plan(t, "written=64M", 1, "--trace=-")
	p.Load.Stdin = strings.NewReader("fio version 2 iolog\nd trim 0 8388608\nd read 0 4096\nd write 512 1024\nd write 65536 7168\n")
	o, s := carryOut(t, d, p), d.Stats()
	warned(t, o, "trims")
	warned(t, o, "reads")
	if s.Mapped != small || s.HostBytesTrimmed != 0 || s.HostReads != 0 {
		t.Errorf("got %+v", s)
	}
	// Two requests of 8 KiB in all touch three pages.
	near(t, "requests", float64(s.HostWrites), 2*8192, 1e-3)
	near(t, "host pages", float64(s.FlashBytes.Host), 3*8192*4096, 1e-3)
}

func TestAnEndedRunLeavesASoundDriveThatCanGoOn(t *testing.T) {
	d := filled(t, small)
	for _, calls := range []int{3, 40, 400} {
		ctx, cancel := context.WithCancel(context.Background())
		_, err := Run(ctx, d, plan(t, "worn-out", 2), Hooks{Do: func(f func()) error {
			if calls--; calls == 0 {
				cancel()
			}
			f()
			return nil
		}})
		if cancel(); !errors.Is(err, context.Canceled) || d.Check() != nil {
			t.Fatalf("got %v, and the check %v", err, d.Check())
		}
	}
}

func TestPace(t *testing.T) {
	steady := summary{waf: 8, activeSlots: 5, window: 10, simulated: 100, left: 500}
	with := func(change func(*summary)) summary {
		s := steady
		change(&s)
		return s
	}
	outlying := with(func(s *summary) { s.waf = 9 })
	retiring := with(func(s *summary) { s.waf, s.retired, s.predicted = 9, 1, 50 })
	far := with(func(s *summary) { s.left = 1e4 })
	trapping := with(func(s *summary) { s.trapped, s.trappedCollected = true, 1 })
	rising := func(n float64) summary { return with(func(s *summary) { s.waf += n / 8 }) }
	filling := with(func(s *summary) { s.filling = 0.1 })
	for name, c := range map[string]struct {
		factor    float64
		summaries []summary
		want      string
	}{
		"auto speeds up":                  {Auto, []summary{steady, steady, steady, steady, steady}, "[0 0 10 30 70]"},
		"auto backs off on an outlier":    {Auto, []summary{steady, steady, steady, steady, outlying}, "[0 0 10 30 0]"},
		"auto slows near retirement":      {Auto, []summary{steady, steady, steady, steady, steady, retiring}, "[0 0 10 30 70 35]"},
		"fixed makes up its factor":       {8, []summary{steady, steady}, "[0 700]"},
		"fixed simulates first":           {8, []summary{far, far, far, steady}, "[0 0 0 700]"},
		"fixed waits for new data":        {8, []summary{filling, filling, steady}, "[0 0 700]"},
		"fixed waits out a trend":         {8, []summary{far, rising(0), rising(1), rising(2), rising(3)}, "[0 700 700 0 0]"},
		"fixed waits for trapped garbage": {8, slices.Repeat([]summary{trapping}, 8), "[0 0 0 0 0 0 0 0]"},
		"fixed gives up on steadiness":    {8, []summary{steady, outlying, steady, outlying, steady, outlying, steady}, "[0 0 0 0 0 0 700]"},
	} {
		p := pace{factor: c.factor}
		var jumps []float64
		for _, s := range c.summaries {
			jumps = append(jumps, p.next(s))
		}
		if got := fmt.Sprint(jumps); got != c.want {
			t.Errorf("%s: jumps are %s, want %s", name, got, c.want)
		}
	}
}

func TestScheduleFollowsRatesAndRestarts(t *testing.T) {
	s := newSchedule([]float64{4, 0, 1, 1}, []float64{0, 0, 0.5, 0.5})
	var turns [4]int
	for range 500 {
		if turns[s.next()]++; s.phase(3) > 0.6 {
			s.restart(3)
		}
	}
	if turns != [4]int{400, 0, 100, 0} {
		t.Errorf("turns are %v", turns)
	}
}

// On a steady drive the idle data holds most of the spare flash as garbage, and
// write amplification falls severalfold as levelling frees that.
func TestTrappedGarbageIsNotPredictedAway(t *testing.T) {
	var lives [2]float64
	for i, factor := range []float64{1, 8} {
		d := empty(t, small, "wear.endurance=100")
		if err := d.Steady(context.Background(), nil); err != nil {
			t.Fatal(err)
		}
		age(t, d, "worn-out", factor, "--footprint=5%")
		lives[i] = float64(d.Counts().HostBytesWritten)
	}
	near(t, "life", lives[1], lives[0], 0.1)
}

// The paper's Figure 7 has shape 0.75, location 310 and scale 15.1.
func TestSkewNormal(t *testing.T) {
	const n = 4000
	counts := skewNormalQuantiles(0.75, n)
	var mean float64
	for i := range counts {
		counts[i] = 310 + 15.1*counts[i]
		mean += counts[i] / n
	}
	delta := 0.75 / math.Sqrt(1+0.75*0.75)
	near(t, "mean", mean, 310+15.1*delta*math.Sqrt(2/math.Pi), 1e-4)
	for i, fitted := range fitSkewNormal(groupMeans(counts), n) {
		if math.Abs(fitted-counts[i]) > 1e-6 {
			t.Fatalf("quantile %d is %v, want %v", i, fitted, counts[i])
		}
	}
}

func TestGroupedGivesWayWhereWearHasTwoPeaks(t *testing.T) {
	p := plan(t, "drive-writes=20", 4, "--footprint=5%")
	p.Grouped = true
	d := filled(t, small, "ftl.wear_leveling=none")
	warned(t, carryOut(t, d, p), "not skew-normal")
}

func FuzzParseGoal(f *testing.F) {
	for _, text := range []string{"cycles=1.5", "Cycles = 3k", "written=1TiB", "drive-writes=1e3", "worn-out", "worn-out=1", "cycles=NaN", "written=-1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if factor, err := ParseFactor(text); err == nil && factor != Auto && !(factor >= 1) {
			t.Errorf("%q gave a factor of %v", text, factor)
		}
		g, err := ParseGoal(text)
		if err != nil {
			return
		}
		if again, err := ParseGoal(g.String()); err != nil || again != g {
			t.Errorf("%q gave %v, and that %v, %v", text, g, again, err)
		}
		if erases, bytes := g.limits(1<<20, units.PiB); erases < 0 || bytes < 0 {
			t.Errorf("%q overflows", text)
		}
	})
}
