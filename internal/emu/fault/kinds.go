package fault

import (
	"fmt"
	"time"

	"flashemu/ftl"
	"flashemu/internal/base/private"
)

// The kinds of Fault.
const (
	Slow       = "slow"
	SlowDie    = "slow-die"
	Stall      = "stall"
	Delay      = "delay"
	Hang       = "hang"
	Dead       = "dead"
	Unreadable = "unreadable"
	WriteError = "write-error"
	Corrupt    = "corrupt"
	Retention  = "retention"
	FailMember = "fail"
)

const (
	// maxRanges is for each kind, on the top device and on each member.
	maxRanges = 1024
	maxDelay  = time.Hour
	// maxTime bounds a ramp and a scenario.
	maxTime = 365 * 24 * time.Hour
)

// A kind is all that sets one kind of fault apart. One with enforce stays in force, in
// its injector's list, until it is cleared. One with act happens once.
type kind struct {
	name, help string
	args       []argument
	option     *option
	needs      Lack
	// inDrive says that the drive's own model has the fault, so that on an array it goes
	// to every member. memberOnly says that it needs one member.
	inDrive, memberOnly bool
	// ranged says that faults add up. Of any other kind, one replaces the last for its die.
	ranged bool
	// holds says that requests wait for it.
	holds bool

	check   func(f Fault, t Target) error
	enforce func(e *entry, into *effects)

	act func(f Fault, in *Injector) error
	// undo clears what act has done, and left describes that. Both may be nil.
	undo func(t Target)
	left func(t Target) (f Fault, ok bool)
}

// kinds is in the order of help texts, and of the list of faults in force.
var kinds = []*kind{
	{
		name: Slow, args: []argument{factorArg}, option: overOption, help: "every die takes FACTOR times as long",
		needs: Timing, inDrive: true,
		check:   func(f Fault, t Target) error { return checkSlow(f, t, ftl.Faults{Slow: f.Factor}) },
		enforce: func(e *entry, into *effects) { into.drive.Slow = e.factor },
	},
	{
		name: SlowDie, args: []argument{dieArg, factorArg}, option: overOption, help: "one die does, counted from 0",
		needs: Timing, inDrive: true,
		check: func(f Fault, t Target) error {
			return checkSlow(f, t, ftl.Faults{SlowDies: map[int]float64{f.Die: f.Factor}})
		},
		enforce: func(e *entry, into *effects) { into.drive.SlowDies[e.Die] = e.factor },
	},
	{
		name: Stall, args: []argument{stallArg, periodArg}, help: "the drive stops for DURATION, now and in every PERIOD",
		needs: Timing, inDrive: true, holds: true,
		check: func(f Fault, t Target) error {
			if f.Stall == 0 {
				return errZero(f)
			}
			return t.checkDrive(ftl.Faults{Stall: f.Stall, StallEvery: f.Every})
		},
		enforce: func(e *entry, into *effects) {
			into.drive.Stall, into.drive.StallEvery, into.stallFrom = e.Stall, e.Every, e.enforced
		},
	},
	{
		name: Delay, args: []argument{shareArg, delayArg}, help: "that share of requests, like 1%, takes DURATION longer",
		needs: Timing, holds: true, check: checkDelay,
		enforce: func(e *entry, into *effects) { into.delay = e },
	},
	{
		name: Hang, help: "requests wait until this is cleared", holds: true,
		enforce: func(_ *entry, into *effects) { into.hang = true },
	},
	{
		name: Dead, help: "every request fails at once, FLUSH too",
		enforce: func(_ *entry, into *effects) { into.dead = true },
	},
	{
		name: Unreadable, args: rangeArgs, option: healOption, help: "reads of these bytes fail with EIO",
		ranged: true, check: checkRange,
		enforce: func(e *entry, into *effects) { into.unreadable = append(into.unreadable, e) },
	},
	{
		name: WriteError, args: rangeArgs, help: "writes and trims of these bytes fail with EIO",
		ranged: true, check: checkRange,
		enforce: func(e *entry, into *effects) { into.unwritable = append(into.unwritable, e) },
	},
	{
		name: Corrupt, args: rangeArgs, help: "reads of these bytes succeed, with wrong data",
		needs: Contents, ranged: true, check: checkRange,
		enforce: func(e *entry, into *effects) { into.corrupt = append(into.corrupt, e) },
	},
	{
		name: Retention, args: []argument{daysArg}, help: "all data on the drive grows DAYS older", inDrive: true,
		check: func(f Fault, _ Target) error { return driveChecks.CheckRetention(f.Days) },
		act:   func(f Fault, in *Injector) error { return in.target.Drive.AddRetention(f.Days) },
		undo:  func(t Target) { t.Drive.ClearRetention() },
		left: func(t Target) (Fault, bool) {
			days := private.Of(t.Drive).AddedRetention()
			return Fault{Kind: Retention, Days: days}, days > 0
		},
	},
	{
		name: FailMember, help: "the array takes that member out for good", memberOnly: true,
		act: func(_ Fault, in *Injector) error { return in.target.Fail() },
	},
}

var kindOf = func() map[string]*kind {
	byName := map[string]*kind{}
	for _, k := range kinds {
		byName[k.name] = k
	}
	return byName
}()

var driveChecks = private.Constructors[*ftl.Drive]()

func (t Target) checkDrive(f ftl.Faults) error {
	return driveChecks.CheckFaults(f, t.Drive.Config().Flash.Geometry.Dies(), t.Drive.Size())
}

func errZero(f Fault) error {
	return fmt.Errorf("a fault of 0 does nothing; 'fault clear %s' takes one away", f.Kind)
}

func checkSlow(f Fault, t Target, alone ftl.Faults) error {
	switch {
	case f.Factor == 0:
		return errZero(f)
	case f.Over < 0 || f.Over > maxTime:
		return fmt.Errorf("a ramp over %v is out of range; use at most %v, which is a year", f.Over, maxTime)
	}
	return t.checkDrive(alone)
}

func checkDelay(f Fault, _ Target) error {
	switch {
	case f.Share == 0 || f.Delay == 0:
		return errZero(f)
	case !(f.Share > 0 && f.Share <= 1):
		return fmt.Errorf("a share of %v is out of range; use up to 1, or a percentage like 5%%", f.Share)
	case f.Delay < 0 || f.Delay > maxDelay:
		return fmt.Errorf("a delay of %v is out of range; use at most %v, or hang", f.Delay, maxDelay)
	}
	return nil
}

func checkRange(f Fault, t Target) error {
	if size := t.Device.Size(); f.Offset < 0 || f.Length <= 0 || f.Length > size-f.Offset {
		return fmt.Errorf("%d bytes at %d are not a range within the drive's %d", f.Length, f.Offset, size)
	}
	return nil
}
