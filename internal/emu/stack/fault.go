package stack

import (
	"context"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
)

// A translator is a layer on one drive, with addresses that are not the drive's.
type translator interface {
	// translate is a [fault.Target]'s Locate.
	translate(offset, limit int64) (address, length int64)
}

// putFaultsBefore sends the stack's requests through its faults to dev, which is one of the
// top layer's devices. A range is then in dev's addresses, and so follows the data wherever
// the layer puts it.
func (s *Stack) putFaultsBefore(dev device.Device) {
	if s.Faults == nil {
		s.Faults = fault.NewSet(s.Queue, s.Seed())
	}
	target := fault.Target{Device: dev}
	if len(s.Drives) == 1 {
		target.Drive = s.Drives[0].Drive
	}
	if l, ok := s.topLayer().(translator); ok && dev != device.Device(target.Drive) {
		target.Locate = l.translate
	}
	s.Faults.SetTop(target)
}

// putFaultsBeforeMember gives a member's present drive its injector.
func (a *array) putFaultsBeforeMember(member int) {
	d := a.Members[member].Drive
	target := fault.Target{Device: d, Drive: d, Fail: func() error { return a.fail(member) }}
	private.Of(a).SetFront(member, a.stack.Faults.SetMember(member, target))
}

// fail takes a member out, so that no request waits for it any longer.
func (a *array) fail(member int) error {
	a.stack.power.memberIsOn(member) // Or power-on would bring it back.
	a.stack.Faults.Release(member)
	return a.Fail(member)
}

// suspendFaults frees every held, stalled or delayed request, and until resume no fault
// affects any request. Faults that are injected meanwhile take effect at resume. A flash
// operation that a slow die has begun keeps its time.
func (s *Stack) suspendFaults() (resume func()) { return s.Faults.Suspend() }

// EndFaults lifts all faults for good, so that nothing holds up a server that is stopping.
// It reports whether there were any.
func (s *Stack) EndFaults() bool {
	s.suspendFaults()
	return s.Faults.End()
}

// FailsWrite reports whether r would meet a write-error fault.
func (s *Stack) FailsWrite(r *device.Request) bool { return s.Faults.Top.FailsWrite(r) }

func (s *Stack) addFaultVerbs(verbs control.Verbs, h Host) {
	control.Inject.Handle(verbs, func(_ context.Context, f fault.Fault, _ control.Progress) (faults []string, err error) {
		err = do(h, func() (err error) {
			if err = s.Faults.Apply(f); err == nil {
				faults = s.Faults.List(f.Member)
			}
			return err
		})
		return faults, err
	})
}
