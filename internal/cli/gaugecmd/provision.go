package gaugecmd

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/locality"
	"flashemu/internal/advice/provision"
	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/load"
)

func provisionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "provision",
		Short: "Find the least and the best DRAM size for a workload on flash",
		Long: `Find the least and the best DRAM size for a workload on flash.

DRAM caches the blocks that are touched more often than some threshold. T_B and
T_S are the least thresholds that the DRAM's and the SSDs' bandwidth can bear,
and T_C is the greatest that --dram holds. The machine is viable if T_C is at
least the other two; if it is not, this says what to upgrade.

Access intervals are log-normal, or come from --trace. The host is that of
"Five-Minute Rule 40 Years Later" until you describe yours. It has 4 drives from
first principles, or 1 with --iops or --measured, unless you give --ssds.`,
		Example: `  flashgauge provision --platform gpu --bs 512 --p99 13us --dram 128GB
  flashgauge provision --measured drive.json --data 2TB --throughput 8GB/s --dram 64GiB
  flashgauge provision --trace web.csv --iops 800k --speedup 100`,
	}
	costs := newCostFlags(cmd).withPrices().withHost().withLatency().withWear()
	source := newSourceFlags(costs).withIOPS()
	cmd.Args = source.measured.operands
	mix := breakeven.PaperMix(4 * units.KiB)
	addMixFlags(cmd, &mix)
	var host provision.Machine
	cmd.Flags().Var(bytesFlag(&host.DRAM), "dram", "the DRAM that the machine has for caching")
	addDRAMBandwidthFlag(cmd, &host.DRAMBandwidth)
	explainPaperHost(cmd, "4 from first principles, otherwise 1")
	accesses := newAccessFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if accesses.trace == "-" && slices.Contains(source.measured.paths, "-") {
			return usage.Errorf("--trace and --measured cannot both be standard input")
		}
		in, err := source.inputs(mix)
		if err != nil {
			return err
		}
		workload, err := accesses.workload(source, &in)
		if err != nil {
			return err
		}
		if in.Drive.Source == breakeven.FromDesign && !cmd.Flags().Changed("ssds") {
			in.Limits.SSDs = throughput.PaperSSDs
		}
		in.Limits.HostIOPS = cmp.Or(in.Limits.HostIOPS, in.Platform.HostIOPS)
		host.DRAMBandwidth = cmp.Or(host.DRAMBandwidth, in.Platform.HostBandwidth)
		r, err := provision.Compute(workload, host, in)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, r, r.Write)
	}
	return cmd
}

// accessFlags describe a workload's access intervals.
type accessFlags struct {
	cmd                     *cobra.Command
	data, throughput, sigma float64
	trace                   string
	reading                 load.Spec
	speedup                 float64
}

// paperBlocks is the size of the paper's data set, whatever the block size.
const paperBlocks = 1e9

func newAccessFlags(cmd *cobra.Command) *accessFlags {
	a := &accessFlags{cmd: cmd, throughput: 200e9, sigma: 1.2, speedup: 1}
	f := cmd.Flags()
	f.Var(bytesFlag(&a.data), "data", "log-normal: the size of the data (default: a billion blocks)")
	f.Var(bandwidthFlag(&a.throughput), "throughput", "log-normal: the bytes accessed in a second")
	f.Var(sigmaFlag(&a.sigma), "sigma", "log-normal: the spread of log intervals; 1.2 is strong locality, 0.4 weak")
	f.StringVar(&a.trace, "trace", "", "take the intervals from the block trace in `FILE`; - is standard input")
	a.reading.AddTraceReadFlags(f)
	f.Var(amountFlag(&a.speedup), "speedup", "divide the trace's times by this, to plan for a heavier load")
	return a
}

// workload gives the profile in blocks of in's size. A trace also sets in's mix,
// where that is a model's input and the user left it alone.
func (a *accessFlags) workload(source *sourceFlags, in *breakeven.Inputs) (provision.Workload, error) {
	block := float64(in.Mix.BlockSize)
	if !a.cmd.Flags().Changed("trace") {
		blocks := math.Ceil(cmp.Or(a.data/block, paperBlocks))
		return provision.Workload{
			Name:    fmt.Sprintf("log-normal with σ = %g", a.sigma),
			Profile: locality.LogNormal{Count: blocks, Rate: a.throughput / block, Sigma: a.sigma},
		}, refuseGiven(a.cmd, "without --trace", "trace-format", "trace-volume", "trace-time-unit", "speedup")
	}
	if err := refuseGiven(a.cmd, "to a trace, which gives its own intervals", "data", "throughput", "sigma"); err != nil {
		return provision.Workload{}, err
	}
	a.reading.Stdin = a.cmd.InOrStdin()
	seen, err := readIntervals(a.trace, a.reading.TraceOptions(), in.Mix.BlockSize, a.speedup)
	if err != nil {
		return provision.Workload{}, err
	}
	switch mix := in.Mix; {
	case in.Drive.Source != breakeven.FromMeasurement && !a.cmd.Flags().Changed("rwmixread"):
		mix.ReadShare = seen.ReadShare
		*in, err = source.inputs(mix)
	case math.Abs(mix.ReadShare-seen.ReadShare) > 0.1:
		in.Warnings = append(in.Warnings, fmt.Sprintf("the trace has %s reads, but the drive's IOPS are for %s",
			units.Percent(seen.ReadShare), units.Percent(mix.ReadShare)))
	}
	in.Warnings, in.Notes = slices.Concat(in.Warnings, seen.Warnings), slices.Concat(in.Notes, seen.Notes)
	name := fmt.Sprintf("%s, %s long with %s reads", a.trace, units.Seconds(seen.Seconds), units.Percent(seen.ReadShare))
	return provision.Workload{Name: name, Profile: seen.Profile, Observed: seen.Seconds}, err
}
