package stack

import (
	"errors"
	"strings"

	"flashemu/internal/units"
)

// ParseFault reads the words that follow 'ctl CONTROL fault'.
func ParseFault(args []string) (f Fault, err error) {
	if len(args) == 0 {
		return f, nil
	}
	f.Kind, args = strings.ToLower(args[0]), args[1:]
	var errs [2]error
	switch {
	case f.Kind == "clear" && len(args) <= 1:
		f = Fault{Clear: true, Kind: strings.ToLower(strings.Join(args, ""))}
	case f.Kind == SlowDrive && len(args) == 1:
		f.Factor, errs[0] = units.ParseFraction(args[0])
	case f.Kind == SlowDie && len(args) == 2:
		var die int64
		die, errs[0] = units.ParseCount(args[0])
		f.Die = int(die)
		f.Factor, errs[1] = units.ParseFraction(args[1])
	case f.Kind == Stall && len(args) == 2:
		f.Stall, errs[0] = units.ParseDuration(args[0])
		f.Every, errs[1] = units.ParseDuration(args[1])
	case f.Kind == Unreadable && len(args) == 2:
		f.Offset, errs[0] = units.ParseAligned(args[0])
		f.Length, errs[1] = units.ParseAligned(args[1])
	case f.Kind == Retention && len(args) == 1:
		f.Days, errs[0] = units.ParseFraction(args[0])
	default:
		return f, errors.New("a fault is one of: slow FACTOR, slow-die DIE FACTOR, stall DURATION PERIOD, " +
			"unreadable OFFSET LENGTH, retention DAYS, clear [KIND]")
	}
	return f, errors.Join(errs[:]...)
}
