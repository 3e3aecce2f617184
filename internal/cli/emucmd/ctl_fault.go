package emucmd

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

var faultVerb = ctlVerb{
	name: control.Inject.Name,
	help: `fault	list the faults in force
fault slow FACTOR	every die takes FACTOR times as long
fault slow-die DIE FACTOR	one die does, counted from 0
fault stall DURATION PERIOD	the drive stops for DURATION in every PERIOD
fault unreadable OFFSET LENGTH	reads of these bytes fail with EIO
fault retention DAYS	all data on the drive grows DAYS older
fault clear [KIND]	take away one kind of fault, or all`,
	takesMember: true,
	run: func(c ctlCall) error {
		fault, err := control.ParseFault(c.args)
		if err != nil {
			return usage.Wrap(err)
		}
		fault.Member = c.member
		faults, err := call(c, control.Inject, fault, nil)
		if err != nil {
			return err
		}
		return cmdline.Print(c.cmd, map[string]any{"faults": append([]string{}, faults...)}, func(w io.Writer) {
			if len(faults) == 0 {
				faults = []string{"no faults"}
			}
			fmt.Fprintln(w, strings.Join(faults, "\n"))
		})
	},
}
