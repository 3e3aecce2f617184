package emucmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
)

func layoutCommand() *cobra.Command {
	var path string
	carbon := arrayfile.DefaultCarbon
	cmd := &cobra.Command{
		Use:   "layout --array FILE",
		Short: "Plan an array's stripes",
		Long: `Show how an array lays its stripes over unequal drives, how much of them it uses
against conventional arrays, and the carbon cost of the flash that each leaves
idle. No drive is made. An array file looks like this:

  level = 5            # 5 or 6
  width = 3            # chunks in a stripe, parity included
  chunk = "64KiB"
  layout = "adaptive"  # symmetric (conventional), static or adaptive

  [[member]]
  profile = "nvme"
  size = "150GiB"
  count = 3            # so many like members

  [[member]]
  profile = "sata"
  size = "80GiB"
  set = ["wear.initial_cycles=1000"]`,
		Example: "  flashemu layout --array examples/arrays/raid5.toml",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			const most = 1e6
			if min(carbon.Embodied, carbon.Operational) < 0 || max(carbon.Embodied, carbon.Operational) > most {
				return usage.Errorf("--embodied and --operational are kilograms for a terabyte, from 0 to %.0f", most)
			}
			f, err := arrayfile.ReadForPlan(path)
			if err != nil {
				return err
			}
			report, err := f.Report(carbon)
			if err != nil {
				return err
			}
			return cmdline.Print(cmd, report, report.WriteText)
		},
	}
	cmd.Flags().StringVar(&path, "array", "", "TOML `FILE` that describes the array")
	cmd.Flags().Var(cmdline.Number(&carbon.Embodied), "embodied", "kg of CO₂ to make a TB of flash")
	cmd.Flags().Var(cmdline.Number(&carbon.Operational), "operational", "kg of CO₂ to run a TB of flash for a year")
	return cmd
}
