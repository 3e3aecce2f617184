// Package emucmd holds the commands of flashemu, a file each: flags in,
// results out.
package emucmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/cli"
)

// Root gives the flashemu command.
func Root() *cobra.Command {
	return cli.Root(
		&cobra.Command{Use: "flashemu", Short: "An SSD in software, behind NBD or a real block device"},
		detachCommand(),
	)
}
