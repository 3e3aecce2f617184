package emucmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
)

func createCommand() *cobra.Command {
	var drive driveFlags
	cmd := &cobra.Command{
		Use:   "create IMAGE",
		Short: "Make a drive that keeps its contents and wear",
		Long: `Make a persistent drive in a new folder, IMAGE. Its contents are sparse, so it
takes room only for what is written to it. Nothing is ever overwritten.`,
		Example: `  flashemu create drive.img --size 16GiB
  flashemu create slow.img --set timing.read=200us --precondition steady`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := cmdline.Interruptible(cmd)
			defer stop()
			im, err := image.Create(args[0])
			if err != nil {
				return err
			}
			s, err := drive.build(ctx, cmd, im)
			if err != nil {
				return err
			}
			stat := s.Stat(false)
			if err := s.Close(); err != nil {
				return err
			}
			return cmdline.Print(cmd, stat, func(w io.Writer) {
				fmt.Fprintf(w, "Created %s (%s, %s). Serve it with:\n  flashemu serve %s\n",
					args[0], stat.Profile, units.Size(stat.SizeBytes), cmdline.Quote(args[0]))
			})
		},
	}
	drive.add(cmd, stack.None)
	return cmd
}
