package gaugecmd

import (
	"cmp"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/gauge/failslow/stepwise"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/sim/aging"
)

// stepIOs is the length of the load after each step, as in flashemu sim.
const stepIOs = 100_000

// stepFlags describe the drive that failslow --profile ages.
type stepFlags struct {
	*planFlags
	costs *costFlags
	study stepwise.Study
}

var stepFlagNames = []string{"size", "set", "until", "steps", "platform", "nand", "dram-price", "ssd-price", "core-price", "core-iops"}

func newStepFlags(p *planFlags) *stepFlags {
	s := &stepFlags{p, newCostFlags(p.cmd).withPrices(), stepwise.Study{Until: aging.Goal{Kind: aging.WornOut}, Steps: 10}}
	f, drive := p.cmd.Flags(), &s.study.Drive.Drive
	f.StringVar(&drive.Profile, "profile", "", "age a new emulated drive in steps: a built-in drive or a TOML file (`NAME|FILE`)")
	f.Var(cmdline.Aligned(&drive.Size), "size", "profile: the drive's size; a smaller one ages sooner")
	f.StringArrayVar(&drive.Set, "set", nil, "profile: change one setting, as `key=value`; may be repeated")
	f.Var(cmdline.Flag(&s.study.Until, "GOAL", aging.ParseGoal, aging.Goal.String), "until", "profile: cycles=N, written=SIZE, drive-writes=N or worn-out")
	f.Var(wholeFlag(&s.study.Steps), "steps", "profile: the number of steps")
	return s
}

func (s *stepFlags) run(cmd *cobra.Command, args []string, rules failslow.Rules) error {
	plan, study := &s.plan, &s.study
	switch {
	case len(args) > 0:
		return usage.Errorf("--profile makes a drive of its own; leave out %s, or --profile", args[0])
	case study.Drive.Drive.Profile == "":
		return usage.Errorf("--profile is empty; 'flashemu profiles' lists the built-in drives")
	case cmd.Flags().Changed("size") && study.Drive.Drive.Size == 0:
		return usage.Errorf("--size 0 is no drive; use a size like 1GiB")
	case study.Steps > stepwise.MaxSteps:
		return usage.Errorf("--steps %d is more than the limit of %d", study.Steps, stepwise.MaxSteps)
	case study.Until.Kind != aging.WornOut && study.Until.Amount == 0:
		return usage.Errorf("--until %v ages nothing; give more than 0", study.Until)
	case slices.Max([]int{len(plan.Patterns), len(plan.Sizes), len(plan.Depths)}) > 1:
		return usage.Errorf("--profile takes one --rw, one --bs and one --iodepth")
	}
	study.Rules, study.Load = rules, plan.Spec
	study.Load.Depth, study.Load.Seed = orElse(plan.Depths, failslowDepth)[0], uint64(s.seed)
	if !cmd.Flags().Changed("ios") {
		study.Load.IOs = stepIOs
	}
	_, err := s.costs.pricedInputs(breakeven.Mix{})
	if err = cmp.Or(refuseGiven(cmd, "with --profile", "baseline", "runtime", "write", "control", "confidence"), err, study.Load.Validate()); err != nil {
		return err
	}
	study.BreakEven = func(run result.Run) (float64, error) {
		in, err := s.costs.measured([]result.Run{run}, resultfile.Filter{})
		if err != nil {
			return 0, err
		}
		r, err := breakeven.Compute(in)
		return r.Seconds, err
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	progress := cmdline.NewProgress(cmd, "aging")
	r, err := study.Run(ctx, progress.Set)
	progress.Close()
	if err != nil {
		return err
	}
	return printFailslow(cmd, r)
}
