// Package compare runs one load on the same drives under each layout of an
// array, in virtual time. Its Result has a Row for each.
package compare

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
	"flashemu/raid"
)

// A Row is one layout's runs, one for each seed, and their geometric means.
type Row struct {
	Layout     raid.Layout `json:"layout"`
	ReadAround bool        `json:"read_around"`
	IOPS       float64     `json:"iops"`
	// Speedup is against the first row, seed by seed.
	Speedup      float64      `json:"speedup"`
	LeastSpeedup float64      `json:"least_speedup"`
	MostSpeedup  float64      `json:"most_speedup"`
	ReadP99      float64      `json:"read_p99_us"`
	WriteP99     float64      `json:"write_p99_us"`
	Runs         []result.Run `json:"runs"`
}

// A Result is the output of `flashemu compare`.
type Result struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	// FootprintBytes is what the load spans. It is the same in every row, though
	// the layouts' volumes differ in size.
	FootprintBytes int64    `json:"footprint_bytes"`
	Rows           []Row    `json:"layouts"`
	Warnings       []string `json:"warnings,omitempty"`
}

// Options say how each run is set up.
type Options struct {
	Precondition string
	// Seeds is the number of runs of each layout, with seeds from the load's up.
	Seeds int
	// Progress is told the share done.
	Progress func(done float64)
}

// unsteady is said because writes that still find erased flash favour placement
// far more than writes that wait for garbage collection.
const unsteady = "the drives did not start in the steady state of garbage collection, where the speedups can be much smaller; " +
	"check with --precondition steady"

// Run compares the layouts of f's drives. The second row shows how much of the
// gain comes from reading around busy members, and not from placement.
func Run(ctx context.Context, f *arrayfile.File, spec load.Spec, o Options) (*Result, error) {
	r := &Result{Kind: "compare", Version: 1, Rows: []Row{
		{Layout: raid.Symmetric}, {Layout: raid.Symmetric, ReadAround: true},
		{Layout: raid.Static, ReadAround: true}, {Layout: raid.Adaptive, ReadAround: true},
	}}
	if f.ReadAround != nil { // The file has chosen for all.
		r.Rows = r.Rows[1:]
		for i := range r.Rows {
			r.Rows[i].ReadAround = *f.ReadAround
		}
	}
	files := make([]arrayfile.File, len(r.Rows))
	smallest := int64(math.MaxInt64)
	for i, row := range r.Rows {
		files[i] = *f
		files[i].Layout, files[i].ReadAround = row.Layout, new(row.ReadAround)
		plan, err := files[i].Plan()
		if err != nil {
			return nil, err
		}
		smallest = min(smallest, plan.Size())
	}
	if spec.Footprint.Bytes > smallest {
		return nil, usage.Errorf("--footprint is more than the smallest layout's %s", units.Size(smallest))
	}
	if r.FootprintBytes = spec.FootprintBytes(smallest); r.FootprintBytes == 0 {
		return nil, usage.Errorf("the footprint is less than one request; raise --footprint or lower --bs")
	}
	spec.Footprint = load.Footprint{Bytes: r.FootprintBytes}
	if spec.Job != "" {
		clones, _, err := spec.Clones(smallest)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(clones, (*load.Clone).Throttled); i >= 0 {
			r.Warnings = append(r.Warnings, fmt.Sprintf("job %q sets its own pace by a rate or a thinktime, which hides a layout's speedup; go by p99", clones[i].Name))
		}
	}
	for n := range o.Seeds * len(r.Rows) {
		i, seeded := n%len(r.Rows), spec
		seeded.Seed += uint64(n / len(r.Rows))
		run, err := simulate(ctx, &files[i], &seeded, o.Precondition)
		if err != nil {
			return nil, err
		}
		r.Rows[i].Runs = append(r.Rows[i].Runs, run)
		r.Warnings = append(r.Warnings, run.Warnings...)
		if o.Precondition != stack.Steady && run.Write.Bytes > 0 {
			r.Warnings = append(r.Warnings, unsteady)
		}
		o.Progress(float64(n+1) / float64(o.Seeds*len(r.Rows)))
	}
	for i := range r.Rows {
		r.Rows[i].sumUp(r.Rows[0].Runs)
	}
	slices.Sort(r.Warnings)
	r.Warnings = slices.Compact(r.Warnings)
	return r, nil
}

func simulate(ctx context.Context, f *arrayfile.File, spec *load.Spec, precondition string) (result.Run, error) {
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Array: f, Seed: &spec.Seed})
	if err != nil {
		return result.Run{}, err
	}
	defer s.Image.Abandon()
	if err := s.Precondition(ctx, precondition, func(float64) {}); err != nil {
		return result.Run{}, err
	}
	run, err := sim.OnStack(ctx, s, spec, sim.Options{})
	if err == nil && iops(run) == 0 {
		err = fmt.Errorf("no read or write succeeded on the %s layout, so there is nothing to compare", f.Layout)
	}
	return run, err
}

func iops(run result.Run) float64 { return run.Read.IOPS + run.Write.IOPS }

func (row *Row) sumUp(baseline []result.Run) {
	mean := func(of func(i int, run result.Run) float64) float64 {
		var sum float64
		for i, run := range row.Runs {
			sum += math.Log(of(i, run))
		}
		return math.Exp(sum / float64(len(row.Runs)))
	}
	var speedups []float64
	for i, run := range row.Runs {
		speedups = append(speedups, iops(run)/iops(baseline[i]))
	}
	row.LeastSpeedup, row.MostSpeedup = slices.Min(speedups), slices.Max(speedups)
	row.Speedup = mean(func(i int, _ result.Run) float64 { return speedups[i] })
	row.IOPS = mean(func(_ int, run result.Run) float64 { return iops(run) })
	row.ReadP99 = mean(func(_ int, run result.Run) float64 { return run.Read.Latency.P99 })
	row.WriteP99 = mean(func(_ int, run result.Run) float64 { return run.Write.Latency.P99 })
}

// WriteText prints r for people, with tabs between columns.
func (r *Result) WriteText(w io.Writer) {
	fmt.Fprintf(w, "The load spans %s in every layout.\n\n", units.Size(r.FootprintBytes))
	fmt.Fprintln(w, "layout\treads around\tIOPS\tspeedup\tread p99\twrite p99")
	micros := func(us float64) string {
		if us == 0 {
			return "-"
		}
		return units.Count(int64(math.Round(us))) + " µs"
	}
	for _, row := range r.Rows {
		around, speedup := "no", fmt.Sprintf("%.2f×", row.Speedup)
		if row.ReadAround {
			around = "yes"
		}
		if row.LeastSpeedup != row.MostSpeedup {
			speedup += fmt.Sprintf(" (%.2f to %.2f)", row.LeastSpeedup, row.MostSpeedup)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\n", row.Layout, around, units.Count(int64(math.Round(row.IOPS))), speedup,
			micros(row.ReadP99), micros(row.WriteP99))
	}
}
