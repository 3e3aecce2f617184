// Command flashgauge measures a drive and says what the numbers mean.
package main

import (
	"os"

	"flashemu/internal/cli"
	"flashemu/internal/gaugecmd"
)

func main() { os.Exit(cli.Execute(gaugecmd.Root())) }
