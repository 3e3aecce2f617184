package gaugecmd

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

// How long a run lasts unless the user says: alone, and as one of a sweep.
const (
	singleRuntime = 5 * time.Second
	sweepRuntime  = time.Second
)

// planFlags describe a measurement: its loads, their length, and whether it may
// write.
type planFlags struct {
	cmd  *cobra.Command
	plan measure.Plan
	opts target.Options
	seed int64
}

// planFlagNames lists the flags that planFlags adds to the LOAD flags.
var planFlagNames = []string{"runtime", "write", "control", "seed"}

// newPlanFlags registers the LOAD flags but those in omit, and planFlagNames.
func newPlanFlags(cmd *cobra.Command, omit ...string) *planFlags {
	p := &planFlags{cmd: cmd, plan: measure.Plan{Spec: load.Default()}, opts: target.Options{Wait: target.StartupWait}, seed: 1}
	f, spec := cmd.Flags(), &p.plan.Spec
	spec.AddFlags(f, omit...)
	allowList := func(name string, list func(*pflag.Flag)) {
		if !slices.Contains(omit, name) {
			list(f.Lookup(name))
		}
	}
	allowList("rw", func(f *pflag.Flag) { takeList(f, &spec.RW, &p.plan.Patterns) })
	allowList("bs", func(f *pflag.Flag) { takeList(f, &spec.BlockSize, &p.plan.Sizes) })
	allowList("iodepth", func(f *pflag.Flag) { takeList(f, &spec.Depth, &p.plan.Depths) })
	f.Var(runtimeFlag(&p.plan.Span.Runtime), "runtime", "wall time of each run (default 5s, or 1s in a sweep)")
	f.BoolVar(&p.opts.Write, "write", false, "allow a load that writes, which destroys the target's contents")
	f.StringVar(&p.opts.Control, "control", "", "the control `SOCKET` of the emulator behind the target, if it is not found")
	if !slices.Contains(omit, "seed") {
		f.Var(cmdline.Count(&p.seed), "seed", "seed of the load")
	}
	return p
}

// listValue lets a flag take a list, by setting it to each item in turn.
type listValue[T comparable] struct {
	pflag.Value
	item *T
	list *[]T
}

func takeList[T comparable](f *pflag.Flag, item *T, list *[]T) {
	f.Value = listValue[T]{f.Value, item, list}
	f.Usage += "; a list with commas makes a sweep"
}

func (v listValue[T]) Set(text string) error {
	*v.list = nil
	if strings.Count(text, ",") >= measure.MaxRuns {
		return usage.Errorf("the list is longer than the limit of %d", measure.MaxRuns)
	}
	for item := range strings.SplitSeq(text, ",") {
		if err := v.Value.Set(item); err != nil {
			return err
		}
		*v.list = append(*v.list, *v.item)
	}
	return nil
}

func orElse[T any](list []T, otherwise ...T) []T {
	if len(list) > 0 {
		return list
	}
	return otherwise
}

// seekPeak sweeps depth until IOPS is flat, unless the user gave depths.
func (p *planFlags) seekPeak() {
	p.plan.UntilFlat = len(p.plan.Depths) == 0
	p.plan.Depths = orElse(p.plan.Depths, measure.PeakDepths...)
}

// resolve fills in what the user left out, and refuses what is wrong for any target.
func (p *planFlags) resolve() error {
	plan, spec := &p.plan, &p.plan.Spec
	spec.Seed, spec.Stdin = uint64(p.seed), p.cmd.InOrStdin()
	plan.Patterns, plan.Sizes = orElse(plan.Patterns, spec.RW), orElse(plan.Sizes, spec.BlockSize)
	plan.Depths = orElse(plan.Depths, spec.Depth)
	switch {
	case p.cmd.Flags().Changed("runtime") && plan.Span.Runtime == 0:
		return usage.Errorf("--runtime is zero; give a time like 10s")
	case plan.Span.Runtime > 0 || spec.IOs > 0 || spec.Trace != "" || plan.Fill:
	case plan.Len() > 1:
		plan.Span = measure.Span{Runtime: sweepRuntime, Stretch: true}
	default:
		plan.Span = measure.Span{Runtime: singleRuntime, Stretch: true}
	}
	writes, err := plan.Validate()
	switch {
	case err != nil || !writes || p.opts.Write:
		return err
	case spec.Trace != "":
		return usage.Errorf("a trace may write, which destroys the target's contents; add --write to allow that")
	}
	return usage.Errorf("this load writes, which destroys the target's contents; add --write to allow that")
}

// withTarget calls use with the named target open.
func (p *planFlags) withTarget(name string, use func(context.Context, *target.Target) error) error {
	if resultfile.IsText(name) {
		return usage.Errorf("%s holds results, and is no drive to measure; give it to flashgauge breakeven or report", name)
	}
	ctx, stop := cmdline.Interruptible(p.cmd)
	defer stop()
	t, err := target.Open(ctx, name, p.opts)
	if err != nil {
		return err
	}
	err = use(ctx, t)
	if closing := t.Close(); err == nil {
		err = closing
	}
	return err
}

// run carries out the resolved plan. On an error it still gives the runs made so far.
func (p *planFlags) run(name string) (runs []result.Run, err error) {
	log := cmdline.Log(p.cmd)
	p.opts.Depth = p.plan.Depth()
	p.plan.Span.Pausing = func(wait time.Duration) {
		log.Warn().Msgf("the trace's next request is %s away; Ctrl-C ends the run with its figures so far, "+
			"and --trace-speed or --iodepth shortens the wait", units.Seconds(wait.Seconds()))
	}
	err = p.withTarget(name, func(ctx context.Context, t *target.Target) error {
		runs, err = p.plan.Run(ctx, t, func(run result.Run) {
			if p.plan.Len() > 1 {
				log.Info().Msgf("%s: %s IOPS", resultfile.Describe(run), units.ShortCount(resultfile.IOPS(run)))
			}
		})
		return err
	})
	return runs, err
}
