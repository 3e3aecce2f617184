package gaugecmd

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// measuredFlag is --measured, which names results to read.
type measuredFlag struct {
	cmd   *cobra.Command
	paths []string
}

// newMeasuredFlag registers --measured. what is that which the command takes from it.
func newMeasuredFlag(cmd *cobra.Command, what string) *measuredFlag {
	m := &measuredFlag{cmd: cmd}
	cmd.Flags().StringArrayVar(&m.paths, "measured", nil,
		"take "+what+" from results of measure, sim or fio: a `FILE`, folder or archive, or - for standard input (repeatable)")
	return m
}

func (m *measuredFlag) given() bool { return len(m.paths) > 0 }

// operands is the Args of a command that has none of its own. It takes those that a
// shell makes of --measured *.json.
func (m *measuredFlag) operands(cmd *cobra.Command, args []string) error {
	if !m.given() {
		if i := slices.IndexFunc(args, resultfile.Is); i >= 0 {
			return fmt.Errorf("to use the results in %s, put --measured before it", args[i])
		}
		return cobra.NoArgs(cmd, args)
	}
	m.paths = append(m.paths, args...)
	return nil
}

func (m *measuredFlag) runs() ([]result.Run, error) {
	runs, err := loadRuns(m.cmd, m.paths)
	if err != nil && m.cmd.Flags().Changed("measured") {
		err = fmt.Errorf("--measured: %w", err)
	}
	return runs, err
}

// unfit says that the runs, though sound, will not do.
func (m *measuredFlag) unfit(err error) error {
	return usage.Errorf("%s: %w", resultfile.Few(m.paths), err)
}

func loadRuns(cmd *cobra.Command, paths []string) ([]result.Run, error) {
	runs, files, err := resultfile.Load(paths, cmd.InOrStdin())
	if err == nil {
		logLeftOut(cmd, files)
	}
	return runs, err
}

// logLeftOut names the files of a folder or archive that were not used.
func logLeftOut(cmd *cobra.Command, files *resultfile.Files) {
	log := cmdline.Log(cmd)
	for _, warning := range files.Warnings {
		log.Warn().Msg(warning)
	}
	for _, note := range files.Notes {
		log.Info().Msg(note)
	}
}
