package emucmd

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
)

// driveFlags are the DRIVE flags, which describe a new drive.
type driveFlags struct {
	plan         stack.Plan
	seed         uint64
	precondition string
	array        string
}

func (f *driveFlags) add(cmd *cobra.Command, precondition string) {
	flags := cmd.Flags()
	f.precondition = precondition
	flags.StringVar(&f.plan.Drive.Profile, "profile", profile.Default, "built-in drive or TOML file (`NAME|FILE`)")
	flags.Var(cmdline.Aligned(&f.plan.Drive.Size), "size", "exported size; keeps the profile's timing, parallelism and over-provisioning")
	flags.StringArrayVar(&f.plan.Drive.Set, "set", nil, "change one setting of the profile, as `key=value`; may be repeated")
	flags.StringVar(&f.array, "array", "", "make a RAID volume of the drives in this TOML `FILE`; see 'flashemu layout --help'")
	flags.Var(cmdline.Choice(&f.precondition, stack.None, stack.Fill, stack.Steady), "precondition",
		"map every page (fill), then overwrite at random until GC is steady; adds no wear")
	flags.Uint64Var(&f.seed, "seed", 0, "seed of everything random (default: the profile's)")
}

// build makes and preconditions the drive in a new or temporary image.
func (f *driveFlags) build(ctx context.Context, cmd *cobra.Command, im *image.Image) (*stack.Stack, error) {
	if cmd.Flags().Changed("size") && f.plan.Drive.Size == 0 {
		im.Abandon()
		return nil, usage.Errorf("--size 0 is no drive; use a size like 1GiB")
	}
	if cmd.Flags().Changed("seed") {
		f.plan.Seed = &f.seed
	}
	if err := f.readArray(cmd); err != nil {
		im.Abandon()
		return nil, err
	}
	s, err := stack.New(im, f.plan)
	if err != nil {
		return nil, err
	}
	log := cmdline.Log(cmd)
	for _, d := range s.Drives {
		for _, warning := range d.Profile.Warnings() {
			log.Warn().Msg(warning)
		}
		if d.Profile.Shortened && len(s.Drives) == 1 {
			log.Info().Msgf("shortened the blocks to suit %s: %s", units.Size(d.Size()), d.Profile.Layout())
		}
	}
	if slices.ContainsFunc(s.Drives, func(d *image.Drive) bool { return d.Profile.Shortened }) && len(s.Drives) > 1 {
		log.Info().Msg("shortened the members' blocks to suit their sizes")
	}
	return f.condition(ctx, cmd, s)
}

func (f *driveFlags) readArray(cmd *cobra.Command) (err error) {
	if !cmd.Flags().Changed("array") {
		return nil
	}
	if err = refuseFlags(cmd, "describes one drive; give it to each [[member]] of the array file", "profile", "size", "set"); err == nil {
		f.plan.Array, err = arrayfile.Read(f.array)
	}
	return err
}

func (f *driveFlags) condition(ctx context.Context, cmd *cobra.Command, s *stack.Stack) (*stack.Stack, error) {
	progress := cmdline.NewProgress(cmd, "preconditioning")
	defer progress.Close()
	if err := s.Precondition(ctx, f.precondition, progress.Set); err != nil {
		s.Image.Abandon()
		return nil, err
	}
	return s, nil
}

// open gives the image that args names, opened in mode, or else the drive of the
// flags in a temporary image. An image is taken as it stands, unless
// --precondition is given.
func (f *driveFlags) open(ctx context.Context, cmd *cobra.Command, args []string, mode, temporary image.Mode) (*stack.Stack, error) {
	if len(args) == 0 {
		return f.build(ctx, cmd, image.Temporary(temporary))
	}
	if err := refuseFlags(cmd, "describes a new drive, and the image has its own; give it to 'flashemu create'", "profile", "size", "set", "array"); err != nil {
		return nil, err
	}
	s, err := stack.Open(args[0], mode)
	if err != nil {
		return nil, err
	}
	log := cmdline.Log(cmd)
	stat := s.Stat(false)
	for _, problem := range append(stat.MemberProblems(), s.Image.Notices...) {
		log.Warn().Msg(problem)
	}
	if !cmd.Flags().Changed("precondition") {
		return s, nil
	}
	return f.condition(ctx, cmd, s)
}

// refuseFlags gives an error if any of the named flags was given.
func refuseFlags(cmd *cobra.Command, why string, names ...string) error {
	for _, name := range names {
		if cmd.Flags().Changed(name) {
			return usage.Errorf("--%s %s", name, why)
		}
	}
	return nil
}
