package main

import (
	"context"
	"fmt"
	"math"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim"
	"flashemu/internal/sim/compare"
	"flashemu/internal/workload/load"
	"flashemu/raid"
)

func init() {
	register(study{"arrays", "paRAID's layouts against conventional arrays, and a fail-slow member", arrays})
}

// A pool is drives of Jiao's Table 9, as in examples/arrays.
type pool struct {
	name         string
	level, width int
	// unit stands for one GiB of the paper's, and quickUnit does under --quick.
	unit, quickUnit int64
	members         []profile.Choice
}

func like(name string, sizes ...int64) (choices []profile.Choice) {
	for _, size := range sizes {
		choices = append(choices, profile.Choice{Profile: name, Size: size})
	}
	return choices
}

var (
	raid5Pool = pool{"RAID 5", 5, 3, 64 * units.MiB, 2 * units.MiB, append(like("nvme", 150, 120, 100), like("sata", 80, 60, 20)...)}
	raid6Pool = pool{"RAID 6", 6, 6, 4 * units.MiB, 128 * units.KiB, append(append(like("nvme", 894, 894, 894, 894),
		profile.Choice{Profile: "nvme", Size: 2969, Set: []string{"timing.program=186.4us"}},
		profile.Choice{Profile: "nvme", Size: 894, Set: []string{"link.bandwidth=2642MiB/s", "timing.program=183.4us"}}),
		like("sata", 447, 447, 447, 1740)...)}
	equalPool = pool{"Equal", 5, 3, 4 * units.GiB, 128 * units.MiB, like("nvme", 1, 1, 1, 1, 1, 1)}
)

func (p pool) file(quick bool) (*arrayfile.File, error) {
	f := &arrayfile.File{Shape: raid.Shape{Level: p.level, Width: p.width, Chunk: 64 * units.KiB, Layout: raid.Adaptive}}
	if quick {
		p.unit = p.quickUnit
	}
	for _, choice := range p.members {
		choice.Size *= p.unit
		member, err := profile.Load(choice)
		if err != nil {
			return nil, err
		}
		f.Members = append(f.Members, member)
	}
	return f, nil
}

// An arrayCase is one load on one pool.
type arrayCase struct {
	pool         pool
	blockSize    int64
	depth        int
	theta        float64 // Zipf's, or 0 for a uniform load.
	warmup       int64
	precondition string
}

func (c arrayCase) spec(r *report, reads float64) load.Spec {
	s := load.Default()
	s.RW, s.ReadMix, s.BlockSize, s.Depth = load.RandRW, reads, c.blockSize, c.depth
	s.Seed, s.Warmup, s.IOs = r.seed, c.warmup, max(c.warmup/5, 20_000)
	if c.theta > 0 {
		s.Dist = load.Dist{Kind: load.Zipf, Theta: c.theta}
	}
	if r.quick {
		s.Warmup, s.IOs = 100, 400
	}
	return s
}

func (c arrayCase) describe(s *load.Spec) []string {
	text := fmt.Sprintf("%s, %s × %d", s.Dist, units.ExactSize(c.blockSize), c.depth)
	if c.precondition == stack.Steady {
		text += ", steady"
	}
	return []string{c.pool.name, text}
}

func arrays(ctx context.Context, r *report) error {
	const small, large = 4 * units.KiB, 64 * units.KiB
	var cases []arrayCase
	for _, p := range []pool{raid5Pool, raid6Pool} {
		// Reaching the steady state takes time in proportion to size.
		tiny := p
		tiny.unit /= 8
		cases = append(cases,
			arrayCase{p, large, 32, 0.99, 100_000, stack.Fill},
			arrayCase{p, large, 32, 1.2, 100_000, stack.Fill},
			arrayCase{p, large, 8, 0.99, 100_000, stack.Fill},
			arrayCase{p, small, 128, 0.99, 500_000, stack.Fill},
			arrayCase{p, small, 32, 0.99, 500_000, stack.Fill},
			arrayCase{tiny, large, 32, 0.99, 40_000, stack.Steady},
			arrayCase{p, large, 32, 0, 20_000, stack.Fill},
			arrayCase{p, small, 32, 0, 100_000, stack.Fill},
			arrayCase{tiny, large, 32, 0, 5000, stack.Steady})
	}
	cases = append(cases, arrayCase{equalPool, large, 32, 0.99, 50_000, stack.Fill}, arrayCase{equalPool, small, 32, 0, 100_000, stack.Fill})
	slowed := []arrayCase{
		{raid5Pool, large, 32, 0.99, 100_000, stack.Fill},
		{raid5Pool, small, 32, 0, 100_000, stack.Fill},
		{raid6Pool, large, 32, 0.99, 100_000, stack.Fill},
		{equalPool, large, 32, 0.99, 100_000, stack.Fill},
		{equalPool, small, 32, 0, 100_000, stack.Fill},
	}
	if r.quick {
		cases, slowed = []arrayCase{cases[0], cases[9]}, slowed[4:]
	}
	if err := layouts(ctx, r, cases); err != nil {
		return err
	}
	return failSlow(ctx, r, slowed)
}

