// Command flashemu emulates an SSD.
package main

import (
	"os"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/cli/emucmd"
)

func main() { os.Exit(cmdline.Execute(emucmd.Root())) }
