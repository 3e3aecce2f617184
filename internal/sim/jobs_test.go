package sim

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

// jobFile takes a job file with spaces for line ends.
func jobFile(t *testing.T, text, args string) *load.Spec {
	spec := parse(t, "--job - "+args)
	spec.Stdin = strings.NewReader(strings.ReplaceAll("[global] ioengine=libaio direct=1 "+text, " ", "\n"))
	return spec
}

// Every request takes 0.1 ms, so each job's counts and times can be worked out by hand.
func TestJobsRunAsInFio(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"[a] size=400k iodepth=4", "a 0+2.5 100r"},
		{"[a] size=400k iodepth=4 ioengine=psync", "a 0+10 100r"},
		{"[a] size=40k numjobs=2", "a.0 0+1 10r; a.1 0+1 10r"},
		{"[a] size=40k numjobs=2 group_reporting", "a 0+1 20r"},
		{"[a] size=40k runtime=5ms", "a 0+1 10r"},
		{"[a] size=40k runtime=5ms time_based", "a 0+5 50r"},
		{"[a] runtime=5ms ramp_time=1050us", "a 0+5.05 51r"},
		{"[a] size=12k iodepth=2 loops=2", "a 0+0.4 6r"},

		{"size=40k [a] [b] rw=write size=80k [c] stonewall [d] rw=trim", "a 0+1 10r; b 0+2 20w; c 2+1 10r; d 2+1 10t"},
		{"size=40k [a] [b] size=80k [c] wait_for=a", "a 0+1 10r; b 0+2 20r; c 1+1 10r"},
		{"size=40k [a] [b] startdelay=5ms", "a 0+1 10r; b 5+1 10r"},
		{"[a] size=40k exitall [b] rate_iops=2 [c] stonewall size=4k", "a 0+1 10r; b 0+1 1r; c 1+0.1 1r"},

		{"[a] rate=4000k runtime=10ms", "a 0+10 10r"},
		{"[a] rate_iops=50000 runtime=1ms", "a 0+1 10r"},
		{"[a] rw=randrw rate_iops=1000,2000 runtime=100ms", "a 0+100 100r 200w"},
		{"[a] size=40k thinktime=900", "a 0+10 10r"},
		{"[a] size=32k thinktime=1ms thinktime_blocks=4", "a 0+2.8 8r"},

		{"[a] rw=write size=40k fsync=2", "a 0+1.4 10w 4f"},
		{"[a] rw=write size=40k fdatasync=5 end_fsync=1", "a 0+1.2 10w 2f"},
		{"[a] size=40k fsync=1 end_fsync=1", "a 0+1 10r"},
		{"[a] rw=trim size=40k iodepth=5", "a 0+1 10t"},
		{"[a] rw=trim size=40k iodepth=5 ioengine=nbd", "a 0+0.2 10t"},
		{"[a] rw=trimwrite size=40k", "a 0+2 10w 10t"},
	} {
		var jobs []string
		for _, j := range newServers(64).run(t, jobFile(t, c.text, ""), Hooks{}).Jobs {
			text := fmt.Sprintf("%s %.4g+%.4g", j.Name, j.StartSeconds*1e3, j.Seconds*1e3)
			counts := [4]int64{j.Read.IOs, j.Write.IOs}
			if j.Trim != nil {
				counts[2] = j.Trim.IOs
			}
			if j.Flush != nil {
				counts[3] = j.Flush.IOs
			}
			for i, n := range counts {
				if n > 0 {
					text += fmt.Sprintf(" %d%c", n, "rwtf"[i])
				}
			}
			jobs = append(jobs, text)
		}
		if got := strings.Join(jobs, "; "); got != c.want {
			t.Errorf("%s:\ngot  %s\nwant %s", c.text, got, c.want)
		}
	}
}

