package emucmd

import (
	"strings"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/fault"
	"flashemu/internal/sim"
)

// simFault is the flags that make something go wrong during a simulation.
type simFault struct {
	words, scenario string
	member          int
}

func (f *simFault) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.words, "fault", "", "inject a fault half way through the warm-up, in the `WORDS` of 'ctl fault', like \"slow 5\"")
	cmd.Flags().IntVar(&f.member, "member", 0, "the drive of an array that gets the fault, counted from 0")
	addScenarioFlag(cmd, &f.scenario, "the end of the warm-up")
}

func addScenarioFlag(cmd *cobra.Command, path *string, start string) {
	cmd.Flags().StringVar(path, "scenario", "", "play a `FILE` of timed faults, with lines like \"10s slow 5\"; times count from "+start)
}

// readScenario gives nil if the flag was not given.
func readScenario(cmd *cobra.Command, path string) (*fault.Scenario, error) {
	switch {
	case !cmd.Flags().Changed("scenario"):
		return nil, nil
	case path == "":
		return nil, usage.Errorf("--scenario needs the name of a file")
	}
	return fault.ReadScenario(path)
}

// parse gives the faults as a simulation's options.
func (f *simFault) parse(cmd *cobra.Command) (o sim.Options, err error) {
	if o.Scenario, err = readScenario(cmd, f.scenario); err != nil {
		return o, err
	}
	if !cmd.Flags().Changed("fault") {
		return o, refuseFlags(cmd, "applies to --fault", "member")
	}
	one, err := fault.Parse(strings.Fields(f.words))
	if err == nil && cmd.Flags().Changed("member") {
		one, err = one.On(&f.member)
	}
	switch {
	case err != nil:
		return o, usage.Errorf("--fault: %w", err)
	case one.Kind == "" || one.Clear:
		return o, usage.Errorf(`--fault needs a fault to inject, like "slow 5"`)
	}
	o.Fault = &one
	return o, nil
}

func warnOf(cmd *cobra.Command, warnings []string) {
	log := cmdline.Log(cmd)
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}
}
