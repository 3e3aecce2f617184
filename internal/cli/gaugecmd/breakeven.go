package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
)

func breakevenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "breakeven [URI|DEVICE|FILE | RESULT...]",
		Short: "Say how long a block must stay idle before flash is cheaper than DRAM",
		Long: `Say how long a block must stay idle before flash is cheaper than DRAM.

Given a target, it first measures that with random reads, at doubling depths
until IOPS is flat. --rwmixread adds writes, and then needs --write. Given results
of measure, sim or fio, in files, folders or archives, it takes their peak.

Gray's classic rule counts the drive alone. The calibrated rule adds the host's
processor and DRAM bandwidth, and uses only the IOPS that the host and a latency
target allow. Without a target, IOPS come from first principles, --iops or
--measured. Prices are those of "Five-Minute Rule 40 Years Later" unless you
give your own.`,
		Example: `  flashgauge breakeven /dev/nvme0n1 --ssd-price 400 --dram-price 4
  flashgauge breakeven --platform gpu --nand slc --bs 512
  flashgauge breakeven --bs 512 --ssds 4 --host-iops 100M --p99 13us
  flashgauge breakeven --iops 1.5M --ssd-price 400 --dram-price 4
  flashgauge breakeven fio.json
  flashgauge breakeven results/ --ssd-price '$1,200' --dram-price 4 --rwmixread 70 --endurance 600TBW`,
	}
	costs := newCostFlags(cmd).withPrices().withHost().withLatency().withWear()
	source := newSourceFlags(costs).withIOPS()
	mix := breakeven.PaperMix(4 * units.KiB)
	addMixFlags(cmd, &mix)
	peak := newPeakFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in, err := peak.inputs(args, source, mix)
		if err != nil {
			return err
		}
		return printBreakeven(cmd, in)
	}
	return cmd
}

// addMixFlags registers --bs and --rwmixread for a command that runs no load.
func addMixFlags(cmd *cobra.Command, mix *breakeven.Mix) {
	cmd.Flags().Var(blockFlag(&mix.BlockSize), "bs", "the block size")
	cmd.Flags().Var(percentFlag(&mix.ReadShare), "rwmixread", "the percentage of requests that are reads")
}

func printBreakeven(cmd *cobra.Command, in breakeven.Inputs) error {
	if in.Limits.SSDs > 1 && in.Limits.HostIOPS == 0 {
		in.Notes = append(in.Notes, "The number of drives matters only under --host-iops, which they share.")
	}
	r, err := breakeven.Compute(in)
	if err != nil {
		return err
	}
	return cmdline.Print(cmd, r, r.Write)
}
