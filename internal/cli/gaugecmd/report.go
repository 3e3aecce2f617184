package gaugecmd

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/report"
	"flashemu/internal/result/resultfile"
)

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report FILE...",
		Short: "Make one HTML page with plots from result files",
		Long: `Make one HTML page with plots and a few sentences from result files.

A FILE holds the --json output of any other flashgauge command, of flashemu sim,
stat or age, a table of flashemu sweep, or fio's results or logs. It may be a
folder, an archive, or - for standard input. Measurements from several files
share their plots, and a sweep with a file for each run becomes curves. The page
needs nothing else and runs no script. It replaces an earlier report, but no
other file.`,
		Example: `  flashgauge report before.json after.json -o aging.html
  flashgauge report fio-results.tar.gz
  flashgauge ann --json | flashgauge report - --title "Search on flash"`,
		Args: cobra.MinimumNArgs(1),
	}
	output := cmd.Flags().StringP("output", "o", "report.html", "the `FILE` to write; - is standard output")
	title := cmd.Flags().String("title", "flashgauge report", "the page's `TITLE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *output == "" || *output == "-" && cmdline.WantsJSON(cmd) {
			return usage.Errorf("-o needs a file's name, or without --json a - for standard output")
		}
		r, err := report.Build(*title, args, cmd.InOrStdin())
		if err != nil {
			return err
		}
		logLeftOut(cmd, &resultfile.Files{Warnings: r.Warnings, Notes: r.Notes})
		page, err := r.HTML()
		if err != nil {
			return err
		}
		if *output == "-" {
			_, err := cmd.OutOrStdout().Write(page)
			return err
		}
		if err := report.Save(*output, page); err != nil {
			return err
		}
		done := struct {
			Kind     string   `json:"kind"`
			Version  int      `json:"format_version"`
			Output   string   `json:"output"`
			Sections []string `json:"sections"`
		}{Kind: "report", Version: 1, Output: *output}
		for _, s := range r.Sections {
			done.Sections = append(done.Sections, s.Title)
		}
		return cmdline.Print(cmd, done, func(w io.Writer) { fmt.Fprintf(w, "Wrote %s\n", *output) })
	}
	return cmd
}
