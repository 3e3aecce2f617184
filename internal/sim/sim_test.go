package sim

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

const service = 100 * time.Microsecond

// servers is a device of identical servers behind one line, whose rates and
// latencies are known exactly.
type servers struct {
	q        device.Queue
	freeAt   []device.Time
	idle     []*job
	extra    func(n int64) (time.Duration, error)
	taken    int64
	inFlight int
	most     int
}

type job struct {
	s *servers
	r *device.Request
}

func (j *job) Fire() {
	j.s.inFlight--
	j.s.idle = append(j.s.idle, j)
	j.r.Done(j.r)
}

func newServers(n int) *servers { return &servers{freeAt: make([]device.Time, n)} }

func (s *servers) Size() int64 { return 1 << 30 }

func (s *servers) Submit(r *device.Request) {
	free := &s.freeAt[s.taken%int64(len(s.freeAt))]
	*free = max(*free, s.q.Now()).Add(service)
	end := *free
	r.Err = r.Check(s.Size())
	if s.extra != nil {
		var d time.Duration
		d, r.Err = s.extra(s.taken)
		end = end.Add(d)
	}
	s.taken++
	s.inFlight++
	s.most = max(s.most, s.inFlight)
	if len(s.idle) == 0 {
		s.idle = append(s.idle, &job{s: s})
	}
	j := s.idle[len(s.idle)-1]
	s.idle, j.r = s.idle[:len(s.idle)-1], r
	s.q.At(end, j)
}

func parse(t testing.TB, args string) *load.Spec {
	t.Helper()
	spec := load.Default()
	spec.IOs = 10
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	spec.AddSimFlags(flags)
	if err := flags.Parse(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	return &spec
}

func (s *servers) run(t testing.TB, spec *load.Spec, hooks Hooks) result.Run {
	t.Helper()
	run, err := Run(t.Context(), &s.q, s, spec, hooks)
	if err != nil {
		t.Fatal(err)
	}
	return run
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 1e-6*want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func warns(t *testing.T, run result.Run, text string) {
	t.Helper()
	if !slices.ContainsFunc(run.Warnings, func(w string) bool { return strings.Contains(w, text) }) {
		t.Errorf("no warning has %q: %q", text, run.Warnings)
	}
}

func TestShortRunsGiveTheLongRunRate(t *testing.T) {
	for _, c := range []struct {
		servers, busy int
		args          string
	}{
		{64, 1, "--ios 1"},
		{64, 1, "--ios 7"},
		{64, 32, "--iodepth 32 --ios 97"},
		{64, 32, "--iodepth 32 --ios 100 --warmup 5"},
		{1, 1, "--iodepth 32 --ios 100"},
		{4, 4, "--iodepth 32 --ios 101"},
	} {
		spec := parse(t, c.args)
		s := newServers(c.servers)
		run := s.run(t, spec, Hooks{})
		near(t, c.args+": IOPS", run.Read.IOPS, float64(c.busy)/service.Seconds())
		near(t, c.args+": IOPS × seconds", run.Read.IOPS*run.Seconds, float64(spec.IOs))
		if s.most != spec.Depth || len(run.Warnings) > 0 {
			t.Errorf("%s: %d in flight, warnings %q", c.args, s.most, run.Warnings)
		}
	}
}

func TestStragglerShowsInLatencyAlone(t *testing.T) {
	s := newServers(8)
	s.extra = func(n int64) (time.Duration, error) { return time.Duration(n/999) * time.Second, nil }
	run := s.run(t, parse(t, "--iodepth 8 --ios 1000"), Hooks{})
	near(t, "IOPS", run.Read.IOPS, 80000)
	near(t, "max", run.Read.Latency.Max, 1e6+100)
}

func TestTooFewRequestsWarn(t *testing.T) {
	warns(t, newServers(8).run(t, parse(t, "--iodepth 32 --ios 40"), Hooks{}), "raise --ios")
}

func TestHooksEncloseTheCountedRequests(t *testing.T) {
	s := newServers(4)
	var seen []int64
	note := func() { seen = append(seen, s.taken, int64(s.inFlight)) }
	run := s.run(t, parse(t, "--rw randrw --bs 8k --iodepth 16 --warmup 333 --ios 1000"), Hooks{Begin: note, End: note})
	if !slices.Equal(seen, []int64{333, 0, 1333, 0}) {
		t.Errorf("taken and in flight at the hooks: %v", seen)
	}
	if run.Read.IOs+run.Write.IOs != 1000 || run.Write.Bytes != run.Write.IOs*8192 || run.Write.IOs == 0 {
		t.Errorf("read %+v, write %+v", run.Read, run.Write)
	}
}

func TestFailuresAreCountedApart(t *testing.T) {
	s := newServers(1)
	s.extra = func(n int64) (time.Duration, error) {
		return 0, map[int64]error{1: device.ErrRange, 4: device.ErrIO, 6: device.ErrReadOnly}[n]
	}
	run := s.run(t, parse(t, "--warmup 2"), Hooks{})
	if run.Errors != 2 || run.Read.IOs != 8 {
		t.Errorf("%d errors, %d reads", run.Errors, run.Read.IOs)
	}
	warns(t, run, device.ErrIO.Error())
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s := newServers(1)
	_, err := Run(ctx, &s.q, s, parse(t, "--ios 1e15"), Hooks{Progress: func(float64) { cancel() }})
	s.q.Run() // Ends only if the load has stopped.
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

type deaf struct{ *servers }

func (deaf) Submit(*device.Request) {}

func TestRunsThatCannotEndAreRefused(t *testing.T) {
	s, endless := newServers(1), load.Default()
	if _, err := Run(t.Context(), &s.q, s, &endless, Hooks{}); !usage.Is(err) {
		t.Errorf("endless load: %v", err)
	}
	if _, err := Run(t.Context(), &s.q, deaf{s}, parse(t, ""), Hooks{}); err == nil {
		t.Error("a device that never answers gave a result")
	}
}

func TestNoAllocationPerRequest(t *testing.T) {
	allocs := func(ios string) float64 {
		spec := parse(t, "--rw randrw --iodepth 8 --ios "+ios)
		return testing.AllocsPerRun(2, func() { newServers(4).run(t, spec, Hooks{}) })
	}
	if short, long := allocs("1k"), allocs("20k"); long > short+20 {
		t.Errorf("%v allocations for 1k requests, %v for 20k", short, long)
	}
}

func BenchmarkRun(b *testing.B) {
	spec := parse(b, "--rw randrw --iodepth 32")
	spec.IOs = int64(b.N)
	newServers(64).run(b, spec, Hooks{})
}
