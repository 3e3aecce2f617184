package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"regexp"
	"strconv"
)

func init() {
	register("grid", "whether serve warns of each load that fio sees wrongly, and of no other (needs root)", func(b *bench) error {
		var g gridTally
		for _, profile := range pick(b, clientProfiles, clientProfiles[:1]) {
			for _, transport := range []string{"socket", "loop"} {
				for _, j := range gridJobs(b) {
					if err := b.gridCell(&g, profile, transport, j); err != nil {
						return err
					}
				}
			}
		}
		b.check("Cells", "", g.cells, target{})
		b.check("Warned of", "", g.warned, target{})
		b.check("Off by more than 15%, and not warned of", "", g.unwarned, atMost(0))
		b.check("Within 5%, and warned of", "", g.falseAlarms, atMost(0))
		b.check("Off by more than 10% at the slowdown that the warning named", "", g.badAdvice, atMost(0))
		return nil
	})
}

type gridTally struct{ cells, warned, unwarned, falseAlarms, badAdvice float64 }

func gridJobs(b *bench) (jobs []job) {
	for _, rw := range []string{"randread", "randwrite"} {
		for _, bs := range []string{"4k", "128k"} {
			for _, depth := range pick(b, []int{1, 4, 32, 128}, []int{32}) {
				jobs = append(jobs, job{rw, bs, depth})
			}
		}
	}
	return jobs
}

var advisedSlowdown = regexp.MustCompile(`--slowdown (\d+) or more`)

func (b *bench) gridCell(g *gridTally, profile, transport string, j job) error {
	ratio, advice, err := b.gridRun(profile, transport, j, 1)
	if err != nil {
		return err
	}
	line, off := fmt.Sprintf("%s %s %v: %.2f×", profile, transport, j, ratio), math.Abs(ratio-1)
	switch g.cells++; {
	case advice == 0 && off > 0.15:
		g.unwarned, line = g.unwarned+1, line+", and NO WARNING"
	case advice > 0:
		if g.warned++; off <= 0.05 {
			g.falseAlarms, line = g.falseAlarms+1, line+", and a FALSE ALARM"
		}
		if ratio, _, err = b.gridRun(profile, transport, j, advice); err != nil {
			return err
		}
		if line += fmt.Sprintf("; %.2f× at --slowdown %d", ratio, advice); math.Abs(ratio-1) > 0.1 {
			g.badAdvice, line = g.badAdvice+1, line+", which is NOT ENOUGH"
		}
	}
	fmt.Fprintln(os.Stderr, line)
	return nil
}

// gridRun gives fio's mean latency over sim's for the same requests on a new drive, and
// the slowdown that the server first advised, or 0.
func (b *bench) gridRun(profile, transport string, j job, slowdown int) (ratio float64, advice int, err error) {
	drive := []string{"--profile=" + profile, "--size=4GiB", "--precondition=fill"}
	if j.rw == "randwrite" {
		drive[2] = "--precondition=none"
	}
	simulated, err := b.simulate(j, append(drive, "--ios=5000")...)
	if err != nil {
		return 0, 0, err
	}
	// About 1.5 s of requests, at what the model or else the transport can do.
	rate := min((simulated.Read.IOPS+simulated.Write.IOPS)/float64(slowdown), 40_000, 1e9/float64(simulated.Load.BlockSize))
	ios := max(int(rate*pick(b, 1.5, 0.2)), 20*j.depth)
	if simulated, err = b.simulate(j, append(drive, fmt.Sprint("--ios=", ios))...); err != nil {
		return 0, 0, err
	}
	if drive = append(drive, fmt.Sprint("--slowdown=", slowdown)); transport == "loop" {
		drive = append(drive, "--attach=loop")
	}
	s, err := b.serve(drive...)
	if err != nil {
		return 0, 0, err
	}
	measured, err := b.fioResult(j, append(s.engine(), fmt.Sprint("--io_size=", int64(ios)*simulated.Load.BlockSize))...)
	if err = errors.Join(err, s.stop()); err != nil {
		return 0, 0, err
	}
	if m := advisedSlowdown.FindSubmatch(s.log.Bytes()); m != nil {
		advice, _ = strconv.Atoi(string(m[1])) // It is digits.
	}
	return measured.mean / float64(slowdown) / (simulated.Read.Latency.Mean + simulated.Write.Latency.Mean), advice, nil
}
