package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"flashemu/internal/result"
)

func init() {
	register("pacing", "lateness of replies, idle cost, and fio against sim", func(b *bench) error {
		return errors.Join(lateness(b), slowdown(b))
	})
}

// filledDrive is the default drive with every page written, so that reads touch flash.
var filledDrive = []string{"--size=4GiB", "--precondition=fill"}

func lateness(b *bench) error {
	m, err := b.medians(func() ([]float64, error) {
		s, err := b.serve(filledDrive...)
		if err != nil {
			return nil, err
		}
		if _, err := b.fioFor(2*time.Second, s, job{"randread", "4k", 1})(); err != nil {
			return nil, err
		}
		stat, err := b.stat(s)
		if err != nil {
			return nil, err
		}
		if stat.Lateness == nil {
			return nil, errors.New("stat reports no lateness")
		}
		idle, err := idleShare(s, pick(b, 2*time.Second, time.Second/5))
		return []float64{stat.Lateness.P50, stat.Lateness.P90, stat.Lateness.P99, idle}, errors.Join(err, s.stop())
	})
	if err != nil {
		return err
	}
	b.check("Lateness of 4 KiB random reads at depth 1, p50", "µs", m[0], atMost(2))
	b.check("Lateness, p90", "µs", m[1], atMost(20))
	b.check("Lateness, p99", "µs", m[2], target{})
	b.check("CPU when idle after that load", "% of a core", 100*m[3], below(1))
	return nil
}

// idleShare is the share of a core that s uses while it is left alone.
func idleShare(s *server, d time.Duration) (float64, error) {
	before, err := s.cpuTime()
	if err != nil {
		return 0, err
	}
	time.Sleep(d)
	after, err := s.cpuTime()
	return float64(after-before) / float64(d), err
}

func slowdown(b *bench) error {
	const factor = 20
	s, err := b.serve(append([]string{fmt.Sprint("--slowdown=", factor)}, filledDrive...)...)
	if err != nil {
		return err
	}
	for _, depth := range []int{1, 8, 32} {
		j := job{"randread", "4k", depth}
		simulated, err := runJSON[result.Run](b, "flashemu", slices.Concat([]string{"sim", "--ios=100000"}, filledDrive, j.flags())...)
		if err != nil {
			return err
		}
		served, err := b.alternate(b.fioFor(1500*time.Millisecond, s, j))
		if err != nil {
			return err
		}
		b.compare(fmt.Sprintf("fio's 4 KiB random reads at depth %d, `--slowdown %d`", depth, factor), "IOPS",
			served[0], fmt.Sprint("`sim` ÷ ", factor), simulated.Read.IOPS/factor, between(0.9, 1.1))
	}
	return s.stop()
}
