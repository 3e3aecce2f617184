package gaugecmd

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/result/resultfile"
	"flashemu/internal/workload/load"
)

// peakFlags are what breakeven needs to measure a target itself.
type peakFlags struct{ *planFlags }

func newPeakFlags(cmd *cobra.Command) peakFlags {
	p := newPlanFlags(cmd, "rw", "bs", "rwmixread", "dist", "ios", "warmup", "trace", "seed")
	depth := cmd.Flags().Lookup("iodepth")
	depth.Usage, depth.DefValue = "the depths to measure a target at, with commas (default: doubling until IOPS is flat)", ""
	cmd.Flags().Lookup("runtime").Usage = "wall time at each depth (default 1s)"
	return peakFlags{p}
}

// inputs measures the target in args, or else leaves the drive to source. The
// load only reads, unless the user gave --rwmixread.
func (p peakFlags) inputs(args []string, source *sourceFlags, mix breakeven.Mix) (in breakeven.Inputs, err error) {
	if args, err = source.measured.takeResults(args); err != nil {
		return in, err
	}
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
	err = cmp.Or(err, source.costs.refuseWriteAmp("to a measured drive"))
	if err = cmp.Or(err, source.refuseDesign(), p.resolve()); err != nil {
		return in, err
	}
	runs, err := p.run(args[0])
	if err != nil {
		return in, err
	}
	return source.costs.measured(runs, resultfile.Filter{})
}

// smallestDrive is the size below which a file is more likely a mistake than a target.
const smallestDrive = 64 << 10

// takeResults takes the arguments that are results as if they followed --measured, and
// gives the target that is left, if any.
func (m *measuredFlag) takeResults(args []string) (targets []string, err error) {
	for _, arg := range args {
		info, err := os.Stat(arg)
		small := err == nil && info.Mode().IsRegular() && info.Size() < smallestDrive
		if arg == "-" || small || resultfile.Is(arg) || err == nil && info.IsDir() && !image.Is(arg) {
			m.paths = append(m.paths, arg)
		} else {
			targets = append(targets, arg)
		}
	}
	switch {
	case len(targets) > 0 && m.given():
		return nil, usage.Errorf("%s is not a file of results, as %s is; give results, or one target to measure", targets[0], m.paths[0])
	case len(targets) > 1:
		return nil, usage.Errorf("%s and %s are not files of results; give results, or one target to measure", targets[0], targets[1])
	}
	return targets, nil
}
