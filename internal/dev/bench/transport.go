package main

import (
	"fmt"
	"time"
)

func init() {
	register("transport", "NBD with --timing off against nbdkit memory, under fio", transport)
}

func transport(b *bench) error {
	size := pick(b, "1G", "128M")
	ours, err := b.serve("--size="+size, "--timing=off")
	if err != nil {
		return err
	}
	theirs, err := b.nbdkit("memory", size)
	if err != nil {
		return err
	}
	// Both hold real data, or reads would copy nothing.
	for _, s := range []*server{ours, theirs} {
		if _, err := b.fio(s, job{"write", "1m", 4}); err != nil {
			return err
		}
	}
	for _, c := range []struct {
		what  string
		job   job
		ratio float64
	}{
		{"4 KiB random reads", job{"randread", "4k", 1}, 1.5},
		{"4 KiB random reads", job{"randread", "4k", 32}, 1.2},
		{"1 MiB reads", job{"read", "1m", 1}, 1},
		{"1 MiB reads", job{"read", "1m", 8}, 1},
		{"4 KiB random writes", job{"randwrite", "4k", 1}, 1},
		{"4 KiB random writes", job{"randwrite", "4k", 32}, 1},
	} {
		iops, err := b.alternate(b.fioFor(time.Second, ours, c.job), b.fioFor(time.Second, theirs, c.job))
		if err != nil {
			return err
		}
		b.compare(fmt.Sprintf("%s at depth %d", c.what, c.job.depth), "IOPS", iops[0], "nbdkit", iops[1], atLeast(c.ratio))
	}
	if err := ours.stop(); err != nil {
		return err
	}
	allocs, err := b.goBench("./internal/serve", "^BenchmarkServedDrive$", metric{"ServedDrive", "allocs/request"})
	if err == nil {
		b.check("Allocations per request, of the whole serving process", "", allocs[0], below(0.01))
	}
	return err
}
