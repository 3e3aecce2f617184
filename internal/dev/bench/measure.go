package main

import (
	"fmt"
	"time"

	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

func init() {
	register("measure", "flashgauge measure against fio, over NBD and on the attached device (needs root)", measureAgainstFio)
}

// gaugeFor is fioFor with flashgauge measure. Like fio's, its IOPS are by the wall clock.
func (b *bench) gaugeFor(d time.Duration, target string, j job) trial {
	args := append([]string{"measure", target, fmt.Sprint("--runtime=", pick(b, d, d/5))}, j.flags()...)
	return func() (float64, error) {
		run, err := runJSON[result.Run](b, "flashgauge", args...)
		if err == nil && run.Emulator == nil {
			err = fmt.Errorf("flashgauge did not find the emulator behind %s", target)
		}
		if err != nil {
			return 0, err
		}
		return resultfile.IOPS(run) / run.Emulator.Slowdown, nil
	}
}

func measureAgainstFio(b *bench) error {
	if err := peakOverNBD(b); err != nil {
		return err
	}
	// Slowed down, the flash sets the pace and neither client does.
	s, err := b.serve("--size=1G", "--precondition=fill", "--slowdown=50", "--attach")
	if err != nil {
		return err
	}
	const runtime = 2 * time.Second
	for _, j := range []job{{"randread", "4k", 1}, {"randread", "4k", 32}, {"randread", "64k", 8}} {
		onDevice := func() (float64, error) {
			return b.fioOn(j, "--ioengine=libaio", "--direct=1", "--filename="+s.Device, "--time_based",
				fmt.Sprintf("--runtime=%dms", pick(b, runtime, runtime/5).Milliseconds()))
		}
		iops, err := b.alternate(b.gaugeFor(runtime, s.URI, j), b.fioFor(runtime, s, j), b.gaugeFor(runtime, s.Device, j), onDevice)
		if err != nil {
			return err
		}
		for i, way := range []string{"over NBD", "on the device"} {
			what := fmt.Sprintf("Drive-bound %s of %s at depth %d, %s", j.rw, j.bs, j.depth, way)
			b.compare(what, "IOPS", iops[2*i], "fio", iops[2*i+1], between(0.95, 1.05))
		}
	}
	return s.stop()
}

// peakOverNBD gives each client its own best depth.
func peakOverNBD(b *bench) error {
	s, err := b.serve("--size=256M", "--timing=off")
	if err != nil {
		return err
	}
	if _, err := b.run("flashgauge", "measure", s.URI, "--write", "--fill"); err != nil {
		return err
	}
	var trials []trial
	for _, depth := range []int{32, 128, 512} {
		j := job{"randread", "4k", depth}
		trials = append(trials, b.gaugeFor(time.Second, s.URI, j), b.fioFor(time.Second, s, j))
	}
	iops, err := b.alternate(trials...)
	if err != nil {
		return err
	}
	b.compare("Peak of 4 KiB random reads over NBD, --timing off", "IOPS", max(iops[0], iops[2], iops[4]), "fio", max(iops[1], iops[3], iops[5]), atLeast(2))
	return s.stop()
}
