package emucmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/cli"
	"flashemu/internal/image"
	"flashemu/internal/load"
	"flashemu/internal/stack"
)

type simFlags struct {
	drive driveFlags
	load  load.Spec
	fault simFault
}

func simCommand() *cobra.Command {
	f := simFlags{load: load.Default()}
	f.load.IOs = 100_000
	cmd := &cobra.Command{
		Use:   "sim [IMAGE]",
		Short: "Run a load on a drive in virtual time",
		Long: `Run a synthetic load or a trace on the same model that 'serve' uses, with no
transport and no waiting. The same seed gives the same result.

A new drive is filled first, so that reads touch flash. For write performance in
the long run, use --precondition steady. An image is taken as it stands, and is
left unchanged.`,
		Example: `  flashemu sim --rw randread --iodepth 32
  flashemu sim --size 4GiB --precondition steady --rw randrw --rwmixread 70 --iodepth 16
  flashemu sim drive.img --trace rocksdb.log`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	f.drive.add(cmd, stack.Fill)
	f.load.AddFlags(cmd.Flags())
	f.fault.add(cmd)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.load.Validate(); err != nil {
		return err
	}
	ctx, stop := cli.Interruptible(cmd)
	defer stop()
	s, err := f.drive.open(ctx, cmd, args, image.ReadOnly, image.TimingOnly)
	if err != nil {
		return err
	}
	defer s.Image.Abandon()
	if f.load.Seed = s.Seed(); cmd.Flags().Changed("seed") {
		f.load.Seed = f.drive.seed
	}
	if err := f.fault.arm(cmd, s, f.load.Warmup); err != nil {
		return err
	}
	progress := cli.NewProgress(cmd, "simulating")
	run, err := s.Simulate(ctx, &f.load, func(done int64) {
		if limit := f.load.Limit(); limit > 0 {
			progress.Set(float64(done) / float64(limit+f.load.Warmup))
		}
	})
	progress.Close()
	if err != nil {
		return err
	}
	log := cli.Log(cmd)
	for _, warning := range run.Warnings {
		log.Warn().Msg(warning)
	}
	return cli.Print(cmd, run, func(w io.Writer) {
		run.WriteText(w)
		fmt.Fprintln(w)
		run.Drive.WriteFlashText(w)
		run.Drive.WriteArrayText(w)
	})
}
