package emucmd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"flashemu/device"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/serve/attach"
	"flashemu/internal/serve/crashtest"
)

// crashtestSize is that of a new drive, as mkfs and fsck take longer on a larger one.
const crashtestSize = units.GiB

type crashtestFlags struct {
	drive  driveFlags
	opts   crashtest.Options
	states int64
	marks  string
}

func crashtestCommand() *cobra.Command {
	f := crashtestFlags{states: 100, opts: crashtest.Options{Timeout: 2 * time.Minute}}
	cmd := &cobra.Command{
		Use:   "crashtest [IMAGE] --run COMMAND --check COMMAND",
		Short: "Check that a program survives power cuts",
		Long: `Run --setup, and then --run once while its writes are recorded. Then run --check on
each of many states that a power cut could have left. The first that fails is shrunk
to few lost writes and kept as an image, and the exit status is 1.

The commands go to 'sh -c', and reach the drive through $FLASHEMU_URI. With --fs,
which needs root, they also get a file system at $FLASHEMU_MOUNT on $FLASHEMU_DEVICE.
Each line that --run prints is a mark. --check reads on standard input the marks from
before the cut, so that it can demand what had been acknowledged.

A new drive has 1 GiB unless you give --size. An IMAGE is left as it is.`,
		Example: `  sudo flashemu crashtest --fs ext4 \
      --run 'cd $FLASHEMU_MOUNT && echo hello >note && sync note . && echo saved' \
      --check '! grep -q saved || grep -q hello $FLASHEMU_MOUNT/note'`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	f.drive.add(cmd, stack.None)
	flags, o := cmd.Flags(), &f.opts
	flags.StringVar(&o.Setup, "setup", "", "`COMMAND` that comes first; no power cut takes what it writes")
	flags.StringVar(&o.Run, "run", "", "`COMMAND` during which the power may go")
	flags.StringVar(&o.Check, "check", "", "`COMMAND` that exits with 0 if a state is sound")
	flags.Var(cmdline.Choice(&o.FS, crashtest.FileSystems()...), "fs", "make and mount this file system, or use the one that IMAGE holds")
	flags.StringVar(&o.MountOptions, "mount-options", "", "`OPTIONS` for mount -o, like nobarrier")
	flags.BoolVar(&o.Fsck, "fsck", false, "also run the file system's own checker on each state, after --check")
	flags.Var(cmdline.Size(&o.Sector), "block-size", "logical block, which no cut tears: 512 or 4KiB (default: 4KiB with --fs, and else 512)")
	flags.Var(cmdline.Count(&f.states), "states", "most states to check")
	flags.BoolVar(&o.KeepGoing, "keep-going", false, "check all states, even after one has failed")
	flags.Var(cmdline.Duration(&o.Timeout), "timeout", "time limit of each command")
	flags.StringVar(&o.Keep, "keep", ".", "`FOLDER` in which to keep a failing state")
	flags.StringVar(&f.marks, "marks", "", "in place of --run, check IMAGE once as it stands, with the marks in `FILE`")
	return cmd
}

func (f *crashtestFlags) validate(cmd *cobra.Command, args []string) (err error) {
	o := &f.opts
	if !cmd.Flags().Changed("block-size") {
		if o.Sector = device.SectorSize; o.FS != "" {
			o.Sector = 4 * units.KiB
		}
	}
	switch {
	case strings.TrimSpace(o.Check) == "":
		return usage.Errorf("--check is missing; give a command that exits with 0 if the drive's contents are sound")
	case f.marks == "" && strings.TrimSpace(o.Run) == "":
		return usage.Errorf("--run is missing; give the command during which the power may go")
	case f.marks != "" && len(args) == 0:
		return usage.Errorf("--marks checks an image as it stands; name the IMAGE")
	case f.states < 2 || f.states > crashtest.MaxStates:
		return usage.Errorf("--states %d is out of range; use 2 to %d, as the first has no power cut", f.states, crashtest.MaxStates)
	case o.Timeout <= 0:
		return usage.Errorf("--timeout 0 leaves a command no time; use one like 30s")
	case o.Sector != device.SectorSize && o.Sector != 4*units.KiB:
		return usage.Errorf("--block-size %d is not supported; use 512 or 4KiB", o.Sector)
	case o.FS == "":
		err = refuseFlags(cmd, "needs --fs", "mount-options", "fsck")
	}
	if err == nil && f.marks != "" {
		err = f.readMarks(cmd)
	}
	o.States, o.Reuse = int(f.states), len(args) > 0
	o.Attach = attach.Options{Method: attach.Auto, BlockSize: o.Sector, Images: args, GuardArgs: guardArgs, Log: o.Log.Level(zerolog.WarnLevel)}
	return cmp.Or(err, o.CheckHost())
}

func (f *crashtestFlags) readMarks(cmd *cobra.Command) error {
	if err := refuseFlags(cmd, "does not apply with --marks", "run", "setup", "states", "seed", "keep", "keep-going"); err != nil {
		return err
	}
	file, err := os.Open(f.marks)
	if err != nil {
		return usage.Wrap(err)
	}
	defer file.Close()
	if f.opts.Marks, err = io.ReadAll(io.LimitReader(file, crashtest.MaxMarks+1)); len(f.opts.Marks) > crashtest.MaxMarks {
		return usage.Errorf("%s is past the limit of %s of marks", f.marks, units.Size(crashtest.MaxMarks))
	}
	return usage.Wrap(err)
}

func (f *crashtestFlags) run(cmd *cobra.Command, args []string) error {
	o := &f.opts
	o.Log = cmdline.Log(cmd)
	if err := f.validate(cmd, args); err != nil {
		return err
	}
	// No further signal ends the process, as that would leave a mount and a device.
	ctx, stop := signal.NotifyContext(cmd.Context(), append(slices.Clone(cmdline.StopSignals), syscall.SIGHUP, syscall.SIGPIPE)...)
	defer stop()
	if drive := &f.drive.plan.Drive; !cmd.Flags().Changed("size") && !drive.SetsSize() {
		drive.Size = crashtestSize
	}
	s, err := f.drive.open(ctx, cmd, args, image.Extract, image.Scratch)
	if err != nil {
		return err
	}
	defer s.Image.Abandon()
	runtime.GOMAXPROCS(max(4, runtime.GOMAXPROCS(0))) // The loop holds one processor.
	if o.Seed = s.Seed(); cmd.Flags().Changed("seed") {
		o.Seed = f.drive.seed
	}
	var progress *cmdline.Progress
	o.Progress = func(done float64) {
		if progress == nil {
			progress = cmdline.NewProgress(cmd, "checking states")
		}
		progress.Set(done)
	}
	o.Repeat = func(image, marks string) string { return repeatCommand(cmd, image, marks) }
	report, err := crashtest.Run(ctx, s, *o)
	if progress != nil {
		progress.Close()
	}
	if ctx.Err() != nil {
		err = errors.Join(errors.New("interrupted"), err)
	}
	if report.States == 0 {
		return err
	}
	for _, warning := range report.Warnings {
		o.Log.Warn().Msg(warning)
	}
	if n := len(report.Failures); n > 0 {
		err = errors.Join(fmt.Errorf("%d of %d states failed", n, report.States), err)
	}
	return errors.Join(cmdline.Print(cmd, report, func(w io.Writer) { report.WriteText(w, o.Run != "") }), err)
}

// repeatCommand gives the command that checks a kept state as this one did.
func repeatCommand(cmd *cobra.Command, image, marks string) string {
	words := []string{"flashemu", "crashtest", cmdline.Quote(image), "--marks", cmdline.Quote(marks)}
	for _, name := range []string{"fs", "mount-options", "fsck", "block-size", "timeout", "check"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed {
			words = append(words, "--"+name+"="+cmdline.Quote(flag.Value.String()))
		}
	}
	// A tab would not survive being printed in a table, or pasted.
	return strings.ReplaceAll(strings.Join(words, " "), "\t", `'"$(printf '\t')"'`)
}
