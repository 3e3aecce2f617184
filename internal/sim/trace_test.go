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

func TestTraceUnitSpeedLoopsAndRuntime(t *testing.T) {
	for _, c := range []struct {
		args, warning string
		reads         int64
		seconds       float64
	}{
		{"--trace-speed 2", "", 2, 600e-6},
		{"--trace-time-unit ms", "", 2, 1 + 100e-6},
		{"--trace-loops 3", "", 6, 4100e-6},
		{"--trace-loops 3 --trace-speed 0.5", "", 6, 8100e-6},
		{"--trace-loops 3 --iodepth 1", "", 6, 900e-6},
		{"--trace-loops 1M --ios 7", "", 5, 3100e-6},
		{"--trace-loops 1M --runtime 2ms", "", 4, 1700e-6},
		{"--runtime 1s", "--trace-loops repeats it", 2, 1100e-6},
	} {
		run := newServers(1).run(t, traced(t, three, c.args), Hooks{})
		near(t, c.args+": seconds", run.Seconds, c.seconds)
		if got := strings.Join(run.Warnings, ""); run.Read.IOs != c.reads || !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
			t.Errorf("%s: %d reads, %q", c.args, run.Read.IOs, got)
		}
	}
	s := newServers(1)
	if _, err := Run(t.Context(), &s.q, s, traced(t, three, "--trace-time-unit s --trace-speed 1e-9"), Hooks{}); !usage.Is(err) {
		t.Errorf("a replay of 30,000 years: %v", err)
	}
}

func TestLogWithWaitsKeepsThem(t *testing.T) {
	const log = "fio version 2 iolog\nf read 0 512\nf read 0 512\nf wait 5000 0\nf read 0 512\nf read 0 512\n"
	s := newServers(4)
	run := s.run(t, traced(t, log, ""), Hooks{})
	near(t, "seconds", run.Seconds, 5200e-6)
	near(t, "latency", run.Read.Latency.Max, 100)
	warns(t, run, "at depth 1 between them")
	near(t, "seconds at a depth", s.run(t, traced(t, log, "--iodepth 2"), Hooks{}).Seconds, 200e-6)
}

func TestFarTimeIsNamedOnlyIfReplayed(t *testing.T) {
	const far = three + "0,R,0,512,1300000000000000\n"
	warns(t, newServers(1).run(t, traced(t, far, ""), Hooks{}), "standard input:4: the time is 41.2 years after")
	for _, args := range []string{"--ios 3", "--iodepth 1"} {
		if run := newServers(1).run(t, traced(t, far, args), Hooks{}); len(run.Warnings) > 0 {
			t.Errorf("%s: %q", args, run.Warnings)
		}
	}
}
