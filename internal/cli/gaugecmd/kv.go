package gaugecmd

import (
	"fmt"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/memlatency"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/result/resultfile"
)

func kvCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "kv",
		Short: "Predict a key-value store's throughput on slower memory, or on flash alone",
		Long: `Predict an SSD-based key-value store's throughput when its indices and caches
move from DRAM to slower, cheaper memory.

This gives the throughput against the memory's latency, the latency that can be
borne, and the cost-performance ratio. The model and the defaults are those of
"Analysis and Evaluation of Using Microsecond-Latency Memory".

For a hash table that lives on flash, against DRAM size, GET:PUT mix and
locality, see 'flashgauge kv cuckoo'.`,
		Example: `  flashgauge kv --latency 5us
  flashgauge kv --measured drive.json --cores 16 --accesses 20 --max-loss 10%
  flashgauge kv cuckoo --gets 90`,
	}
	cmd.AddCommand(kvCuckooCommand())
	s, f := memlatency.Default(), cmd.Flags()
	f.Var(secondsFlag(&s.Latency), "latency", "the slower memory's latency")
	f.Var(secondsFlag(&s.Tier.DRAMLatency), "dram-latency", "DRAM's latency")
	f.Var(bandwidthFlag(&s.Tier.Bandwidth), "memory-bandwidth", "the slower memory's bandwidth")
	f.Var(rangeFlag(&s.Tier.Offload, 0, 1), "offload", "the share of accesses that go to the slower memory (ρ)")
	f.Var(rangeFlag(&s.Tier.Eviction, 0, 0.5), "eviction", "the share of prefetched lines that are evicted before use (ε)")
	f.Var(rangeFlag(&s.Core.Accesses, 0.01, 1e6), "accesses", "memory accesses for each I/O (M)")
	f.Var(secondsFlag(&s.Core.Compute), "compute", "the work between two accesses (T_mem)")
	f.Var(secondsFlag(&s.Core.PreIO), "pre-io", "the work to start an I/O")
	f.Var(secondsFlag(&s.Core.PostIO), "post-io", "the work to finish an I/O")
	f.Var(secondsFlag(&s.Core.Switch), "switch", "the time to switch threads")
	f.Var(wholeFlag(&s.Core.Prefetch), "prefetch-depth", "the depth of a core's prefetch queue (P)")
	f.Var(wholeFlag(&s.Core.Threads), "threads", "threads on a core, for eqs. 2, 3 and 5; the others assume enough (default: enough)")
	f.Var(wholeFlag(&s.Cores), "cores", "the number of cores")
	f.Var(amountFlag(&s.IOsPerOp), "ios-per-op", "I/Os for each operation (S)")
	f.Var(blockFlag(&s.IOSize), "bs", "the size of an I/O")
	f.Var(wholeFlag(&s.SSDs), "ssds", "the number of drives")
	f.Var(amountFlag(&s.SSDIOPS), "iops", "one drive's peak IOPS")
	f.Var(bandwidthFlag(&s.SSDBandwidth), "ssd-bandwidth", "one drive's bandwidth")
	measured := newMeasuredFlag(cmd, "the drive's limits")
	cmd.Args = measured.operands
	f.Var(rangeFlag(&s.MaxLoss, 0, 0.99), "max-loss", "the loss of throughput that can be borne")
	f.Var(rangeFlag(&s.DRAMShare, 0, 0.99), "dram-share", "the replaced DRAM's share of the server's price (c)")
	f.Var(rangeFlag(&s.BitCost, 0, 100), "bit-cost", "the slower memory's price for a GB, relative to DRAM's (b)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		switch given := firstGiven(cmd, "iops", "ssd-bandwidth"); {
		case measured.given():
			if s, err = withMeasuredSSD(cmd, s, measured); err != nil {
				return err
			}
		case f.Changed("iops") && f.Changed("ssd-bandwidth"):
			s.SSDSource = "given"
		case given != "":
			s.SSDSource = fmt.Sprintf("--%s given, the other from the paper's example", given)
		}
		r, err := memlatency.Compute(s)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, r, r.Write)
	}
	return cmd
}

func withMeasuredSSD(cmd *cobra.Command, s memlatency.System, measured *measuredFlag) (memlatency.System, error) {
	if err := refuseGiven(cmd, "to a measured drive", "iops", "ssd-bandwidth"); err != nil {
		return s, err
	}
	runs, err := measured.runs()
	if err != nil {
		return s, err
	}
	var filter resultfile.Filter
	if cmd.Flags().Changed("bs") {
		filter.BlockSize = s.IOSize
	}
	if s, err = s.WithRuns(runs, filter); err != nil {
		return s, measured.unfit(err)
	}
	return s, nil
}
