package stack

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
)

// The kinds of Fault.
const (
	SlowDrive  = "slow"
	SlowDie    = "slow-die"
	Stall      = "stall"
	Unreadable = "unreadable"
	Retention  = "retention"
)

// A Fault is one change to a drive's faults, and the arguments of the control
// verb "fault". With no Kind and no Clear it changes nothing.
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

// Drive gives the member with that number, or for nil the only drive.
func (s *Stack) Drive(member *int) (*image.Drive, error) {
	switch n := len(s.Drives); {
	case member == nil && n == 1:
		return s.Drives[0], nil
	case member == nil:
		return nil, usage.Errorf("this is an array; name one of its drives with --member 0 to %d", n-1)
	case n == 1:
		return nil, usage.Errorf("--member applies to an array, and this is one drive")
	case *member < 0 || *member >= n:
		return nil, usage.Errorf("there is no member %d; this array has members 0 to %d", *member, n-1)
	}
	return s.Drives[*member], nil
}

// Inject applies f, and lists the drive's faults as they then stand.
func (s *Stack) Inject(f Fault) ([]string, error) {
	d, err := s.Drive(f.Member)
	if err != nil {
		return nil, err
	}
	if err := f.apply(d.Drive); err != nil {
		return nil, usage.Wrap(err)
	}
	return describeFaults(d.Faults(), d.Stats().RetentionDays), nil
}

func (f Fault) apply(d *ftl.Drive) error {
	faults := d.Faults()
	switch {
	case f.Clear:
		return f.clear(d, faults)
	case f.Kind == "":
	case f.Kind == SlowDrive && f.Factor != 0:
		faults.Slow = f.Factor
	case f.Kind == SlowDie:
		if faults.SlowDies == nil {
			faults.SlowDies = make(map[int]float64)
		}
		faults.SlowDies[f.Die] = f.Factor
	case f.Kind == Stall && f.Stall != 0:
		faults.Stall, faults.StallEvery = f.Stall, f.Every
	case f.Kind == Unreadable:
		faults.Unreadable = append(faults.Unreadable, ftl.Range{Offset: f.Offset, Length: f.Length})
	case f.Kind == Retention:
		return d.AddRetention(f.Days)
	case f.Kind == SlowDrive || f.Kind == Stall:
		return fmt.Errorf("a fault of 0 does nothing; 'fault clear %s' takes one away", f.Kind)
	default:
		return f.unknown()
	}
	return d.SetFaults(faults)
}

func (f Fault) clear(d *ftl.Drive, faults ftl.Faults) error {
	switch f.Kind {
	case "":
		faults = ftl.Faults{}
		d.ClearRetention()
	case SlowDrive:
		faults.Slow = 0
	case SlowDie:
		faults.SlowDies = nil
	case Stall:
		faults.Stall, faults.StallEvery = 0, 0
	case Unreadable:
		faults.Unreadable = nil
	case Retention:
		d.ClearRetention()
	default:
		return f.unknown()
	}
	return d.SetFaults(faults)
}

func (f Fault) unknown() error {
	return fmt.Errorf("there is no fault %.40q; use %s, %s, %s, %s or %s", f.Kind, SlowDrive, SlowDie, Stall, Unreadable, Retention)
}

// describeFaults lists faults in the words that inject them.
func describeFaults(f ftl.Faults, days float64) (list []string) {
	if f.Slow > 1 {
		list = append(list, fmt.Sprintf("%s %g", SlowDrive, f.Slow))
	}
	for _, die := range slices.Sorted(maps.Keys(f.SlowDies)) {
		list = append(list, fmt.Sprintf("%s %d %g", SlowDie, die, f.SlowDies[die]))
	}
	if f.Stall > 0 {
		list = append(list, fmt.Sprintf("%s %v %v", Stall, f.Stall, f.StallEvery))
	}
	for _, r := range f.Unreadable {
		list = append(list, fmt.Sprintf("%s %s %s", Unreadable, units.ExactSize(r.Offset), units.ExactSize(r.Length)))
	}
	if days > 0 {
		list = append(list, fmt.Sprintf("%s %g", Retention, days))
	}
	return list
}