func thousands(v float64) string { return units.Count(int64(math.Round(v))) }

func layouts(ctx context.Context, r *report, cases []arrayCase) error {
	var rows [][]string
	for _, c := range cases {
		f, err := c.pool.file(r.quick)
		if err != nil {
			return err
		}
		o := compare.Options{Precondition: c.precondition, Seeds: 1, Progress: func(float64) {}}
		if c.theta > 0 && c.precondition == stack.Fill && !r.quick {
			o.Seeds = 3
		}
		spec := c.spec(r, 70)
		result, err := compare.Run(ctx, f, spec, o)
		if err != nil {
			return err
		}
		symmetric, adaptive := result.Rows[0], result.Rows[3]
		row := append(c.describe(&spec), thousands(symmetric.IOPS))
		for _, layout := range result.Rows[1:] {
			row = append(row, fmt.Sprintf("%.2f×", layout.Speedup))
		}
		if o.Seeds > 1 {
			row[len(row)-1] += fmt.Sprintf(" (%.2f to %.2f)", adaptive.LeastSpeedup, adaptive.MostSpeedup)
		}
		static := result.Rows[2]
		rows = append(rows, append(row,
			thousands(symmetric.ReadP99)+" / "+thousands(static.ReadP99)+" / "+thousands(adaptive.ReadP99),
			thousands(symmetric.WriteP99)+" / "+thousands(static.WriteP99)+" / "+thousands(adaptive.WriteP99)))
	}
	r.heading("Layouts under 70% reads")
	r.table([]string{"Pool", "Load", "Symmetric, IOPS", "With reads around", "Static", "Adaptive", "Read p99, µs", "Write p99, µs"}, rows)
	r.text("Each p99 is for symmetric / static / adaptive. A range is over three seeds, whose geometric mean is shown.")
	return nil
}

// failSlow makes member 0, which is a fast one, five times as slow half way
// through the warm-up.
func failSlow(ctx context.Context, r *report, cases []arrayCase) error {
	var rows [][]string
	for _, c := range cases {
		f, err := c.pool.file(r.quick)
		if err != nil {
			return err
		}
		spec := c.spec(r, 100)
		row := c.describe(&spec)
		for _, f.Layout = range []raid.Layout{raid.Symmetric, raid.Static, raid.Adaptive} {
			var rates [2]float64
			for i, factor := range []float64{1, 5} {
				if rates[i], err = readRate(ctx, f, spec, factor); err != nil {
					return err
				}
			}
			row = append(row, fmt.Sprintf("%.0f%% of %s", 100*rates[1]/rates[0], thousands(rates[0])))
		}
		rows = append(rows, row)
	}
	r.heading("Reads a second with one member 5× slower")
	r.table([]string{"Pool", "Load", "Symmetric", "Static", "Adaptive"}, rows)
	return nil
}

func readRate(ctx context.Context, f *arrayfile.File, spec load.Spec, slowdown float64) (float64, error) {
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Array: f, Seed: &spec.Seed})
	if err != nil {
		return 0, err
	}
	defer s.Image.Abandon()
	if err := s.Precondition(ctx, stack.Fill, nil); err != nil {
		return 0, err
	}
	run, err := sim.OnStack(ctx, s, &spec, sim.Options{Fault: &fault.Fault{Kind: fault.Slow, Factor: slowdown, Member: new(0)}})
	return run.Read.IOPS, err
}
