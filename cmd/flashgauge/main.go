// Command flashgauge measures a drive and says what the numbers mean.
package main

import (
	"os"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/cli/gaugecmd"
)

func main() { os.Exit(cmdline.Execute(gaugecmd.Root())) }
