package main

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"

	"flashemu/internal/base/units"
)

func init() { register("scaling", "time and RAM at ten times the drive and the trace", scaling) }

const (
	growth = 10
	// linear leaves a tenth for noise, as work in proportion lies right at growth.
	linear = growth * 1.1
)

func scaling(b *bench) error {
	size, requests := pick[int64](b, 120*units.GiB, 256*units.MiB), pick[int64](b, 1_000_000, 2000)
	image := func(n int64) string { return filepath.Join(b.dir, fmt.Sprint("drive", n)) }
	trace := func(n int64) string { return filepath.Join(b.dir, fmt.Sprint("trace", n)) }
	if err := errors.Join(writeTrace(trace(requests), requests), writeTrace(trace(growth*requests), growth*requests)); err != nil {
		return err
	}
	for _, task := range []struct {
		what  string
		usual int64
		name  func(int64) string
		cost  func(n int64) ([]float64, error)
	}{
		{"create a filled image of %s", size, units.ExactSize, func(n int64) ([]float64, error) {
			if err := os.RemoveAll(image(n)); err != nil {
				return nil, err
			}
			return b.cost("create", image(n), fmt.Sprint("--size=", n), "--precondition=fill")
		}},
		{"open that image of %s and simulate the same random writes", size, units.ExactSize, func(n int64) ([]float64, error) {
			return b.cost("sim", image(n), "--rw=randwrite", fmt.Sprint("--ios=", requests))
		}},
		{"replay a trace of %s requests", requests, func(n int64) string { return amount(float64(n), "") }, func(n int64) ([]float64, error) {
			// The longer trace would wear the drive, and its read retries are more work.
			return b.cost("sim", "--size=1GiB", "--precondition=steady", "--set=errors.alpha=0", "--set=errors.beta=0", "--trace", trace(n))
		}},
	} {
		figures, err := b.medians(func() ([]float64, error) {
			usual, err := task.cost(task.usual)
			if err != nil {
				return nil, err
			}
			large, err := task.cost(growth * task.usual)
			return append(usual, large...), err
		})
		if err != nil {
			return err
		}
		what, usual := fmt.Sprintf(task.what, task.name(growth*task.usual)), task.name(task.usual)
		b.compare("CPU time to "+what, "s", figures[2], usual, figures[0], atMost(linear))
		b.compare("Peak RAM to "+what, "MiB", figures[3], usual, figures[1], atMost(linear))
	}
	return nil
}

// cost runs flashemu, and gives its CPU seconds and the most MiB that it had resident.
func (b *bench) cost(args ...string) ([]float64, error) {
	cmd := b.command("flashemu", args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%v: %w\n%s", cmd, err, out)
	}
	ended := cmd.ProcessState
	return []float64{(ended.UserTime() + ended.SystemTime()).Seconds(), float64(ended.SysUsage().(*syscall.Rusage).Maxrss) / 1024}, nil
}

// writeTrace writes an MSR trace of 4 KiB requests in 512 MiB, one each millisecond
// and every fourth a write.
func writeTrace(path string, requests int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	const start, millisecond = 128166372000000000, 10_000 // in Windows' ticks
	w, random := bufio.NewWriter(f), rand.New(rand.NewPCG(1, 1))
	for i := range requests {
		fmt.Fprintf(w, "%d,host,0,%s,%d,4096,100\n", start+i*millisecond, [...]string{"Read", "Read", "Read", "Write"}[i%4], 4096*random.IntN(1<<17))
	}
	return errors.Join(w.Flush(), f.Close())
}
