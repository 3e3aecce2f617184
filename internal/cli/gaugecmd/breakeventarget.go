package gaugecmd

import (
	"cmp"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

// peakFlags are what breakeven needs to measure a target itself.
type peakFlags struct{ *planFlags }

func newPeakFlags(cmd *cobra.Command) peakFlags {
	p := newPlanFlags(cmd, "rw", "bs", "rwmixread", "dist", "ios", "warmup", "trace", "trace-format", "trace-volume", "seed")
	depth := cmd.Flags().Lookup("iodepth")
	depth.Usage, depth.DefValue = "the depths to measure a target at, with commas (default: doubling until IOPS is flat)", ""
	cmd.Flags().Lookup("runtime").Usage = "wall time at each depth (default 1s)"
	return peakFlags{p}
}

// inputs measures the target in args, or else leaves the drive to source. The
// load only reads, unless the user gave --rwmixread.
func (p peakFlags) inputs(args []string, source *sourceFlags, mix breakeven.Mix) (in breakeven.Inputs, err error) {
	if len(args) == 0 {
		if err := refuseGiven(p.cmd, "without a target to measure", append([]string{"iodepth", "footprint"}, planFlagNames...)...); err != nil {
			return in, err
		}
		return source.inputs(mix)
	}
	p.plan.Spec.BlockSize = mix.BlockSize
	if p.cmd.Flags().Changed("rwmixread") && mix.ReadShare < 1 {
		p.plan.Spec.RW, p.plan.Spec.ReadMix = load.RandRW, 100*mix.ReadShare
	}
	p.seekPeak()
	_, err = source.costs.pricedInputs(mix)
	if source.costs.endurance == 0 {
		err = cmp.Or(err, refuseGiven(p.cmd, "to a measured drive, except for the cost of wear", "write-amp"))
	}
	if err = cmp.Or(err, refuseGiven(p.cmd, "with a target to measure", "measured"), source.refuseDesign(), p.resolve()); err != nil {
		return in, err
	}
	runs, err := p.run(args[0])
	if err != nil {
		return in, err
	}
	return source.costs.measured(runs, resultfile.Filter{})
}
