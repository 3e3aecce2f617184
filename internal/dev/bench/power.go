package main

import (
	"fmt"
	"path/filepath"
	"time"

	"flashemu/internal/result"
)

func init() {
	register("power", "the cost of --power-loss, and crashtest's states a second", power)
}

func power(b *bench) error {
	if err := powerLoss(b); err != nil {
		return err
	}
	return crashStates(b)
}

func powerLoss(b *bench) error {
	flags := []string{"--size=" + pick(b, "1G", "128M"), "--timing=off"}
	without, err := b.serve(flags...)
	if err != nil {
		return err
	}
	with, err := b.serve(append(flags, "--power-loss")...)
	if err != nil {
		return err
	}
	// A write over data has that to keep.
	for _, s := range []*server{with, without} {
		if _, err := b.fio(s, job{"write", "1m", 4}, "--end_fsync=1"); err != nil {
			return err
		}
	}
	for _, c := range []struct {
		depth       int
		what, fsync string
	}{{1, "never flushed", "0"}, {32, "never flushed", "0"}, {32, "flushed every 1,000", "1000"}} {
		write := func(s *server) trial {
			return func() (float64, error) {
				return b.fio(s, job{"randwrite", "4k", c.depth}, append(b.lasting(time.Second), "--fsync="+c.fsync)...)
			}
		}
		iops, err := b.alternate(write(with), write(without))
		if err != nil {
			return err
		}
		b.compare(fmt.Sprintf("4 KiB random writes at depth %d with --power-loss, %s", c.depth, c.what), "IOPS", iops[0], "without", iops[1], atLeast(0.8))
	}
	return nil
}

func crashStates(b *bench) error {
	rate := func(flags ...string) trial {
		return func() (float64, error) {
			r, err := runJSON[result.Crashtest](b, "flashemu", append([]string{"crashtest", "--keep=" + b.dir, "--states=" + pick(b, "100", "5")}, flags...)...)
			return float64(r.States) / r.Seconds, err
		}
	}
	raw := []string{
		"--run=fio --name=run --ioengine=nbd --uri=$FLASHEMU_URI --rw=randwrite --size=1g --io_size=4m --fsync=10 >/dev/null",
		"--check=qemu-io -f raw $FLASHEMU_URI -c 'read 0 1m'",
	}
	rates, err := b.alternate(rate(append(raw, "--size=1TiB")...), rate(append(raw, "--size=1GiB")...))
	if err != nil {
		return err
	}
	b.compare("crashtest of 1,024 writes over NBD, on 1 TiB", "states/s", rates[0], "1 GiB", rates[1], atLeast(0.8))
	examples := filepath.Join("examples", "crashtest")
	ext4 := []string{"--fs=ext4", "--run=python3 " + examples + "/save_fixed.py $FLASHEMU_MOUNT", "--check=" + examples + "/check.sh"}
	if rates, err = b.alternate(rate(append(ext4, "--size=16GiB")...), rate(append(ext4, "--size=1GiB")...)); err == nil {
		b.compare("crashtest of save_fixed.py on ext4, on 16 GiB", "states/s", rates[0], "1 GiB", rates[1], target{})
	}
	return err
}