func TestTotalsOfJobs(t *testing.T) {
	const both = "filename=/dev/x time_based runtime=1 [r] rw=randread iodepth=3 [w] rw=write bs=64k "
	run := newServers(64).run(t, jobFile(t, both, "--runtime 10ms"), Hooks{})
	near(t, "reads", run.Read.IOPS, 30000)
	near(t, "writes", run.Write.BytesPerSecond, 10000*65536)
	if l := run.Load; l.RW != "" || l.BlockSize != 0 || l.Depth != 4 || run.Jobs[1].Load.BlockSize != 65536 || len(run.Warnings) > 0 {
		t.Errorf("%+v", run)
	}

	run = newServers(64).run(t, jobFile(t, both+"stonewall ramp_time=5ms", "--runtime 10ms"), Hooks{})
	near(t, "seconds", run.Seconds, 0.02)
	near(t, "reads in all", run.Read.IOPS, 15000)
	near(t, "reads of the job", run.Jobs[0].Read.IOPS, 30000)
	warns(t, run, "did not all run at the same time")
}

func TestPoissonRateQueues(t *testing.T) {
	run := newServers(1).run(t, jobFile(t, "[a] rate_iops=5000 rate_process=poisson iodepth=64 runtime=4", ""), Hooks{})
	if math.Abs(run.Read.IOPS/5000-1) > 0.03 || run.Read.Latency.Mean < 120 {
		t.Errorf("%+v", run.Read)
	}
}

// instant is a device that takes no time.
type instant struct{ *servers }

func (s instant) Submit(r *device.Request) { s.q.Complete(r, nil) }

func TestJobsAndRuntimesThatCannotEnd(t *testing.T) {
	for want, spec := range map[string]*load.Spec{
		"would never pass":   parse(t, "--runtime 1s"),
		"take no time":       jobFile(t, "[a] time_based runtime=1", ""),
		"within its ramp":    jobFile(t, "[a] size=4k ramp_time=1", ""),
		"longer than the li": jobFile(t, "[a] rate=1 bs=1m loops=9", ""),
	} {
		s := newServers(1)
		if _, err := Run(t.Context(), &s.q, instant{s}, spec, Hooks{}); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestJobsAllocateNothingPerRequest(t *testing.T) {
	allocs := func(runtime string) float64 {
		spec := jobFile(t, "[a] rw=randrw iodepth=8 fsync=9 thinktime=1 thinktime_blocks=99", "--runtime "+runtime)
		return testing.AllocsPerRun(2, func() { newServers(4).run(t, spec, Hooks{}) })
	}
	if short, long := allocs("20ms"), allocs("500ms"); long > short+20 {
		t.Errorf("%v allocations in a short run, %v in a long one", short, long)
	}
}

func TestRuntimeAndNumJobs(t *testing.T) {
	s := newServers(64)
	run := s.run(t, parse(t, "--iodepth 4 --numjobs 3 --runtime 0.01 --warmup 100"), Hooks{})
	near(t, "IOPS", run.Read.IOPS, 120000)
	near(t, "seconds", run.Seconds, 0.01)
	if s.most != 12 || run.Load.Depth != 12 || len(run.Jobs) != 3 || run.Jobs[2].Read.IOs != 400 || run.Jobs[2].Load.Depth != 4 {
		t.Errorf("%d in flight, %+v", s.most, run)
	}
	for args, want := range map[string]int64{"--runtime 1s --ios 7": 7, "--runtime 1ms --ios 70": 10, "--numjobs 4 --ios 70": 70} {
		if run := newServers(1).run(t, parse(t, args), Hooks{}); run.Read.IOs != want || len(run.Warnings) > 0 {
			t.Errorf("%s: %+v", args, run)
		}
	}

	s = newServers(8)
	s.extra = func(n int64) (time.Duration, error) { return time.Duration(n/799) * time.Second, nil }
	near(t, "IOPS with a straggler", s.run(t, parse(t, "--iodepth 8 --runtime 10ms"), Hooks{}).Read.IOPS, 80000)
}

func TestLatencyLog(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	for want, spec := range map[string]*load.Spec{
		"0, 100000, 0, 4096, 4096, 0\n1, 100000, 1, 1000, 0, 0\n":  traced(t, three, "--warmup 1"),
		"0, 100000, 2, 512, 1024, 0\n0, 100000, 1, 512, 1024, 0\n": jobFile(t, "[a] rw=trimwrite bs=512 offset=1k size=512 end_fsync=1", ""),
	} {
		log, err := trace.CreateLatencyLog(path)
		if err != nil {
			t.Fatal(err)
		}
		newServers(1).run(t, spec, Hooks{Log: log})
		err = log.Close()
		if got, _ := os.ReadFile(path); err != nil || string(got) != want {
			t.Errorf("got %q, %v", got, err)
		}
	}
}
