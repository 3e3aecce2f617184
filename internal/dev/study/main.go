// Command study makes the figures of the papers again, with flashemu's models.
// A study prints Markdown tables and writes SVG plots through a report. Each
// has a file of its own, whose init calls register. scripts/study runs it.
package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
)

// A study is one comparison.
type study struct {
	name  string
	about string // one line, for the list
	run   func(ctx context.Context, r *report) error
}

var studies = map[string]study{}

func register(s study) { studies[s.name] = s }

func main() { os.Exit(cmdline.Execute(command())) }

func command() *cobra.Command {
	root := &cobra.Command{
		Use: "scripts/study", Short: "Make a paper's figures again", SilenceErrors: true, SilenceUsage: true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	var r report
	root.PersistentFlags().StringVar(&r.dir, "out", "out/study", "write plots into `DIR`")
	root.PersistentFlags().BoolVar(&r.quick, "quick", false, "run at a tiny scale, which shows only that the study works")
	root.PersistentFlags().Uint64Var(&r.seed, "seed", 1, "seed of the drives and the loads")
	for _, name := range slices.Sorted(maps.Keys(studies)) {
		s := studies[name]
		root.AddCommand(&cobra.Command{
			Use: s.name, Short: s.about, Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error {
				r.name, r.out = s.name, cmd.OutOrStdout()
				if err := s.run(cmd.Context(), &r); err != nil {
					return fmt.Errorf("%s: %w", s.name, err)
				}
				return r.err
			},
		})
	}
	return root
}
