package stack

import (
	"flashemu/device"
	"flashemu/internal/base/usage"
)

// FailMember is the kind of Fault, for Strike alone, that takes a member of an
// array out of use.
const FailMember = "fail"

// A fuse is a device that sets something off after so many requests.
type fuse struct {
	device.Device
	left int64
	blow func()
}

func (f *fuse) Submit(r *device.Request) {
	if f.left--; f.left == -1 {
		f.blow()
	}
	f.Device.Submit(r)
}

// Strike checks a fault now, and injects it once Top has had so many requests.
func (s *Stack) Strike(f Fault, after int64) error {
	d, err := s.Drive(f.Member)
	if err != nil {
		return err
	}
	inject := func() { _ = f.apply(d.Drive) } // It has been tried on a like drive.
	if f.Kind == FailMember {
		if s.array == nil {
			return errNoArray
		}
		inject = func() { _ = s.array.Fail(*f.Member) } // A simulation saves nothing.
	} else {
		trial, err := s.standIn(string(d.Profile.TOML()))
		if err != nil {
			return err
		}
		if err := f.apply(trial.Drive); err != nil {
			return usage.Wrap(err)
		}
	}
	s.Top = &fuse{s.Top, after, inject}
	return nil
}
