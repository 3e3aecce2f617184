// Package manual derives from a program's commands what a shell and man need to
// know of them: the values that complete each flag, and a man page for each command.
package manual

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
)

// Add gives root its completions, and the command that writes its man pages.
func Add(root *cobra.Command) *cobra.Command {
	root.AddCommand(&cobra.Command{
		Use:     "man FOLDER",
		Short:   "Write the man pages",
		Long:    "Write a man page for each command to FOLDER, in place of any earlier one.",
		Example: "  " + root.Name() + " man ~/.local/share/man/man1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			pages, err := writePages(root, args[0])
			if err != nil {
				return err
			}
			return cmdline.Print(cmd, map[string]any{"pages": pages}, func(w io.Writer) {
				fmt.Fprintf(w, "Wrote %d pages to %s.\n", len(pages), args[0])
			})
		},
	})
	for _, cmd := range all(root) {
		complete(cmd)
	}
	return root
}

// all lists cmd and the commands beneath it that users are shown.
func all(cmd *cobra.Command) []*cobra.Command {
	list := []*cobra.Command{cmd}
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			list = append(list, all(sub)...)
		}
	}
	return list
}
