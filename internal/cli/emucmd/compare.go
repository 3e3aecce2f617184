package emucmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim/compare"
	"flashemu/internal/workload/load"
)

type compareFlags struct {
	array string
	load  load.Spec
	opts  compare.Options
}

func compareCommand() *cobra.Command {
	f := compareFlags{load: load.Default(), opts: compare.Options{Precondition: stack.Fill}}
	f.load.IOs = 100_000
	cmd := &cobra.Command{
		Use:   "compare --array FILE",
		Short: "Run one load under each layout of an array",
		Long: `Simulate the same requests on the same drives, laid out as symmetric, static and
adaptive, and show throughput and p99. The file's own layout is not used.

Adaptive placement learns from the load, so give it a --warmup. Where a skewed
load's hot blocks fall is luck, so take several --seeds. A trace needs --iodepth:
at its own pace it would have the same rate on every layout.`,
		Example: `  flashemu compare --array examples/arrays/raid5-small.toml --rw randrw --rwmixread 70 \
      --bs 64k --iodepth 32 --dist zipf:0.99 --warmup 40k --ios 20k --seeds 3`,
		Args: cobra.NoArgs,
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.array, "array", "", "TOML `FILE` that describes the array")
	flags.Var(cmdline.Choice(&f.opts.Precondition, stack.None, stack.Fill, stack.Steady), "precondition", "what is done to each drive first")
	flags.Uint64Var(&f.load.Seed, "seed", 1, "seed of the first run")
	flags.IntVar(&f.opts.Seeds, "seeds", 1, "runs of each layout, with one seed after another")
	f.load.AddSimFlags(flags)
	return cmd
}

func (f *compareFlags) run(cmd *cobra.Command, _ []string) error {
	const mostSeeds = 1000
	switch err := f.load.Validate(); {
	case err != nil:
		return err
	case f.opts.Seeds < 1 || f.opts.Seeds > mostSeeds:
		return usage.Errorf("--seeds %d is out of range; use 1 to %d", f.opts.Seeds, mostSeeds)
	case f.load.Trace == "-":
		return usage.Errorf("compare reads the trace once for each layout; give --trace a file")
	case f.load.Timed():
		return usage.Errorf("a trace at its own pace has the same rate on every layout; add --iodepth")
	}
	file, err := arrayfile.Read(f.array)
	if err != nil {
		return err
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	progress := cmdline.NewProgress(cmd, "simulating")
	f.opts.Progress = progress.Set
	result, err := compare.Run(ctx, file, f.load, f.opts)
	progress.Close()
	if err != nil {
		return err
	}
	log := cmdline.Log(cmd)
	for _, warning := range result.Warnings {
		log.Warn().Msg(warning)
	}
	return cmdline.Print(cmd, result, result.WriteText)
}
