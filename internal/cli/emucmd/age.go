package emucmd

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/sim/aging"
)

type ageFlags struct {
	drive     driveFlags
	plan      aging.Plan
	predictor string
	member    int
	stat      control.StatArgs
}

func ageCommand() *cobra.Command { return new(ageFlags).command() }

func (f *ageFlags) command() *cobra.Command {
	*f = ageFlags{plan: aging.Plan{Load: aging.DefaultLoad()}, predictor: "block"}
	cmd := &cobra.Command{
		Use:   "age [TARGET] --until GOAL",
		Short: "Wear a drive out, to any age, and leave its contents alone",
		Long: `Age an image, or a running drive through its control socket while its clients go
on. With no TARGET it ages a new drive and throws it away, which answers how long
a drive lasts under a load. Contents never change. The result is the drive's stat.

  --until cycles=N        the mean erase count, since the drive was new
  --until written=SIZE    that many more bytes from the host
  --until drive-writes=N  that many times the drive's size, more
  --until worn-out        until it refuses writes, which also ends any other run

The load is 4 KiB random writes, unless another is given. Its reads and trims are
left out, and a trace loops. What it writes is mapped afterwards.

--af 1 simulates every write. --af N simulates one Nth of the wear and predicts
the rest, once the drive is steady under the load. auto goes as fast as that
steadiness allows.`,
		Example: `  flashemu age drive.img --until cycles=200
  flashemu age /run/flashemu/drive0.ctl --until drive-writes=5 --trace rocksdb.log
  flashemu age --size 4GiB --precondition fill --dist hotcold:0.9/0.1 --until worn-out`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.Var(cmdline.Flag(&f.plan.Goal, "GOAL", aging.ParseGoal, aging.Goal.String), "until",
		"cycles=N, written=SIZE, drive-writes=N or worn-out")
	flags.Var(cmdline.Flag(&f.plan.Factor, "N|auto", aging.ParseFactor, func(n float64) string { return fmt.Sprint(n) }), "af",
		"acceleration factor: all wear over simulated wear (default auto)")
	flags.Var(cmdline.Choice(&f.predictor, "block", "grouped"), "predictor",
		"fit a line for each superblock of data, or for groups under a skew-normal distribution")
	flags.IntVar(&f.member, "member", 0, "age only this drive of an array, counted from 0")
	flags.BoolVar(&f.stat.EraseCounts, "erase-counts", false, "list each superblock's erase count")
	f.drive.add(cmd, stack.None)
	f.plan.AddLoadFlags(flags)
	cmd.SetFlagErrorFunc(explainAgeFlag)
	return cmd
}

// explainAgeFlag says why age lacks some of the LOAD flags.
func explainAgeFlag(_ *cobra.Command, err error) error {
	var unknown *pflag.NotExistError
	if errors.As(err, &unknown) && slices.Contains([]string{"iodepth", "ios", "warmup"}, unknown.GetSpecifiedName()) {
		return fmt.Errorf("--%s does not apply: aging has no clock, and --until says when it ends", unknown.GetSpecifiedName())
	}
	return err
}

func (f *ageFlags) run(cmd *cobra.Command, args []string) error {
	f.plan.Grouped, f.plan.Load.Seed = f.predictor == "grouped", f.drive.seed
	if len(args) == 0 {
		f.plan.Load.Seed = 0 // The new drive has the seed.
	}
	if err := f.plan.Validate(); err != nil {
		return err
	}
	var member *int
	if cmd.Flags().Changed("member") {
		member = &f.member
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	age := f.offline
	if len(args) > 0 && control.IsSocket(args[0]) {
		age = f.live
	}
	stat, outcome, err := age(ctx, cmd, args, member)
	if errors.Is(err, context.Canceled) && len(args) > 0 {
		return fmt.Errorf("interrupted; %s keeps the wear that it had reached", args[0])
	} else if errors.Is(err, context.Canceled) {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	log := cmdline.Log(cmd)
	for _, warning := range outcome.Warnings {
		log.Warn().Msg(warning)
	}
	if unmapped := stat.CapacityBytes - stat.MappedBytes; len(args) > 0 && member == nil && unmapped > stat.SizeBytes/10 {
		log.Info().Msgf("%s was never written, and reads there touch no flash; write it, or use --precondition fill", units.Size(unmapped))
	}
	return cmdline.Print(cmd, stat, stat.WriteText)
}

func (f *ageFlags) live(ctx context.Context, cmd *cobra.Command, args []string, member *int) (stat result.Stat, o aging.Outcome, err error) {
	const why = "does not apply to a running drive; give it to 'flashemu serve'"
	if err := refuseFlags(cmd, why, "profile", "size", "set", "array", "precondition"); err != nil {
		return stat, o, err
	}
	server, err := image.Dial(ctx, args[0])
	if err != nil {
		return stat, o, err
	}
	defer server.Close()
	progress := cmdline.NewProgress(cmd, "aging")
	defer progress.Close()
	if o, err = aging.Live(ctx, server, f.plan, member, progress.Set); err == nil {
		stat, err = control.Stat.Ask(ctx, server, f.stat)
	}
	return stat, o, err
}

func (f *ageFlags) offline(ctx context.Context, cmd *cobra.Command, args []string, member *int) (stat result.Stat, o aging.Outcome, err error) {
	s, err := f.drive.open(ctx, cmd, args, image.ReadWrite, image.TimingOnly)
	if err != nil {
		return stat, o, err
	}
	progress := cmdline.NewProgress(cmd, "aging")
	defer progress.Close()
	age := func() (err error) {
		o, err = aging.StackSaving(ctx, s, f.plan, member, progress.Set)
		return err
	}
	if len(s.Drives) > 1 {
		err = aging.WithTraceFile(ctx, &f.plan.Load, age)
	} else {
		err = age()
	}
	stat = s.Stat(f.stat.EraseCounts)
	if unsaved := s.Close(); unsaved != nil {
		err = unsaved
	}
	return stat, o, err
}
