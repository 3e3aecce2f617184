package gaugecmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/cuckoo"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

func measureCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "measure URI|DEVICE|FILE",
		Short: "Run a load on a drive and report its IOPS and latency",
		Long: `Run a load on an NBD export, a vhost-user-blk back end, a block device or a file, and
report its IOPS and latency, what limited them, and the break-even interval that follows.

It only reads unless given --write, and never writes to a device that is mounted
or otherwise in use. Devices and files get direct, asynchronous I/O. The figures
of an emulator under --slowdown are scaled back to the drive's own clock.`,
		Example: `  flashgauge measure 'nbd+unix:///?socket=/tmp/ssd.sock' --iodepth 32
  flashgauge measure vhost-user:/tmp/ssd-vhost.sock --iodepth 1,32,256
  flashgauge measure /dev/nvme0n1 --bs 4k,64k --iodepth 1,8,64 --json > sweep.json
  flashgauge measure test.img --write --rw randrw --rwmixread 70 --runtime 30s
  flashgauge measure /dev/nbd0 --write --sweep fit --json | flashgauge fit -
  flashgauge measure /dev/nbd0 --write --cuckoo --load-factor 0.9`,
		Args: cobra.ExactArgs(1),
	}
	p := newPlanFlags(cmd)
	var sweep string
	cmd.Flags().Var(cmdline.Choice(&sweep, "depth", "fit"), "sweep", "double the depth until IOPS is flat, or run the sizes and depths that fit needs")
	cmd.Flags().BoolVar(&p.plan.Fill, "fill", false, "write the whole footprint once, so that later reads touch flash")
	table := newCuckooFlags(p)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if table.wanted {
			run, err := table.run(args[0])
			return printRuns(cmd, run, false, err)
		}
		err := cmp.Or(refuseGiven(cmd, "without --cuckoo", cuckooFlagNames...), p.preset(sweep))
		if err = cmp.Or(err, p.resolve()); err != nil {
			return err
		}
		runs, err := p.run(args[0])
		return printRuns(cmd, runs, p.plan.Len() > 1, err)
	}
	return cmd
}

// preset gives --fill and --sweep their loads.
func (p *planFlags) preset(sweep string) error {
	plan := &p.plan
	switch {
	case plan.Fill:
		plan.Patterns, plan.Sizes, plan.Depths = []string{load.Write}, orElse(plan.Sizes, fillSize), orElse(plan.Depths, fillDepth)
		return refuseGiven(p.cmd, "with --fill", "rw", "ios", "runtime", "warmup", "trace", "sweep")
	case sweep == "depth":
		p.seekPeak()
		return refuseGiven(p.cmd, "with --sweep depth", "iodepth", "trace")
	case sweep == "fit":
		plan.Patterns = []string{load.RandRead}
		if p.opts.Write {
			plan.Patterns = append(plan.Patterns, load.RandWrite)
		}
		plan.Sizes, plan.Depths = orElse(plan.Sizes, measure.FitSizes...), orElse(plan.Depths, measure.FitDepths...)
		return refuseGiven(p.cmd, "with --sweep fit", "rw", "dist", "trace")
	}
	return nil
}

const (
	fillSize  int64 = 1 << 20
	fillDepth       = 8
)

// printRuns prints what was measured, even if err cut that short.
func printRuns(cmd *cobra.Command, runs []result.Run, sweep bool, err error) error {
	if len(runs) == 0 {
		return err
	}
	log := cmdline.Log(cmd)
	for _, warning := range measure.Warnings(runs) {
		log.Warn().Msg(warning)
	}
	var v any = runs[0]
	if sweep {
		v = result.NewSweep(runs)
	}
	printing := cmdline.Print(cmd, v, func(w io.Writer) {
		if sweep {
			measure.WriteSweep(w, runs)
		} else {
			measure.WriteRun(w, runs[0])
		}
		writeBreakevenLine(w, runs)
	})
	if i := slices.IndexFunc(runs, func(r result.Run) bool { return r.Errors > 0 }); i >= 0 && err == nil {
		err = fmt.Errorf("%d requests to %s failed", runs[i].Errors, runs[i].Target)
	}
	return cmp.Or(err, printing)
}

