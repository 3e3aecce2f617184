package emucmd

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/serve/attach"
)

// guardArgs run the guard of an attached NBD device.
var guardArgs = []string{"detach", "--guard"}

func detachCommand() *cobra.Command {
	var guard bool
	cmd := &cobra.Command{
		Use:   "detach [DEVICE...]",
		Short: "Release the block devices that killed servers left",
		Long: `Detach releases each NBD or loop device that "flashemu serve --attach" made and
whose server is dead, and lists those that are still served. It touches no other
device. One that is still mounted is freed when you unmount it.

Every "flashemu serve --attach" does the same as it starts. To detach a running
drive, interrupt its server.`,
		Example: `  sudo flashemu detach
  sudo flashemu detach /dev/loop0`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if guard {
				return attach.Guard(cmd.InOrStdin())
			}
			found, err := attach.Release(args...)
			if err != nil && len(found) == 0 {
				return err
			}
			return errors.Join(err, cmdline.Print(cmd, map[string]any{"devices": found}, func(w io.Writer) {
				for _, f := range found {
					fmt.Fprintln(w, f)
				}
				if len(found) == 0 {
					fmt.Fprintln(w, "flashemu has no device attached")
				}
			}))
		},
	}
	cmd.Flags().BoolVar(&guard, "guard", false, "release the device of the server on standard input when that ends")
	cmd.Flags().Lookup("guard").Hidden = true
	return cmd
}
