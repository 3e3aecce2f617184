package emucmd

import (
	"strings"

	"github.com/spf13/cobra"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/stack"
)

// simFault is the flags that make something go wrong during a simulation.
type simFault struct {
	words  string
	member int
}

func (f *simFault) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.words, "fault", "", "strike half way through the warm-up, in the `WORDS` of 'ctl fault', like \"slow 5\"; or \"fail\" for a member")
	cmd.Flags().IntVar(&f.member, "member", 0, "the drive of an array that gets the fault, counted from 0")
}

func (f *simFault) arm(cmd *cobra.Command, s *stack.Stack, warmup int64) error {
	if !cmd.Flags().Changed("fault") {
		return refuseFlags(cmd, "applies to --fault", "member")
	}
	fault := stack.Fault{Kind: stack.FailMember}
	if !strings.EqualFold(strings.TrimSpace(f.words), stack.FailMember) {
		var err error
		if fault, err = stack.ParseFault(strings.Fields(f.words)); err != nil {
			return usage.Errorf("--fault: %w", err)
		}
		if fault.Kind == "" || fault.Clear {
			return usage.Errorf(`--fault needs a fault to inject, like "slow 5"`)
		}
	}
	if cmd.Flags().Changed("member") {
		fault.Member = &f.member
	}
	return s.Strike(fault, warmup/2)
}
