package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/advice/mqssd"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/result/resultfile"
)

func fitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fit FILE...",
		Short: "Fit the MQSSD cost model to a sweep of depths and sizes",
		Long: `Fit the MQSSD cost model to a sweep of depths and sizes.

The model of "Multi-Queue SSD I/O Modeling" charges a setup for each random
request and a transfer for each 4 KiB page, both as functions of concurrency.
This gives them for reads and for writes, with R², beside the DAM, PDAM and
Affine models. flashgauge lsm takes the result.

FILE holds results of flashgauge measure, flashemu sim or fio. It may be a folder,
an archive, or - for standard input. Together they need randread or randwrite at
two or more sizes and depths.`,
		Example: `  flashgauge fit reads.json writes.json
  flashgauge fit sweep.json --json > fit.json`,
	}
	files := addResultFiles(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fit, err := files.fit(cmd, args)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, fit, fit.Print)
	}
	return cmd
}

// resultFiles are a command's arguments, which may also be given as the
// --measured that the other commands take.
type resultFiles struct{ flagged []string }

func addResultFiles(cmd *cobra.Command) *resultFiles {
	r := &resultFiles{}
	cmd.Flags().StringArrayVar(&r.flagged, "measured", nil, "another way to name a `FILE` (repeatable)")
	return r
}

func (r *resultFiles) fit(cmd *cobra.Command, args []string) (mqssd.Fit, error) {
	paths := append(args, r.flagged...)
	if len(paths) == 0 {
		return mqssd.Fit{}, usage.Errorf("name a file of measurements, or - for standard input; see '%s --help'", cmd.CommandPath())
	}
	files, err := resultfile.Open(paths, cmd.InOrStdin(), resultfile.HoldsRuns)
	if err != nil {
		return mqssd.Fit{}, err
	}
	defer logLeftOut(cmd, files)
	return mqssd.Load(files, resultfile.Few(paths))
}
