package emucmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
)

func copyCommand() *cobra.Command {
	var revision stack.Revision
	var member int
	cmd := &cobra.Command{
		Use:   "copy IMAGE NEW",
		Short: "Copy an image with its wear, and change its timing or policies",
		Long: `Copy an image, so that one aging run serves many experiments. On XFS and Btrfs the
copy shares the image's blocks. Elsewhere only its data is copied, and holes stay
holes. Nothing is ever overwritten, and NEW appears only when it is whole.

--set changes the copy's timing, policies, error model and ECC. It refuses a
setting on which the layout or the wear so far rests, such as the geometry.`,
		Example: `  flashemu copy aged.img trial.img
  flashemu copy aged.img weak.img --set ecc.bits=40 --set ftl.gc=cost-benefit
  flashemu copy array.img slow.img --member 2 --set timing.read=200us`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("member") {
				if revision.Member = &member; len(revision.Set) == 0 {
					return usage.Errorf("--member says which drive --set changes; give --set too")
				}
			}
			log := cmdline.Log(cmd)
			revision.Warn = func(line string) { log.Warn().Msg(line) }
			ctx, stop := cmdline.Interruptible(cmd)
			defer stop()
			progress := cmdline.NewProgress(cmd, "copying")
			copied, err := stack.Copy(ctx, args[0], args[1], revision, progress.Set)
			if progress.Close(); err != nil {
				return err
			}
			return cmdline.Print(cmd, struct {
				Image string `json:"image"`
				image.Copied
			}{args[1], copied}, func(w io.Writer) {
				fmt.Fprintf(w, "Copied %s to %s: %s written, %s shared.\n", args[0], args[1], units.Size(copied.Written), units.Size(copied.Shared))
			})
		},
	}
	cmd.Flags().StringArrayVar(&revision.Set, "set", nil, "change one setting of the copy, as `key=value`; may be repeated")
	cmd.Flags().IntVar(&member, "member", 0, "the drive of an array that --set changes, counted from 0 (default: all)")
	return cmd
}
