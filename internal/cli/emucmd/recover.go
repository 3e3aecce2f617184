package emucmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
)

func recoverCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "recover IMAGE",
		Short: "Make an image with a damaged file usable again",
		Long: `Replace an image's damaged state, map or profile, and say what was lost. The
contents are never changed, and a file that is replaced is kept beside the new
one, as NAME.damaged. After kill -9 or a crash this is not needed.`,
		Example: "  flashemu recover drive.img",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := stack.Open(args[0], image.Salvage)
			if err != nil {
				return err
			}
			if err := s.Close(); err != nil {
				return err
			}
			losses := append([]string{}, s.Image.Losses...)
			return cmdline.Print(cmd, map[string]any{"image": args[0], "losses": losses}, func(w io.Writer) {
				for _, loss := range losses {
					fmt.Fprintln(w, loss)
				}
				fmt.Fprintf(w, "%s is sound.\n", args[0])
			})
		},
	}
}
