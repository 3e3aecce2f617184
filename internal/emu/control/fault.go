package control

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"flashemu/internal/base/units"
)

// The kinds of Fault.
const (
	SlowDrive  = "slow"
	SlowDie    = "slow-die"
	Stall      = "stall"
	Unreadable = "unreadable"
	Retention  = "retention"
	// FailMember takes a member out of its array. It is for a simulation; a served
	// array has the verb [Fail].
	FailMember = "fail"
)

// A Fault is one change to a drive's faults. With no Kind and no Clear it changes nothing.
type Fault struct {
	Kind string `json:"kind,omitempty"`
	// Clear takes away the faults of that kind, or of every kind.
	Clear bool `json:"clear,omitempty"`
	// Member picks one drive of an array.
	Member *int `json:"member,omitempty"`

	Factor float64       `json:"factor,omitempty"`
	Die    int           `json:"die,omitempty"`
	Stall  time.Duration `json:"stall_ns,omitempty"`
	Every  time.Duration `json:"every_ns,omitempty"`
	Offset int64         `json:"offset,omitempty"`
	Length int64         `json:"length,omitempty"`
	Days   float64       `json:"days,omitempty"`
}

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
		f.Factor, errs[0] = parseAmount(args[0], "x", "a factor")
	case f.Kind == SlowDie && len(args) == 2:
		var die int64
		die, errs[0] = units.ParseCount(args[0])
		f.Die = int(die)
		f.Factor, errs[1] = parseAmount(args[1], "x", "a factor")
	case f.Kind == Stall && len(args) == 2:
		f.Stall, errs[0] = units.ParseDuration(args[0])
		f.Every, errs[1] = units.ParseDuration(args[1])
	case f.Kind == Unreadable && len(args) == 2:
		f.Offset, errs[0] = units.ParseAligned(args[0])
		f.Length, errs[1] = units.ParseAligned(args[1])
	case f.Kind == Retention && len(args) == 1:
		f.Days, errs[0] = parseAmount(args[0], "d", "a number of days")
	default:
		return f, errors.New("a fault is one of: slow FACTOR, slow-die DIE FACTOR, stall DURATION PERIOD, " +
			"unreadable OFFSET LENGTH, retention DAYS, clear [KIND]")
	}
	return f, cmp.Or(errs[:]...)
}

// parseAmount reads a number that may carry its unit, like 10x or 30d.
func parseAmount(text, unit, what string) (float64, error) {
	v, err := units.ParseFraction(strings.TrimSuffix(strings.ToLower(text), unit))
	if err != nil {
		return 0, fmt.Errorf("%q is not %s; write it like 10 or 10%s", text, what, unit)
	}
	return v, nil
}
