package emucmd

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
)

var faultVerb = ctlVerb{
	name: control.Inject.Name,
	help: "fault\tlist the faults in force\n" + fault.Help("fault ") +
		`fault scenario FILE	play a file of timed faults, with lines like "10s slow 5"
fault clear [KIND]	take away one kind of fault, or all and any scenario`,
	takesMember: true,
	run: func(c ctlCall) error {
		inject := injectFault
		if len(c.args) > 0 && strings.EqualFold(c.args[0], control.Play.Name) {
			inject = playScenario
		}
		faults, ifUntimed, err := inject(c)
		if err != nil {
			return err
		}
		warnIfUntimed(c, ifUntimed)
		return cmdline.Print(c.cmd, map[string]any{"faults": append([]string{}, faults...)}, func(w io.Writer) {
			if len(faults) == 0 {
				faults = []string{"no faults"}
			}
			fmt.Fprintln(w, strings.Join(faults, "\n"))
		})
	},
}

// injectFault gives the faults in force, and the warnings for a drive whose timing is off.
func injectFault(c ctlCall) (faults, ifUntimed []string, err error) {
	f, err := fault.Parse(c.args)
	if err == nil {
		f, err = f.On(c.member)
	}
	if err != nil {
		return nil, nil, usage.Wrap(err)
	}
	faults, err = call(c, control.Inject, f, nil)
	return faults, f.Warnings(fault.Timing), err
}

func playScenario(c ctlCall) (faults, ifUntimed []string, err error) {
	switch {
	case len(c.args) != 2:
		return nil, nil, usage.Errorf("write this as: fault scenario FILE")
	case c.member != nil:
		return nil, nil, usage.Errorf("--member does not apply to a scenario; put it on each line of %s that needs it", c.args[1])
	}
	sc, err := fault.ReadScenario(c.args[1])
	if err != nil {
		return nil, nil, err
	}
	faults, err = call(c, control.Play, sc.Source, nil)
	return faults, sc.Warnings(fault.Timing), err
}

func warnIfUntimed(c ctlCall, warnings []string) {
	if len(warnings) == 0 {
		return
	}
	// The faults are in force, whatever becomes of this.
	if stat, err := call(c, control.Stat, control.StatArgs{}, nil); err == nil && stat.Serving.Timing == "off" {
		warnOf(c.cmd, warnings)
	}
}
