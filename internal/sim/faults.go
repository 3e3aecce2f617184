package sim

import (
	"errors"
	"fmt"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/stack"
)

// CheckFaults says why o's faults do not fit s. Their ranges are in the load's addresses.
func (o Options) CheckFaults(s *stack.Stack) error {
	if o.Fault != nil {
		if err := s.Faults.Check(*o.Fault); err != nil {
			return err
		}
	}
	if o.Scenario != nil {
		return s.Faults.CheckScenario(o.Scenario)
	}
	return nil
}

// A faultRun injects the faults of one run, and gathers what there is to say of them.
type faultRun struct {
	Options
	set      *fault.Set
	warnings []string
}

func (f *faultRun) note(err error) {
	if err != nil {
		f.warnings = append(f.warnings, fmt.Sprintf("skipped %v", err))
	}
}

// before gives dev, behind a trigger if there is a fault to inject after so many requests.
func (f *faultRun) before(dev device.Device, requests int64) device.Device {
	if f.Fault == nil {
		return dev
	}
	f.warnings = f.Fault.Warnings(fault.Contents)
	return &trigger{dev, requests, func() { f.note(f.set.Apply(*f.Fault)) }}
}

// begin starts the scenario, with the counted requests.
func (f *faultRun) begin() {
	if f.Scenario != nil {
		f.warnings = append(f.warnings, f.Scenario.Warnings(fault.Contents)...)
		f.note(f.set.Play(f.Scenario, f.note))
	}
}

func (f *faultRun) unsteady() bool { return f.Scenario != nil || f.Fault != nil && !f.Fault.Steady() }

// end takes the run's error, and gives the warnings and the error for the user.
func (f *faultRun) end(err error) ([]string, error) {
	if errors.Is(err, errIdle) && f.set.Hung() {
		return nil, usage.Errorf(`a hang holds requests and nothing clears it, so the run would never end; ` +
			`put it in a --scenario, with a later line like "2s clear hang"`)
	}
	if left := f.set.Unfinished(); left != "" {
		f.warnings = append(f.warnings, fmt.Sprintf("the run ended before %s; make it longer, as with --runtime", left))
	}
	return f.warnings, err
}

// A trigger is a device that calls inject once it has had so many requests.
type trigger struct {
	device.Device
	left   int64
	inject func()
}

func (t *trigger) Submit(r *device.Request) {
	if t.left--; t.left == -1 {
		t.inject()
	}
	t.Device.Submit(r)
}
