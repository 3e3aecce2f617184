// Command flashemu emulates an SSD.
package main

import (
	"os"

	"flashemu/internal/cli"
	"flashemu/internal/emucmd"
)

func main() { os.Exit(cli.Execute(emucmd.Root())) }
