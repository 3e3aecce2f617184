package cmdline

import (
	"encoding/json"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"
)

// WantsJSON reports whether --json was given.
func WantsJSON(cmd *cobra.Command) bool {
	on, err := cmd.Flags().GetBool("json")
	return err == nil && on
}

// Print writes a command's result to standard output: v as one line of JSON
// under --json, and otherwise what text writes, with its tabs set as columns.
func Print(cmd *cobra.Command, v any, text func(w io.Writer)) error {
	if WantsJSON(cmd) {
		out := json.NewEncoder(cmd.OutOrStdout())
		out.SetEscapeHTML(false)
		if err := out.Encode(v); err != nil {
			return fmt.Errorf("writing the result: %w", err)
		}
		return nil
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	text(table)
	return table.Flush()
}
