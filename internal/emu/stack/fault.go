package stack

import (
	"fmt"
	"maps"
	"slices"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
)

// A faultTarget is a drive, or a layer's rangedFaults in front of one.
type faultTarget interface {
	Faults() ftl.Faults
	SetFaults(ftl.Faults) error
	AddRetention(days float64) error
	ClearRetention()
}

// faultTargetOf gives the target for d's faults, as the hosts of a device see them.
func faultTargetOf(top device.Device, d *image.Drive) faultTarget {
	if layer, ok := top.(faulty); ok {
		return layer.faults
	}
	return d.Drive
}

// Inject applies f, and lists the drive's faults as they then stand. A range is in the
// top layer's addresses or, in an array, in the member's.
func (s *Stack) Inject(f control.Fault) ([]string, error) {
	d, err := s.Drive(f.Member)
	if err != nil {
		return nil, err
	}
	target := faultTargetOf(s.top, d)
	if err := applyFault(f, target); err != nil {
		return nil, usage.Wrap(err)
	}
	return describeFaults(target.Faults(), d.Stats().RetentionDays), nil
}

func applyFault(f control.Fault, d faultTarget) error {
	faults := d.Faults()
	switch {
	case f.Clear:
		return clearFault(f, d, faults)
	case f.Kind == "":
	case f.Kind == control.SlowDrive && f.Factor != 0:
		faults.Slow = f.Factor
	case f.Kind == control.SlowDie:
		if faults.SlowDies == nil {
			faults.SlowDies = make(map[int]float64)
		}
		faults.SlowDies[f.Die] = f.Factor
	case f.Kind == control.Stall && f.Stall != 0:
		faults.Stall, faults.StallEvery = f.Stall, f.Every
	case f.Kind == control.Unreadable:
		faults.Unreadable = append(faults.Unreadable, ftl.Range{Offset: f.Offset, Length: f.Length})
	case f.Kind == control.Retention:
		return d.AddRetention(f.Days)
	case f.Kind == control.SlowDrive || f.Kind == control.Stall:
		return fmt.Errorf("a fault of 0 does nothing; 'fault clear %s' takes one away", f.Kind)
	default:
		return unknownFault(f)
	}
	return d.SetFaults(faults)
}

func clearFault(f control.Fault, d faultTarget, faults ftl.Faults) error {
	switch f.Kind {
	case "":
		faults = ftl.Faults{}
		d.ClearRetention()
	case control.SlowDrive:
		faults.Slow = 0
	case control.SlowDie:
		faults.SlowDies = nil
	case control.Stall:
		faults.Stall, faults.StallEvery = 0, 0
	case control.Unreadable:
		faults.Unreadable = nil
	case control.Retention:
		d.ClearRetention()
	default:
		return unknownFault(f)
	}
	return d.SetFaults(faults)
}

func unknownFault(f control.Fault) error {
	return fmt.Errorf("there is no fault %.40q; use %s, %s, %s, %s or %s", f.Kind, control.SlowDrive, control.SlowDie, control.Stall, control.Unreadable, control.Retention)
}

// describeFaults lists faults in the words that inject them.
func describeFaults(f ftl.Faults, days float64) (list []string) {
	if f.Slow > 1 {
		list = append(list, fmt.Sprintf("%s %g", control.SlowDrive, f.Slow))
	}
	for _, die := range slices.Sorted(maps.Keys(f.SlowDies)) {
		list = append(list, fmt.Sprintf("%s %d %g", control.SlowDie, die, f.SlowDies[die]))
	}
	if f.Stall > 0 {
		list = append(list, fmt.Sprintf("%s %v %v", control.Stall, f.Stall, f.StallEvery))
	}
	for _, r := range f.Unreadable {
		list = append(list, fmt.Sprintf("%s %s %s", control.Unreadable, units.ExactSize(r.Offset), units.ExactSize(r.Length)))
	}
	if days > 0 {
		list = append(list, fmt.Sprintf("%s %g", control.Retention, days))
	}
	return list
}

// PrepareFault checks a fault now, and gives a function that injects it. A range is in
// the addresses of the device that BeginLoad gives.
func (s *Stack) PrepareFault(f control.Fault) (inject func(), err error) {
	d, err := s.Drive(f.Member)
	if err != nil {
		return nil, err
	}
	if f.Kind == control.FailMember {
		a, ok := Find[interface{ Fail(member int) error }](s)
		if !ok {
			return nil, control.ErrNoArray
		}
		return func() { _ = a.Fail(*f.Member) }, nil // A simulation saves nothing.
	}
	trial, err := image.StandIn(s.Queue, string(d.Profile.TOML()))
	if err != nil {
		return nil, err
	}
	size := d.Size()
	if f.Member == nil {
		size = s.LoadSize()
	}
	target := faultTargetOf(s.topLayer().loadDevice(), d)
	return func() { _ = applyFault(f, target) }, usage.Wrap(applyFault(f, &rangedFaults{Drive: trial.Drive, size: size}))
}
