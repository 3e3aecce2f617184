package emucmd

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
	"flashemu/internal/workload/trace"
)

type simFlags struct {
	drive driveFlags
	load  load.Spec
	fault simFault

	latencyLog string
}

func simCommand() *cobra.Command { return new(simFlags).command() }

func (f *simFlags) command() *cobra.Command {
	*f = simFlags{load: load.Default()}
	f.load.IOs, f.load.AllowWords = 100_000, true
	cmd := &cobra.Command{
		Use:   "sim [IMAGE]",
		Short: "Run a load on a drive in virtual time",
		Long: `Run a synthetic load, a fio job file or a trace on the same model that 'serve' uses,
with no transport and no waiting. The same seed gives the same result.

A new drive is filled first, so that reads touch flash. For write performance in
the long run, use --precondition steady. An image is taken as it stands, and is
left unchanged.

With --set memory.cache_size, --bs may be as low as 8 bytes, and the load also runs
on all-DRAM memory and on a system that pages to the same drive.`,
		Example: `  flashemu sim --rw randread --iodepth 32
  flashemu sim --size 4GiB --precondition steady --rw randrw --rwmixread 70 --iodepth 16
  flashemu sim --size 1GiB --set memory.cache_size=64MiB --bs 64 --dist zipf:1.1 --warmup 1M
  flashemu sim --job examples/jobs/readers-writer.fio --latency-log lat.log
  flashemu sim --size 1GiB --runtime 10s --scenario examples/faults/hiccup.faults
  flashemu sim drive.img --trace rocksdb.log`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	f.drive.add(cmd, stack.Fill)
	f.load.AddSimFlags(cmd.Flags())
	cmd.Flags().StringVar(&f.latencyLog, "latency-log", "", "write each counted request to `FILE`, in the format of fio's write_lat_log")
	f.fault.add(cmd)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.load.Validate(); err != nil {
		return err
	}
	if cmd.Flags().Changed("latency-log") {
		if err := trace.CheckLatencyLog(f.latencyLog); err != nil {
			return err
		}
	}
	faults, err := f.fault.parse(cmd)
	if err != nil {
		return err
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	s, err := f.drive.open(ctx, cmd, args, image.ReadOnly, image.TimingOnly)
	if err != nil {
		return err
	}
	defer s.Image.Abandon()
	if f.load.Seed = s.Seed(); cmd.Flags().Changed("seed") {
		f.load.Seed = f.drive.seed
	}
	cycles := s.Stat(false).EraseCount.Mean
	run, err := f.simulate(ctx, cmd, args, s, faults)
	if err != nil {
		return err
	}
	if warning := sim.WearWarning(s, cycles); warning != "" {
		run.Warnings = append(run.Warnings, warning)
	}
	warnOf(cmd, run.Warnings)
	err = cmdline.Print(cmd, run, func(w io.Writer) {
		run.WriteText(w)
		fmt.Fprintln(w)
		run.Drive.WriteFlashText(w)
		run.Drive.WriteArrayText(w)
		run.Memory.WriteText(w)
	})
	if err == nil && run.Errors > 0 && run.Read.IOs+run.Write.IOs == 0 && run.Trim == nil { // A flush succeeds on any drive.
		return errors.New("every request failed, so there are no figures")
	}
	return err
}
