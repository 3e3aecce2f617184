// Package cmdline holds what the two programs' commands share: exit status, logs,
// the --json switch, tables, and flags with units.
package cmdline

import (
	"fmt"
	"os"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"flashemu/internal/base/usage"
)

// Root completes a program's top command with the flags that all commands take.
func Root(root *cobra.Command, commands ...*cobra.Command) *cobra.Command {
	root.Version = Version()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().Bool("json", false, "print the result as JSON")
	root.AddCommand(commands...)
	return root
}

// Execute runs root with the program's arguments.
func Execute(root *cobra.Command) int { return Run(root, os.Args[1:]) }

// Run runs root with args and returns the exit status: 0 done, 1 failed, 2 wrong
// usage or input.
func Run(root *cobra.Command, args []string) int {
	started := false // An error from before the start is cobra's, about flags or arguments.
	atStart(root, func(cmd *cobra.Command) error {
		started = true
		return reportRepeats(cmd, args)
	})
	root.SetArgs(args)
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	fmt.Fprintf(root.ErrOrStderr(), "%s: %v\n", root.Name(), err)
	switch {
	case !started:
		fmt.Fprintf(root.ErrOrStderr(), "See '%s --help'.\n", cmd.CommandPath())
		return 2
	case usage.Is(err):
		return 2
	}
	return 1
}

// atStart makes every command call first as it begins.
func atStart(cmd *cobra.Command, first func(*cobra.Command) error) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := first(cmd); err != nil {
				return err
			}
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		atStart(sub, first)
	}
}

// Log gives the logger of a command. It writes lines for people to standard
// error, and is safe for concurrent use.
func Log(cmd *cobra.Command) zerolog.Logger {
	return zerolog.New(zerolog.ConsoleWriter{
		Out:        zerolog.SyncWriter(cmd.ErrOrStderr()),
		NoColor:    !term.IsTerminal(int(os.Stderr.Fd())) || os.Getenv("NO_COLOR") != "",
		TimeFormat: "15:04:05",
	}).With().Timestamp().Logger()
}
