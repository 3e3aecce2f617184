// Package gaugecmd holds the commands of flashgauge, a file each: flags in,
// results out.
package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/cli/manual"
)

// Root gives the flashgauge command.
func Root() *cobra.Command {
	return manual.Add(cmdline.Root(
		&cobra.Command{Use: "flashgauge", Short: "Measure a drive and turn its IOPS into cost and design advice"},
		measureCommand(),
		watchCommand(),
		failslowCommand(),
		breakevenCommand(),
		provisionCommand(),
		fitCommand(),
		lsmCommand(),
		kvCommand(),
		annCommand(),
		reportCommand(),
	))
}