// writeBreakevenLine prints the break-even interval. It skips sequential, trace and
// cuckoo loads, which do not show the drive's random IOPS.
func writeBreakevenLine(w io.Writer, runs []result.Run) {
	peak, err := resultfile.FindPeak(runs, resultfile.Filter{})
	if err != nil || resultfile.Sequential(peak.Run) || peak.Run.Load.Trace != "" || peak.Run.Cuckoo != nil {
		return
	}
	paper := breakeven.Paper(breakeven.CPU(), breakeven.PaperDesign("slc"), 0)
	if r, err := breakeven.Compute(paper.WithPeak(peak)); err == nil {
		fmt.Fprintf(w, "%s\n`flashgauge breakeven TARGET` finds the peak, and takes your prices in place of those of Zhang et al.\n", r.Line())
	}
}

// cuckooFlags describe the load of --cuckoo.
type cuckooFlags struct {
	*planFlags
	wanted bool
	load   measure.Cuckoo
}

var cuckooFlagNames = []string{"item-size", "load-factor", "inserts", "log-size", "placement"}

// newCuckooFlags takes its defaults from the study of Zhang et al., section VII-A.
func newCuckooFlags(p *planFlags) *cuckooFlags {
	c := &cuckooFlags{planFlags: p, load: measure.Cuckoo{ItemSize: 64, LoadFactor: 0.7, Inserts: 0.2, Placement: measure.PlaceEmptier}}
	f := p.cmd.Flags()
	f.BoolVar(&c.wanted, "cuckoo", false, "run a blocked cuckoo table as the load: --bs is a bucket, --rwmixread the GETs, --ios the operations")
	f.Var(blockFlag(&c.load.ItemSize), "item-size", "cuckoo: a key and its value")
	f.Var(rangeFlag(&c.load.LoadFactor, 0.01, cuckoo.MaxLoad), "load-factor", "cuckoo: how full to make the table first")
	f.Var(percentFlag(&c.load.Inserts), "inserts", "cuckoo: the share of PUTs that bring a new key")
	f.Var(blockFlag(&c.load.LogSize), "log-size", "cuckoo: the length of log that starts a commit (default: 1/32 of the footprint, up to 4MiB)")
	f.Var(cmdline.Choice(&c.load.Placement, measure.PlaceEmptier, measure.PlaceFirst), "placement", "cuckoo: which of its two buckets a new key goes to")
	return c
}

func (c *cuckooFlags) run(name string) (runs []result.Run, err error) {
	plan, spec := &c.plan, &c.plan.Spec
	if err := refuseGiven(c.cmd, "with --cuckoo", "rw", "trace", "sweep", "fill"); err != nil {
		return nil, err
	}
	if len(plan.Sizes) > 1 || len(plan.Depths) > 1 {
		return nil, usage.Errorf("--cuckoo takes one --bs and one --iodepth")
	}
	if !c.opts.Write {
		return nil, usage.Errorf("--cuckoo writes a table, which destroys the target's contents; add --write to allow that")
	}
	if !spec.Given("rwmixread") {
		spec.ReadMix = 90
	}
	spec.RW, spec.Depth = load.RandRW, orElse(plan.Depths, 32)[0]
	if err := c.resolve(); err != nil {
		return nil, err
	}
	log := cmdline.Log(c.cmd)
	c.opts.Depth = max(spec.Depth, measure.FillDepth) + 1 // One more for the log.
	err = c.withTarget(name, func(ctx context.Context, t *target.Target) error {
		if !spec.Given("bs") {
			spec.BlockSize = t.Align
		}
		c.load.Spec, c.load.Span = *spec, plan.Span
		run, err := c.load.Run(ctx, t, func(step string) { log.Info().Msg(step) })
		if run.Cuckoo != nil {
			runs = append(runs, run)
		}
		return err
	})
	return runs, err
}
