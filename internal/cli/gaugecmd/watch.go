package gaugecmd

import (
	"cmp"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/watch"
	"flashemu/internal/result/resultfile"
)

// minInterval keeps watching from becoming a load on an emulator's loop.
const minInterval = 10 * time.Millisecond

func watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch DEVICE|PATH|CONTROL",
		Short: "Follow a drive's IOPS, latency and break-even interval, adding no load",
		Long: `Follow a drive's IOPS, latency and break-even interval while other programs use it.

It reads the kernel's counters for a block device, or for the one that holds a
path, or an emulator's through its control socket, URI or image. It sends no
request.

A load's IOPS is not the drive's peak, so the interval is shown as an upper bound
unless --measured or --iops gives the peak. With --json each reading is a line.`,
		Example: `  flashgauge watch /dev/nvme0n1
  flashgauge watch /var/lib/rocksdb --measured sweep.json
  flashgauge watch /tmp/ssd.ctl --interval 5s --count 12 --json`,
	}
	source := (&sourceFlags{costs: newCostFlags(cmd).withPrices(), measured: newMeasuredFlag(cmd, "the drive's peak")}).withIOPS()
	mix := breakeven.PaperMix(4 * units.KiB)
	interval, runtime, count := time.Second, time.Duration(0), int64(0)
	f := cmd.Flags()
	f.Var(blockFlag(&mix.BlockSize), "bs", "the block size of the peak")
	f.Var(cmdline.Duration(&interval), "interval", "the time between readings")
	f.Var(wholeFlag(&count), "count", "stop after this many readings (default: at Ctrl-C)")
	f.Var(runtimeFlag(&runtime), "runtime", "stop after this long")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// A shell makes further arguments of --measured *.json.
		for source.measured.given() && len(args) > 1 && slices.ContainsFunc(args, resultfile.Is) {
			i := slices.IndexFunc(args, resultfile.Is)
			source.measured.paths = append(source.measured.paths, args[i])
			args = slices.Delete(args, i, i+1)
		}
		if len(args) != 1 {
			return usage.Errorf("name one drive to watch, not %d; see '%s --help'", len(args), cmd.CommandPath())
		}
		if interval < minInterval {
			return usage.Errorf("--interval %v is below the limit of %v", interval, minInterval)
		}
		if f.Changed("runtime") {
			if runtime < interval {
				return usage.Errorf("--runtime %v is shorter than the --interval of %v", runtime, interval)
			}
			count = min(int64(runtime/interval), cmp.Or(count, int64(runtime/interval)))
		}
		costs, err := watchCosts(source, mix)
		if err != nil {
			return err
		}
		ctx, stop := cmdline.Interruptible(cmd)
		defer stop()
		counters, err := watch.Open(ctx, args[0])
		if err != nil {
			return err
		}
		if counters.Warning != "" {
			log := cmdline.Log(cmd)
			log.Warn().Msg(counters.Warning)
		}
		if !cmdline.WantsJSON(cmd) {
			watch.WriteHeader(cmd.OutOrStdout(), counters, costs)
		}
		return watch.Follow(ctx, counters, costs, interval, count, func(r watch.Reading) error {
			return cmdline.Print(cmd, r, func(w io.Writer) { r.WriteLine(w, costs) })
		})
	}
	return cmd
}

func watchCosts(source *sourceFlags, mix breakeven.Mix) (costs watch.Costs, err error) {
	cmd := source.costs.cmd
	if costs.Inputs, err = source.costs.pricedInputs(mix); err != nil {
		return costs, err
	}
	if firstGiven(cmd, "measured", "iops") == "" {
		return costs, refuseGiven(cmd, "without --measured or --iops", "bs")
	}
	in, err := source.inputs(mix)
	if err != nil {
		return costs, err
	}
	peak, err := breakeven.Compute(in)
	log := cmdline.Log(cmd)
	for _, warning := range peak.Warnings {
		log.Warn().Msg("--measured: " + warning)
	}
	costs.Peak = &peak
	return costs, err
}
