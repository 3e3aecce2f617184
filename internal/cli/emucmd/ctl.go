package emucmd

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
)

// A ctlVerb is one thing that ctl can ask of a running drive.
type ctlVerb struct {
	name string
	// help has a line for each form: the form, a tab, and what it does.
	help string
	// takesMember says that --member applies.
	takesMember bool
	// flags names the other flags of ctl that apply.
	flags []string
	run   func(c ctlCall) error
}

// A ctlCall is one use of a verb.
type ctlCall struct {
	cmd *cobra.Command
	// drive is the control socket or the image, as it was typed.
	drive string
	// args are the words after the verb.
	args []string
	// member is nil unless --member was given.
	member *int
	// server dials at its first use, so that wrong arguments are refused before that.
	server func() (*control.Client, error)
}

// call runs a verb. All those of one ctlCall reach the same server.
func call[A, R any](c ctlCall, verb control.Verb[A, R], args A, progress control.Progress) (answer R, err error) {
	server, err := c.server()
	if err != nil {
		return answer, err
	}
	return verb.Stream(c.cmd.Context(), server, args, progress)
}

// ask calls a verb, and prints its answer: as JSON, or through text.
func ask[A, R any](c ctlCall, verb control.Verb[A, R], args A, text func(io.Writer, R)) error {
	answer, err := call(c, verb, args, nil)
	if err != nil {
		return err
	}
	return cmdline.Print(c.cmd, answer, func(w io.Writer) { text(w, answer) })
}

// follow calls a verb whose progress is the share done, under a progress bar.
func follow[A, R any](c ctlCall, verb control.Verb[A, R], args A, title string) (R, error) {
	progress := cmdline.NewProgress(c.cmd, title)
	defer progress.Close()
	return call(c, verb, args, progress.Set)
}

func ctlVerbs() []ctlVerb {
	return []ctlVerb{
		faultVerb, powerCutVerb, powerOnVerb,
		remapVerb, shrinkVerb, retireVerb, reportVerb,
		failVerb,
		replaceVerb,
		scrubVerb,
		checkpointVerb, rollbackVerb,
	}
}

func ctlCommand() *cobra.Command {
	var member int
	verbs := ctlVerbs()
	var names []string
	help := "Change a running drive, through the control socket that 'serve' printed or\nthe image that it serves.\n"
	for _, v := range verbs {
		names = append(names, v.name)
		for line := range strings.Lines(v.help) {
			form, what, _ := strings.Cut(strings.TrimSpace(line), "\t")
			help += fmt.Sprintf("\n  %-32s %s", form, what)
		}
	}
	cmd := &cobra.Command{
		Use:   "ctl CONTROL VERB [ARGUMENT...]",
		Short: "Change a running drive",
		Long:  help,
		Example: `  flashemu ctl /run/flashemu/drive0.ctl fault slow-die 3 10
  flashemu ctl /run/flashemu/drive0.ctl fault unreadable 1MiB 64KiB heal
  flashemu ctl /run/flashemu/drive0.ctl fault clear`,
		Args: cobra.MinimumNArgs(2),
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return names, cobra.ShellCompDirectiveNoFileComp
			}
			return nil, cobra.ShellCompDirectiveDefault
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			i := slices.Index(names, strings.ToLower(args[1]))
			if i < 0 {
				return usage.Errorf("ctl has no verb %q; it has %s", args[1], strings.Join(names, ", "))
			}
			c := ctlCall{cmd: cmd, drive: args[0], args: args[2:]}
			c.server = sync.OnceValues(func() (*control.Client, error) { return image.Dial(cmd.Context(), c.drive) })
			if cmd.Flags().Changed("member") {
				if c.member = &member; !verbs[i].takesMember {
					return usage.Errorf("--member does not apply to %s", verbs[i].name)
				}
			}
			for _, v := range verbs {
				others := slices.DeleteFunc(slices.Clone(v.flags), func(name string) bool { return slices.Contains(verbs[i].flags, name) })
				if err := refuseFlags(cmd, "does not apply to "+verbs[i].name, others...); err != nil {
					return err
				}
			}
			return verbs[i].run(c)
		},
	}
	cmd.Flags().IntVar(&member, "member", 0, "the drive of an array that gets a fault or a power cut, counted from 0; without it, the whole array does")
	addArrayVerbFlags(cmd.Flags())
	addPowerVerbFlags(cmd.Flags())
	return cmd
}
