// Package emucmd holds the commands of flashemu, a file each: flags in,
// results out.
package emucmd

import (
	"runtime/debug"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/cli/manual"
)

// gcPercent keeps garbage to a small part of the heap. Nearly all of the heap is
// the drive's tables, and Go's default would let garbage grow as large as them.
const gcPercent = 10

// Root gives the flashemu command.
func Root() *cobra.Command {
	return manual.Add(cmdline.Root(
		&cobra.Command{
			Use:   "flashemu",
			Short: "An SSD in software, behind NBD or a real block device",
			Long: `flashemu is an SSD that exists only in software. It answers when the flash would
have, collects garbage, wears out, and can be taken to any age.

Start with 'flashemu serve', which prints a fio command to paste.`,
			PersistentPreRun: func(*cobra.Command, []string) { debug.SetGCPercent(gcPercent) },
		},
		profilesCommand(),
		createCommand(),
		copyCommand(),
		importCommand(),
		exportCommand(),
		serveCommand(),
		detachCommand(),
		statCommand(),
		simCommand(),
		ageCommand(),
		sweepCommand(),
		ctlCommand(),
		crashtestCommand(),
		manageCommand(),
		layoutCommand(),
		compareCommand(),
		recoverCommand(),
	))
}
