package emucmd

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"flashemu/internal/cli"
	"flashemu/internal/stack"
	"flashemu/internal/units"
	"flashemu/internal/usage"
)

var faultVerb = ctlVerb{
	name: "fault",
	help: `fault	list the faults in force
fault slow FACTOR	every die takes FACTOR times as long
fault slow-die DIE FACTOR	one die does, counted from 0
fault stall DURATION PERIOD	the drive stops for DURATION in every PERIOD
fault unreadable OFFSET LENGTH	reads of these bytes fail with EIO
fault retention DAYS	all data on the drive grows DAYS older
fault clear [KIND]	take away one kind of fault, or all`,
	takesMember: true,
	run: func(c ctlCall) error {
		fault, err := parseFault(c.args)
		if err != nil {
			return usage.Wrap(err)
		}
		fault.Member = c.member
		var faults []string
		if err := c.call("fault", fault, &faults); err != nil {
			return err
		}
		return cli.Print(c.cmd, map[string]any{"faults": append([]string{}, faults...)}, func(w io.Writer) {
			if len(faults) == 0 {
				faults = []string{"no faults"}
			}
			fmt.Fprintln(w, strings.Join(faults, "\n"))
		})
	},
}

func parseFault(args []string) (f stack.Fault, err error) {
	if len(args) == 0 {
		return f, nil
	}
	f.Kind, args = strings.ToLower(args[0]), args[1:]
	var errs [2]error
	switch {
	case f.Kind == "clear" && len(args) <= 1:
		f = stack.Fault{Clear: true, Kind: strings.ToLower(strings.Join(args, ""))}
	case f.Kind == stack.SlowDrive && len(args) == 1:
		f.Factor, errs[0] = units.ParseFraction(args[0])
	case f.Kind == stack.SlowDie && len(args) == 2:
		var die int64
		die, errs[0] = units.ParseCount(args[0])
		f.Die = int(die)
		f.Factor, errs[1] = units.ParseFraction(args[1])
	case f.Kind == stack.Stall && len(args) == 2:
		f.Stall, errs[0] = units.ParseDuration(args[0])
		f.Every, errs[1] = units.ParseDuration(args[1])
	case f.Kind == stack.Unreadable && len(args) == 2:
		f.Offset, errs[0] = units.ParseAligned(args[0])
		f.Length, errs[1] = units.ParseAligned(args[1])
	case f.Kind == stack.Retention && len(args) == 1:
		f.Days, errs[0] = units.ParseFraction(args[0])
	default:
		return f, errors.New("a fault is one of: slow FACTOR, slow-die DIE FACTOR, stall DURATION PERIOD, " +
			"unreadable OFFSET LENGTH, retention DAYS, clear [KIND]")
	}
	return f, errors.Join(errs[:]...)
}
