package sim

import (
	"strings"
	"testing"

	"flashemu/internal/base/usage"
	"flashemu/internal/workload/load"
)

func traced(t *testing.T, text, args string) *load.Spec {
	spec := parse(t, "--trace - "+args)
	spec.Stdin = strings.NewReader(text)
	return spec
}

// Two requests arrive together, and a third a millisecond later.
const three = "0,R,0,4096,5000\n0,R,4096,4096,5000\n0,W,100,1000,6000\n"

func TestTraceRunsAtItsTimes(t *testing.T) {
	s := newServers(1)
	s.q.RunUntil(12345)
	run := s.run(t, traced(t, three, ""), Hooks{})
	near(t, "seconds", run.Seconds, 1100e-6)
	near(t, "read latency", run.Read.Latency.Mean, 150)
	near(t, "write latency", run.Write.Latency.Mean, 100)
	if run.Write.Bytes != 1000 || run.Load.Depth != 0 || run.Load.TraceFormat != "alibaba" || len(run.Warnings) > 0 {
		t.Errorf("%+v", run)
	}
}

func TestTraceInAClosedLoop(t *testing.T) {
	run := newServers(1).run(t, traced(t, three, "--iodepth 1"), Hooks{})
	near(t, "seconds", run.Seconds, 300e-6)
	near(t, "read latency", run.Read.Latency.Mean, 100)
}

func TestTraceWarmupAndLimit(t *testing.T) {
	s := newServers(1)
	run := s.run(t, traced(t, three, "--warmup 2 --ios 5"), Hooks{})
	near(t, "seconds", run.Seconds, 100e-6)
	near(t, "the clock", float64(s.q.Now()), 1100e3)
	warns(t, run, "ended after 1 of the 5")
	if run := newServers(1).run(t, traced(t, three+"bad\n", "--ios 2"), Hooks{}); run.Read.IOs != 2 || run.Write.IOs != 0 {
		t.Errorf("%+v", run)
	}
	for _, spec := range []*load.Spec{traced(t, three, "--warmup 3"), traced(t, three+"bad\n", "")} {
		if _, err := Run(t.Context(), &s.q, s, spec, Hooks{}); !usage.Is(err) {
			t.Errorf("got %v", err)
		}
	}
}

func TestSplitRequestCountsOnce(t *testing.T) {
	s := newServers(1)
	run := s.run(t, traced(t, "0,W,1073741312,1024,0\n", ""), Hooks{})
	near(t, "latency", run.Write.Latency.Mean, 200)
	if s.taken != 2 || run.Write.IOs != 1 || run.Write.Bytes != 1024 {
		t.Errorf("%d pieces, %+v", s.taken, run.Write)
	}
}

func TestBacklogIsBoundedAndStillCounts(t *testing.T) {
	for line, bound := range map[string]int{"0,R,0,512,0\n": maxPieces, "0,R,0,8388608,0\n": 128} {
		s, n := newServers(1), bound+1000
		run := s.run(t, traced(t, strings.Repeat(line, n), ""), Hooks{})
		near(t, "mean latency", run.Read.Latency.Mean, float64(n+1)/2*100)
		warns(t, run, "1,000 requests waited")
		if s.most != bound {
			t.Errorf("%d in flight, want %d", s.most, bound)
		}
	}
}

func TestLogWithoutTimesRunsAtDepthOne(t *testing.T) {
	s := newServers(4)
	run := s.run(t, traced(t, "fio version 2 iolog\nf write 0 512\nf sync 0 0\nf trim 0 4096\n", ""), Hooks{})
	warns(t, run, "no times")
	if s.most != 1 || run.Write.IOs != 1 || run.Flush.IOs != 1 || run.Trim.Bytes != 4096 {
		t.Errorf("%d in flight, %+v", s.most, run)
	}
	var text strings.Builder
	run.WriteText(&text)
	for _, want := range []string{"load\tfio trace -, depth 1\n", "time\t300 µs", "\ntrim\t1\t3,333\t13 MiB/s\t100 µs\t"} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("no %q in\n%s", want, &text)
		}
	}
}
