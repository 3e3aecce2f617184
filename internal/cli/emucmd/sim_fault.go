package emucmd

import (
	"strings"

	"github.com/spf13/cobra"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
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

// parse gives the fault, checked against s, or nil if there is none.
func (f *simFault) parse(cmd *cobra.Command, s *stack.Stack) (*control.Fault, error) {
	if !cmd.Flags().Changed("fault") {
		return nil, refuseFlags(cmd, "applies to --fault", "member")
	}
	fault := control.Fault{Kind: control.FailMember}
	if !strings.EqualFold(strings.TrimSpace(f.words), control.FailMember) {
		var err error
		if fault, err = control.ParseFault(strings.Fields(f.words)); err != nil {
			return nil, usage.Errorf("--fault: %w", err)
		}
		if fault.Kind == "" || fault.Clear {
			return nil, usage.Errorf(`--fault needs a fault to inject, like "slow 5"`)
		}
	}
	if cmd.Flags().Changed("member") {
		fault.Member = &f.member
	}
	_, err := s.PrepareFault(fault)
	return &fault, err
}
