package emucmd

import (
	"strconv"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/serve/manage"
)

func manageCommand() *cobra.Command {
	opts := manage.Options{Way: manage.Auto, Ahead: 0.02}
	var keepFree int64
	cmd := &cobra.Command{
		Use:   "manage CONTROL [MOUNT]",
		Short: "Shrink a mounted file system as its drive loses capacity",
		Long: `Follow a running drive that has ftl.capacity=variant and --attach, and keep its
mounted file system within what the flash can hold. If the files do not fit, the
drive goes into degraded mode until they do. Live aging waits for the manager.
It needs root, and runs until Ctrl-C or until the drive stops. CONTROL is the
control socket or the image; MOUNT picks among several mounted partitions.

  reserve   ext4, xfs, f2fs: allocate a balloon file, ` + manage.BalloonName + `, and trim it
  relocate  btrfs: shrink it online, and then the drive
  remap     ext4, xfs, f2fs: reserve, and shrink the drive beneath an elastic
            volume, which is put in place while mounted and stays for good

auto is relocate for btrfs, remap if the drive has a volume, and otherwise reserve.`,
		Example: `  flashemu manage /run/flashemu/drive0.ctl
  flashemu manage /run/flashemu/drive0.ctl --way remap --size 768MiB`,
		Args: cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 {
				opts.Mount = args[1]
			}
			if cmd.Flags().Changed("keep-free") {
				opts.KeepFree = &keepFree
			}
			if err := checkManageFlags(cmd, &opts); err != nil {
				return err
			}
			ctx, stop := cmdline.Interruptible(cmd)
			defer stop()
			server, err := image.Dial(ctx, args[0])
			if err != nil {
				return err
			}
			defer server.Close()
			log := cmdline.Log(cmd)
			return manage.Run(ctx, server, opts, func(step manage.Step) error {
				if step.Failure != "" && !opts.Once {
					log.Warn().Msg(step.Failure)
				}
				return cmdline.Print(cmd, step, step.WriteText)
			})
		},
	}
	percent := func(share float64) string { return strconv.FormatFloat(100*share, 'g', 6, 64) + "%" }
	flags := cmd.Flags()
	flags.Var(cmdline.Choice(&opts.Way, manage.Auto, manage.Reserve, manage.Relocate, manage.Remap), "way", "how to shrink")
	flags.Var(cmdline.Flag(&opts.Ahead, "SHARE", units.ParseFraction, percent), "ahead", "how far below the capacity to shrink; more makes fewer, larger steps")
	flags.Var(cmdline.Size(&keepFree), "keep-free", "free space to leave in the file system; live aging ends there (default 2% of the capacity)")
	flags.BoolVar(&opts.Once, "once", false, "shrink to the present capacity, and end")
	flags.Var(cmdline.Aligned(&opts.Size), "size", "shrink to this size, and end")
	return cmd
}

func checkManageFlags(cmd *cobra.Command, opts *manage.Options) error {
	const mostAhead = 0.5
	switch {
	case opts.Ahead < 0 || opts.Ahead > mostAhead:
		return usage.Errorf("--ahead %.4g%% is out of range; use 0%% to 50%%", 100*opts.Ahead)
	case !cmd.Flags().Changed("size"):
		return nil
	case opts.Size == 0:
		return usage.Errorf("--size 0 leaves no file system; use a size like 768MiB")
	}
	opts.Once = true
	return refuseFlags(cmd, "does not apply to --size, which names the size itself", "ahead")
}
