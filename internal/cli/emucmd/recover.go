package emucmd

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

func recoverCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "recover IMAGE",
		Short: "Make an image with a damaged file usable again",
		Long: `Replace an image's damaged state, map or profile, and say what was lost. The
contents are never changed, and a file that is replaced is kept beside the new
one, as NAME.damaged. After kill -9 or a crash this is not needed.

Of an array it also names each member that is missing, failed or worn out. It
fails none, so a missing one can still be put back. The exit status is 1 if more
members are out than parity covers.`,
		Example: "  flashemu recover drive.img",
		Args:    cobra.ExactArgs(1),
		RunE:    runRecover,
	}
}

// recovered is the result of recover.
type recovered struct {
	Image  string   `json:"image"`
	Losses []string `json:"losses"`
	State  string   `json:"state"`
	// Problems are those of an array's members, which recover cannot mend.
	Problems []string `json:"problems"`
}

func runRecover(cmd *cobra.Command, args []string) error {
	s, err := stack.Open(args[0], image.Salvage)
	if err != nil {
		return err
	}
	stat := s.Stat(false)
	if err := s.Close(); err != nil {
		return err
	}
	r := recovered{args[0], append([]string{}, s.Image.Losses...), stat.State, append([]string{}, stat.MemberProblems()...)}
	r.Problems = append(r.Problems, s.Image.Notices...)
	if err := cmdline.Print(cmd, r, func(w io.Writer) {
		for _, line := range slices.Concat(r.Losses, r.Problems) {
			fmt.Fprintln(w, line)
		}
		switch {
		case len(r.Problems) == 0:
			fmt.Fprintf(w, "%s is sound.\n", r.Image)
		case r.State != result.Failed:
			fmt.Fprintf(w, "%s opens, and its array is %s.\n", r.Image, r.State)
		}
	}); err != nil || r.State != result.Failed {
		return err
	}
	return fmt.Errorf("the array in %s has failed, and recover cannot bring its data back; restore the image from a copy", r.Image)
}
